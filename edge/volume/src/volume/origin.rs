//! A volume's objects on their way from the origin, and to it.

use std::{ops::Range, sync::atomic::Ordering::Relaxed};

use foldhash::HashMap;
use futures::StreamExt;
use parking_lot::Mutex;
use tidecache_s3::Code;
use tidecache_upstream::{Expect, Result, Target, body_of, collect, fence};
use tokio::time::Instant;

use super::{Volume, objects_of};
use crate::{
    Header, OBJECT_BYTES,
    layout::{SECTOR_BYTES, header_key, object_key, objects_in},
    volume_set::MAX_PUTS,
};

/// A put is refused if an earlier one that seemed to fail has arrived after all.
const MAX_ATTEMPTS: usize = 3;

/// The origin's copy of an object. What lies past its end is zeros.
#[derive(Clone)]
pub struct Base {
    layer: String,
    etag: String,
    size: u64,
}

impl Base {
    pub fn is_empty(&self) -> bool {
        self.size == 0
    }
}

impl Volume {
    pub(super) async fn bases(&self) -> Result<&Mutex<HashMap<u32, Base>>> {
        let list = async || {
            let mut bases = HashMap::default();
            for layer in self.header().layers.iter().rev() {
                let objects = objects_in(&*self.shared.upstream, layer).await?.into_iter();
                bases.extend(objects.map(|(number, info)| {
                    (number, Base { layer: layer.clone(), etag: info.etag, size: info.size })
                }));
            }
            Ok(bases.into())
        };
        self.bases.get_or_try_init(list).await
    }

    /// The layer that it writes to.
    fn own_layer(&self) -> String {
        self.header.lock().layers[0].clone()
    }

    /// Whether its first layer has anything. It must have no dirty page.
    pub(crate) async fn has_own_objects(&self) -> Result<bool> {
        let first = self.own_layer();
        Ok(self.bases().await?.lock().values().any(|base| base.layer == first))
    }

    /// Some bytes of the origin's copy, or fewer where zeros follow.
    pub(super) async fn load(&self, number: u32, bytes: Range<usize>) -> Result<Vec<u8>> {
        let base = self.bases().await?.lock().get(&number).cloned();
        let Some(base) = base.filter(|base| base.size > bytes.start as u64) else {
            return Ok(Vec::new());
        };
        let start = bytes.start as u64;
        let end = bytes.end as u64;
        match self.shared.upstream.get(&object_key(&base.layer, number), start..end, None).await {
            Ok((info, body)) => collect(body, (end.min(info.size) - start) as usize).await,
            Err(error) if error.code == Code::InvalidRange => Ok(Vec::new()),
            Err(error) if error.code == Code::NoSuchKey => Err(Code::InternalError
                .because(format_args!("the origin has lost {}", object_key(&base.layer, number)))),
            Err(error) => Err(error),
        }
    }

    /// Returns once the origin has every change to the object from before the call.
    async fn store(&self, number: u32) -> Result<()> {
        let Some(object) = self.objects.read().get(&number).cloned() else { return Ok(()) };
        let wanted = object.pages.lock().changes;
        let _turn = object.storing.lock().await;
        let mut attempts = 0;
        while object.pages.lock().stored < wanted {
            let _place = self.shared.puts.acquire().await;
            attempts += 1;
            match self.put(number).await {
                Err(error) if error.code == Code::PreconditionFailed && attempts < MAX_ATTEMPTS => {
                    self.find_base(number).await?
                }
                Err(error) => return Err(Code::ServiceUnavailable.because(error)),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    /// The put names the version that it replaces, so that it has no effect if it arrives late.
    async fn put(&self, number: u32) -> Result<()> {
        let pin = self.pin(number);
        let layer = self.own_layer();
        let bases = self.bases().await?;
        let own = bases
            .lock()
            .get(&number)
            .filter(|base| base.layer == layer)
            .map(|base| base.etag.clone());
        let is_whole = pin.0.pages.lock().is_whole();
        let mut data =
            if is_whole { Vec::new() } else { self.load(number, 0..OBJECT_BYTES).await? };
        data.resize(OBJECT_BYTES, 0);
        let snapshot = pin.0.pages.lock().begin_put(&mut data);
        drop(pin);
        let zero_sectors =
            data.rchunks(SECTOR_BYTES).take_while(|sector| **sector == [0; SECTOR_BYTES]).count();
        data.truncate(OBJECT_BYTES - SECTOR_BYTES * zero_sectors);

        let size = data.len() as u64;
        let expect = own.map_or(Expect::Absent, Expect::Etag);
        let target = Target::Object { headers: Default::default(), expect };
        let etag = self
            .shared
            .upstream
            .put(&object_key(&layer, number), target, size, body_of(data))
            .await?;
        bases.lock().insert(number, Base { layer, etag, size });
        self.with(number, |_, pages| pages.end_put(snapshot));
        self.shared.pool.relieved.notify_waiters();
        Ok(())
    }

    async fn find_base(&self, number: u32) -> Result<()> {
        let layer = self.own_layer();
        let info = self.shared.upstream.head(&object_key(&layer, number)).await?;
        self.bases().await?.lock().insert(number, Base { layer, etag: info.etag, size: info.size });
        Ok(())
    }

    pub(crate) async fn store_all(&self, numbers: Vec<u32>) -> Result<()> {
        let stores = futures::stream::iter(numbers).map(|number| self.store(number));
        // One that fails must not cut the others short.
        stores.buffer_unordered(MAX_PUTS).fold(Ok(()), async |all, one| all.and(one)).await
    }

    /// The objects that have been dirty since this time or before, oldest first.
    pub(crate) fn dirty_since(&self, time: Instant) -> Vec<u32> {
        let mut due: Vec<_> = self
            .books
            .lock()
            .dirty
            .iter()
            .map(|(&n, &at)| (at, n))
            .filter(|(at, _)| *at <= time)
            .collect();
        due.sort_unstable();
        due.into_iter().map(|(_, number)| number).collect()
    }

    pub(super) async fn write_through(&self, span: Range<u64>) -> Result<()> {
        if self.header.lock().writes_back && !self.shared.is_leaving.load(Relaxed) {
            return Ok(());
        }
        Box::pin(self.store_all(objects_of(span).map(|(number, _)| number).collect())).await?;
        self.update_log().await
    }

    /// Has the origin take all that has been written so far.
    pub(crate) async fn drain(&self) -> Result<()> {
        self.store_all(self.dirty_since(Instant::now())).await?;
        self.update_log().await
    }

    /// Runs `change` with no write in progress, nothing dirty and no log.
    pub(crate) async fn while_still<T>(
        &self,
        change: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        // Most of the work is done while writes go on.
        self.drain().await?;
        let _alone = self.gate.write().await;
        self.drain().await?;
        change.await
    }

    /// The caller sees to it that the volume is still.
    pub(crate) async fn replace_header(&self, header: Header) -> Result<()> {
        let upstream = &*self.shared.upstream;
        let expect = fence(upstream, &header_key(&self.name)).await?;
        header.store(upstream, &self.name, expect).await?;
        *self.header.lock() = header;
        Ok(())
    }

    pub(crate) fn close(&self) {
        self.is_closed.send_replace(true);
    }
}
