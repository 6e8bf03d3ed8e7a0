//! A bucket's volumes together: making and removing them, and storing their dirty pages in time.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{StreamExt, TryStreamExt};
use parking_lot::{Mutex, RwLock};
use tidecache_disk::{PAGE_BYTES, PageLog, Room};
use tidecache_s3::Code;
use tidecache_upstream::{Expect, Result, Upstream};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, timeout},
};

use crate::{
    Header, Volume,
    layout::{self, check_name},
    pool::Pool,
};

/// Each holds an object in memory.
pub(crate) const MAX_PUTS: usize = 8;
const MAX_VOLUMES: usize = 1024;
const LOOK_EVERY: Duration = Duration::from_millis(100);
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// The objects of one volume that are stored before the others have a turn.
const ROUND_OBJECTS: usize = 4 * MAX_PUTS;

pub struct Config {
    pub upstream: Arc<dyn Upstream>,
    /// The folder of the logs.
    pub logs: PathBuf,
    pub cache_bytes: u64,
    /// How long a page stays dirty while there is room.
    pub flush_after: Duration,
}

pub(crate) struct Shared {
    pub upstream: Arc<dyn Upstream>,
    pub logs: PathBuf,
    pub room: Room,
    pub cache_bytes: u64,
    pub pool: Pool,
    pub puts: Semaphore,
    pub is_leaving: AtomicBool,
}

pub struct VolumeSet {
    shared: Arc<Shared>,
    flush_after: Duration,
    open: RwLock<BTreeMap<String, Arc<Volume>>>,
    /// This is held while a header is read or changed.
    catalog: tokio::sync::Mutex<()>,
    failure: Mutex<String>,
}

impl VolumeSet {
    /// Takes back what the logs hold. It blocks, and makes no call to the origin.
    pub fn open(config: Config) -> io::Result<Self> {
        Self::open_with_room(config, Room::default())
    }

    /// Opens the volumes with logs to which cached blocks give way if the disk is full.
    pub fn open_with_room(config: Config, room: Room) -> io::Result<Self> {
        let Config { upstream, logs, cache_bytes, flush_after } = config;
        let pool = Pool::new(cache_bytes);
        let puts = Semaphore::new(MAX_PUTS);
        let shared = Arc::new(Shared {
            upstream,
            logs,
            room,
            cache_bytes,
            pool,
            puts,
            is_leaving: false.into(),
        });
        let recover =
            |name: String| Volume::recover(&name, shared.clone()).map(|volume| (name, volume));
        let open =
            PageLog::names(&shared.logs)?.into_iter().map(recover).collect::<io::Result<_>>()?;
        Ok(Self {
            shared,
            flush_after,
            open: RwLock::new(open),
            catalog: Default::default(),
            failure: Mutex::default(),
        })
    }

    pub async fn get(&self, name: &str) -> Result<Arc<Volume>> {
        if let Some(volume) = self.open.read().get(name) {
            return Ok(volume.clone());
        }
        Box::pin(async {
            let _alone = self.catalog.lock().await;
            self.load(name).await
        })
        .await
    }

    /// The caller has locked the catalog.
    async fn load(&self, name: &str) -> Result<Arc<Volume>> {
        check_name(name)?;
        if let Some(volume) = self.open.read().get(name) {
            return Ok(volume.clone());
        }
        let volume = Volume::new(
            name,
            Header::load(&*self.shared.upstream, name).await?,
            self.shared.clone(),
        );
        self.open.write().insert(name.to_owned(), volume.clone());
        Ok(volume)
    }

    /// Each volume's name, header, and whether it has a writer.
    pub async fn list(&self) -> Result<Vec<(String, Header, bool)>> {
        let _alone = self.catalog.lock().await;
        self.headers().await
    }

    async fn headers(&self) -> Result<Vec<(String, Header, bool)>> {
        let upstream = &*self.shared.upstream;
        let describe = |name: String| async move {
            let has_writer = self.open.read().get(&name).is_some_and(|volume| volume.has_writer());
            Header::load(upstream, &name).await.map(|header| (name, header, has_writer))
        };
        futures::stream::iter(layout::volume_names(upstream).await?)
            .map(describe)
            .buffered(16)
            .try_collect()
            .await
    }

    async fn check_free(&self, name: &str) -> Result<()> {
        check_name(name)?;
        match layout::volume_names(&*self.shared.upstream).await? {
            all if all.iter().any(|other| other == name) => {
                Err(Code::BucketAlreadyOwnedByYou.because(format_args!("the volume {name} exists")))
            }
            all if all.len() >= MAX_VOLUMES => Err(Code::InvalidRequest
                .because(format_args!("a bucket has a limit of {MAX_VOLUMES} volumes"))),
            _ => Ok(()),
        }
    }

    pub async fn create(&self, name: &str, size: u64, writes_back: bool) -> Result<()> {
        let _alone = self.catalog.lock().await;
        let header = Header::new(size, writes_back)?;
        self.check_free(name).await?;
        header.store(&*self.shared.upstream, name, Expect::Absent).await
    }

    /// The clone has every write to the source from before the call. No data is copied.
    pub async fn clone_volume(&self, source: &str, name: &str) -> Result<()> {
        let _alone = self.catalog.lock().await;
        self.check_free(name).await?;
        let source = self.load(source).await?;
        let freeze = async {
            if source.has_own_objects().await? {
                source.replace_header(source.header().over(&source.header().layers)?).await?;
            }
            source.header().over(&source.header().layers[1..])
        };
        source.while_still(freeze).await?.store(&*self.shared.upstream, name, Expect::Absent).await
    }

    /// Makes it larger, or changes its write policy, while it is in use.
    pub async fn update(
        &self,
        name: &str,
        size: Option<u64>,
        writes_back: Option<bool>,
    ) -> Result<()> {
        let _alone = self.catalog.lock().await;
        let volume = self.load(name).await?;
        let mut header = volume.header();
        if size.is_some_and(|size| size < header.size) {
            return Err(Code::InvalidArgument.because(format_args!(
                "a volume cannot shrink, and this one has {} bytes",
                header.size
            )));
        }
        header.size = size.unwrap_or(header.size);
        header.writes_back = writes_back.unwrap_or(header.writes_back);
        volume.while_still(volume.replace_header(header.checked()?)).await
    }

    /// The volume's overlays go too, but for those that other volumes have.
    pub async fn delete(&self, name: &str) -> Result<()> {
        let _alone = self.catalog.lock().await;
        let upstream = &*self.shared.upstream;
        let volume = self.load(name).await?;
        let _writer = volume.attach()?;
        let others = self.headers().await?;
        // The origin may delete the header though the call fails, so the volume is closed first.
        let remove = async {
            volume.close();
            self.open.write().remove(name);
            upstream.delete(&layout::header_key(name), &Expect::Anything).await
        };
        volume.while_still(remove).await?;
        let others = others.iter().filter(|(other, ..)| other != name);
        let shared: BTreeSet<_> = others.flat_map(|(_, header, _)| &header.layers).collect();
        for layer in volume.header().layers.iter().filter(|layer| !shared.contains(layer)) {
            let keys: Vec<_> = layout::objects_in(upstream, layer)
                .await?
                .iter()
                .map(|(number, _)| layout::object_key(layer, *number))
                .collect();
            let delete =
                |key: String| async move { upstream.delete(&key, &Expect::Anything).await };
            futures::stream::iter(keys)
                .map(delete)
                .buffer_unordered(16)
                .try_collect::<()>()
                .await?;
        }
        Ok(())
    }

    fn volumes(&self) -> Vec<Arc<Volume>> {
        self.open.read().values().cloned().collect()
    }

    /// Has the origin take all that has been written so far.
    pub async fn drain(&self) -> Result<()> {
        for volume in self.volumes() {
            volume.drain().await?;
        }
        Ok(())
    }

    /// While it is leaving, every volume writes through, so that nothing stays dirty.
    pub fn set_leaving(&self, is_leaving: bool) {
        self.shared.is_leaving.store(is_leaving, Relaxed);
    }

    pub async fn is_clean(&self) -> bool {
        for volume in self.volumes() {
            if !volume.is_clean().await {
                return false;
            }
        }
        true
    }

    /// Forgets all that is cached, since another process may now change it. It must be clean.
    pub fn close_all(&self) {
        std::mem::take(&mut *self.open.write()).values().for_each(|volume| volume.close());
    }

    /// The bytes and objects that the origin lacks, and why the last attempt to store some failed.
    pub fn dirty(&self) -> (u64, u64, String) {
        let objects = self.volumes().iter().map(|volume| volume.dirty_objects() as u64).sum();
        (
            (self.shared.pool.dirty_pages.load(Relaxed) * PAGE_BYTES) as u64,
            objects,
            self.failure.lock().clone(),
        )
    }

    /// Stores dirty objects when they are due, until it is dropped.
    pub async fn run(&self) {
        let pool = &self.shared.pool;
        let mut is_pressed = false;
        loop {
            let is_urgent =
                is_pressed || pool.is_half_dirty() || self.shared.is_leaving.load(Relaxed);
            let due_since = Instant::now().checked_sub(if is_urgent {
                Duration::ZERO
            } else {
                self.flush_after
            });
            let mut has_more = false;
            let mut failure = String::new();
            for volume in self.volumes() {
                let mut due = due_since.map(|time| volume.dirty_since(time)).unwrap_or_default();
                has_more |= due.len() > ROUND_OBJECTS;
                due.truncate(ROUND_OBJECTS);
                let stored = match volume.store_all(due).await {
                    Ok(()) if volume.dirty_objects() == 0 => volume.update_log().await,
                    stored => stored,
                };
                failure = stored.map_or_else(|error| error.message, |()| failure);
            }
            let has_failed = !failure.is_empty();
            *self.failure.lock() = failure;
            if has_failed {
                sleep(RETRY_AFTER).await;
            }
            is_pressed = timeout(
                if has_more { Duration::ZERO } else { LOOK_EVERY },
                pool.pressed.notified(),
            )
            .await
            .is_ok();
        }
    }
}
