//! Volumes on a folder, through an origin that can fail or hold its puts, and through crashes.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use futures::FutureExt;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_s3::Code;
use tidecache_upstream::{
    Body, Expect, Headers, Info, Listing, Query, Result, Target, Upload, Upstream,
};
use tidecache_volume::{Config, OBJECT_BYTES, VolumeSet};
use tokio::{sync::watch, task::JoinHandle};

const OBJECT: u64 = OBJECT_BYTES as u64;

#[derive(Clone, Copy, PartialEq)]
enum Puts {
    Work,
    Fail,
    /// The put is carried out, and its sender hears that it failed.
    AreUnheard,
    Wait,
}

struct Origin {
    folder: Arc<dyn Upstream>,
    puts: watch::Sender<Puts>,
    begun: AtomicUsize,
}

#[async_trait::async_trait]
impl Upstream for Origin {
    async fn put(&self, key: &str, target: Target, size: u64, body: Body) -> Result<String> {
        self.begun.fetch_add(1, SeqCst);
        let mode = *self.puts.subscribe().wait_for(|mode| *mode != Puts::Wait).await.unwrap();
        let etag = if mode == Puts::Fail {
            None
        } else {
            Some(self.folder.put(key, target, size, body).await?)
        };
        etag.filter(|_| mode == Puts::Work).ok_or(Code::ServiceUnavailable.because("down"))
    }

    async fn head(&self, key: &str) -> Result<Info> {
        self.folder.head(key).await
    }

    async fn get(&self, key: &str, range: Range<u64>, etag: Option<&str>) -> Result<(Info, Body)> {
        self.folder.get(key, range, etag).await
    }

    async fn delete(&self, key: &str, expect: &Expect) -> Result<()> {
        self.folder.delete(key, expect).await
    }

    async fn list(&self, query: &Query<'_>) -> Result<Listing> {
        self.folder.list(query).await
    }

    async fn create_upload(&self, _: &str, _: &Headers) -> Result<String> {
        unreachable!()
    }

    async fn complete_upload(
        &self,
        _: &str,
        _: &str,
        _: &[(u32, String)],
        _: &Expect,
    ) -> Result<String> {
        unreachable!()
    }

    async fn abort_upload(&self, _: &str, _: &str) -> Result<()> {
        unreachable!()
    }

    async fn list_parts(
        &self,
        _: &str,
        _: &str,
        _: u32,
        _: usize,
    ) -> Result<(Vec<(u32, Info)>, bool)> {
        unreachable!()
    }

    async fn list_uploads(&self, _: &Query<'_>, _: &str) -> Result<(Vec<Upload>, bool)> {
        unreachable!()
    }

    fn check_key(&self, key: &str) -> Result<()> {
        self.folder.check_key(key)
    }
}

struct Rig {
    root: tempfile::TempDir,
    origin: Arc<Origin>,
    volumes: Arc<VolumeSet>,
    upkeep: JoinHandle<()>,
}

fn start(root: &tempfile::TempDir, origin: &Arc<Origin>) -> (Arc<VolumeSet>, JoinHandle<()>) {
    let upstream = origin.clone();
    let logs = root.path().join("logs");
    std::fs::create_dir_all(&logs).unwrap();
    let config =
        Config { upstream, logs, cache_bytes: 2 * OBJECT, flush_after: Duration::from_secs(3600) };
    let volumes = Arc::new(VolumeSet::open(config).unwrap());
    (volumes.clone(), tokio::spawn(async move { volumes.run().await }))
}

impl Rig {
    /// With the volume `v`, of six objects, and a pool of two.
    async fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let url = format!("file://{}/origin", root.path().display());
        let folder =
            tidecache_upstream::open(&tidecache_upstream::Config { url, ..Default::default() })
                .unwrap();
        let origin =
            Arc::new(Origin { folder, puts: watch::Sender::new(Puts::Work), begun: 0.into() });
        let (volumes, upkeep) = start(&root, &origin);
        volumes.create("v", 6 * OBJECT, true).await.unwrap();
        origin.begun.store(0, SeqCst);
        Self { root, origin, volumes, upkeep }
    }

    async fn crash(&mut self) {
        self.upkeep.abort();
        let _ = (&mut self.upkeep).await;
        // A write to the log that has begun ends first.
        self.volumes.is_clean().await;
        (self.volumes, self.upkeep) = start(&self.root, &self.origin);
    }

    async fn write(&self, name: &str, offset: u64, data: &[u8]) {
        let volume = self.volumes.get(name).await.unwrap();
        volume.write(volume.attach().unwrap().token(), offset, data).await.unwrap();
    }

    async fn flush(&self) {
        let volume = self.volumes.get("v").await.unwrap();
        volume.flush(volume.attach().unwrap().token()).await.unwrap();
    }

    async fn read(&self, name: &str, offset: u64, length: usize) -> Vec<u8> {
        self.volumes.get(name).await.unwrap().read(offset, length).await.unwrap()
    }

    async fn stored_objects(&self) -> usize {
        let query = Query { prefix: "tidecache-volumes-v1/layers/", most: 99, ..Query::default() };
        self.origin.list(&query).await.unwrap().objects.len()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn random_writes_and_trims_read_back_through_evictions_failed_puts_and_crashes() {
    let mut rig = Rig::new().await;
    let mut rng = StdRng::seed_from_u64(7);
    let mut model = vec![0; 6 * OBJECT_BYTES];
    for step in 0..600u32 {
        let longest = [600, 20_000, 1 << 20][rng.random_range(0..3)];
        let length = rng.random_range(1..longest);
        let start = rng.random_range(0..model.len() - length);
        match rng.random_range(0..40) {
            0..20 => {
                model[start..][..length].fill(step as u8 | 1);
                rig.write("v", start as u64, &model[start..][..length]).await;
            }
            20 => {
                let volume = rig.volumes.get("v").await.unwrap();
                let end = model.len().min(start + 9 * length);
                volume
                    .trim(volume.attach().unwrap().token(), start as u64, (end - start) as u64)
                    .await
                    .unwrap();
                model[start..end].fill(0);
            }
            21 => {
                rig.origin.puts.send_replace([Puts::Fail, Puts::AreUnheard][step as usize % 2]);
                let _ = rig.volumes.drain().await;
                rig.origin.puts.send_replace(Puts::Work);
            }
            22 | 23 => rig.flush().await,
            24 => {
                rig.flush().await;
                rig.crash().await;
            }
            _ => assert!(
                rig.read("v", start as u64, length).await == model[start..][..length],
                "at step {step}"
            ),
        }
    }
    rig.volumes.drain().await.unwrap();
    assert!(rig.volumes.is_clean().await);
    rig.crash().await;
    assert!(rig.read("v", 0, model.len()).await == model);
}

#[tokio::test]
async fn an_older_page_in_the_log_does_not_come_back_over_one_that_the_origin_has() {
    let mut rig = Rig::new().await;
    rig.write("v", 0, b"old").await;
    rig.flush().await;
    rig.write("v", 0, b"new").await;
    rig.volumes.drain().await.unwrap();
    rig.write("v", OBJECT, b"other").await;
    rig.flush().await;
    rig.crash().await;
    assert_eq!([rig.read("v", 0, 3).await, rig.read("v", OBJECT, 3).await], [b"new", b"oth"]);
}

#[tokio::test]
async fn an_empty_pool_makes_writes_wait_while_dirty_pages_stay_readable_and_each_object_has_one_put()
 {
    let rig = Arc::new(Rig::new().await);
    rig.origin.puts.send_replace(Puts::Wait);
    rig.write("v", 0, &vec![1; 2 * OBJECT_BYTES]).await;
    let volume = rig.volumes.get("v").await.unwrap();
    let writer = volume.attach().unwrap();
    let mut waiting = Box::pin(volume.write(writer.token(), 2 * OBJECT, b"late"));
    while rig.origin.begun.load(SeqCst) < 2 {
        assert!((&mut waiting).now_or_never().is_none());
        tokio::task::yield_now().await;
    }
    for byte in 2..9 {
        volume.write(writer.token(), 0, &[byte]).await.unwrap();
    }
    assert_eq!((rig.read("v", 0, 2).await, rig.origin.begun.load(SeqCst)), (vec![8, 1], 2));

    rig.origin.puts.send_replace(Puts::Work);
    waiting.await.unwrap();
    rig.volumes.drain().await.unwrap();
    assert_eq!((rig.read("v", 0, 2).await, rig.origin.begun.load(SeqCst)), (vec![8, 1], 4));
}

#[tokio::test]
async fn a_clone_copies_nothing_goes_its_own_way_and_outlives_its_source() {
    let rig = Rig::new().await;
    rig.write("v", OBJECT - 2, b"abcd").await;
    for name in ["first", "second"] {
        rig.volumes.clone_volume("v", name).await.unwrap();
    }
    assert_eq!(
        (rig.stored_objects().await, rig.volumes.get("v").await.unwrap().header().layers.len()),
        (2, 2)
    );
    rig.write("v", OBJECT - 2, b"v").await;
    rig.write("first", OBJECT, b"1").await;
    for (name, expected) in [("v", b"vbcd"), ("first", b"ab1d"), ("second", b"abcd")] {
        assert_eq!(rig.read(name, OBJECT - 2, 4).await, expected);
    }
    for name in ["v", "second"] {
        rig.volumes.delete(name).await.unwrap();
    }
    rig.volumes.drain().await.unwrap();
    rig.volumes.close_all();
    assert_eq!(
        (rig.read("first", OBJECT - 2, 4).await, rig.stored_objects().await),
        (b"ab1d".into(), 3)
    );
    rig.volumes.delete("first").await.unwrap();
    assert_eq!(rig.stored_objects().await, 0);
}

#[tokio::test]
async fn the_policy_changes_under_a_writer_and_there_is_only_one_of_those() {
    let rig = Rig::new().await;
    let volume = rig.volumes.get("v").await.unwrap();
    let writer = volume.attach().unwrap();
    assert_eq!(
        [volume.attach().err(), rig.volumes.delete("v").await.err()].map(|e| e.unwrap().code),
        [Code::OperationAborted; 2]
    );
    assert_eq!(
        volume.write(writer.token() ^ 1, 0, b"x").await.unwrap_err().code,
        Code::PreconditionFailed
    );
    assert_eq!(
        volume.write(writer.token(), 6 * OBJECT, b"x").await.unwrap_err().code,
        Code::InvalidRange
    );

    volume.write(writer.token(), 0, b"back").await.unwrap();
    assert_eq!(rig.stored_objects().await, 0);
    rig.volumes.update("v", Some(7 * OBJECT), Some(false)).await.unwrap();
    volume.write(writer.token(), 6 * OBJECT, b"through").await.unwrap();
    assert_eq!((rig.stored_objects().await, rig.volumes.is_clean().await), (2, true));
    let header =
        std::fs::read_to_string(rig.root.path().join("origin/tidecache-volumes-v1/volumes/v"))
            .unwrap();
    assert_eq!(
        header,
        format!(
            r#"{{"version":1,"size":29360128,"writesBack":false,"layers":["{}"]}}"#,
            volume.header().layers[0]
        )
    );
}
