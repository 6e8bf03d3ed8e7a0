//! Reads, writes and trims, through the page cache.

use std::ops::Range;

use tidecache_disk::PAGE_BYTES;
use tidecache_s3::Code;
use tidecache_upstream::Result;

use super::{Volume, objects_of, origin::Base};
use crate::{
    OBJECT_BYTES,
    object::{Pages, cut},
};

/// A miss brings at least the aligned run of this many pages that it is in.
const LOAD_PAGES: u16 = 16;

fn bytes_of(pages: &Range<u16>) -> Range<usize> {
    usize::from(pages.start) * PAGE_BYTES..usize::from(pages.end) * PAGE_BYTES
}

impl Volume {
    fn span(&self, offset: u64, length: u64) -> Result<Range<u64>> {
        let size = self.header.lock().size;
        let outside = || {
            Code::InvalidRange
                .because(format_args!("{length} bytes at {offset} are outside the volume's {size}"))
        };
        offset
            .checked_add(length)
            .filter(|&end| end <= size)
            .map(|end| offset..end)
            .ok_or_else(outside)
    }

    pub async fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let span = self.span(offset, length as u64)?;
        let mut data = vec![0; length];
        let mut rest = &mut data[..];
        for (number, part) in objects_of(span) {
            let into = rest.split_off_mut(..part.len()).unwrap_or_default();
            if self.with(number, |_, pages| pages.read(part.start, into)).is_some() {
                Box::pin(self.read_missing(number, part.start, into)).await?;
            }
        }
        Ok(data)
    }

    /// A read never waits for frames: without them, what it loads is not kept.
    async fn read_missing(&self, number: u32, start: usize, into: &mut [u8]) -> Result<()> {
        let pin = self.pin(number);
        let look = |into: &mut [u8]| {
            let mut pages = pin.0.pages.lock();
            pages.read(start, into).map(|missing| (missing, pages.zeroings))
        };
        while let Some((missing, zeroings)) = look(into) {
            let wanted =
                missing.start / LOAD_PAGES * LOAD_PAGES..missing.end.next_multiple_of(LOAD_PAGES);
            let from = bytes_of(&wanted).start;
            let loaded = self.load(number, bytes_of(&wanted)).await?;
            let mut frames = self.shared.pool.try_take(loaded.len().div_ceil(PAGE_BYTES));
            let mut pages = pin.0.pages.lock();
            if pages.zeroings != zeroings {
                continue;
            }
            for (at, byte) in (start..).zip(&mut *into) {
                *byte = loaded.get(at.wrapping_sub(from)).copied().unwrap_or(0);
            }
            pages.read(start, into);
            for (page, bytes) in wanted.zip(loaded.chunks(PAGE_BYTES)) {
                if !pages.has(page)
                    && let Some(frame) = frames.as_mut().and_then(|frames| frames.0.pop())
                {
                    pages.fill(page, frame, bytes);
                }
            }
            break;
        }
        Ok(())
    }

    /// Under write-through, this returns once the origin has the bytes.
    pub async fn write(&self, token: u64, offset: u64, data: &[u8]) -> Result<()> {
        let _shared = self.gate.read().await;
        let span = self.span(offset, data.len() as u64)?;
        self.check_writer(token)?;
        let mut rest = data;
        for (number, part) in objects_of(span.clone()) {
            self.write_part(
                token,
                number,
                part.start,
                rest.split_off(..part.len()).unwrap_or_default(),
            )
            .await?;
        }
        self.write_through(span).await
    }

    /// The bytes read as zeros afterwards. Whole objects give their room back.
    pub async fn trim(&self, token: u64, offset: u64, length: u64) -> Result<()> {
        let _shared = self.gate.read().await;
        let span = self.span(offset, length)?;
        self.check_writer(token)?;
        let bases = self.bases().await?;
        for (number, part) in objects_of(span.clone()) {
            tokio::task::coop::consume_budget().await;
            // In this order: an object that is stored leaves the cache only after it has a base.
            if !self.objects.read().contains_key(&number)
                && bases.lock().get(&number).is_none_or(Base::is_empty)
            {
                continue;
            }
            match part.len() {
                OBJECT_BYTES => {
                    self.shared.pool.give_back(self.change(token, number, Pages::zero)?)
                }
                length => self.write_part(token, number, part.start, &vec![0; length]).await?,
            }
        }
        self.write_through(span).await
    }

    /// A write that has waited must not land on those of the next writer.
    fn change<T>(&self, token: u64, number: u32, act: impl FnOnce(&mut Pages) -> T) -> Result<T> {
        self.with(number, |_, pages| self.check_writer(token).map(|()| act(pages)))
    }

    async fn write_part(&self, token: u64, number: u32, start: usize, data: &[u8]) -> Result<()> {
        let parts = cut(start..start + data.len());
        let has_all = |pages: &Pages| parts.clone().all(|(page, _)| pages.has(page));
        if self
            .change(token, number, |pages| has_all(pages).then(|| pages.write(start, data)))?
            .is_some()
        {
            return Ok(());
        }
        // Frames come first: a pin that waited for them could keep them from ever being free.
        let mut frames = self.shared.pool.take(parts.clone().count()).await;
        let pin = self.pin(number);
        loop {
            let (partial, zeroings) = {
                let pages = pin.0.pages.lock();
                let partial = parts.clone().filter(|(page, part)| {
                    part.len() < PAGE_BYTES && !pages.has(*page) && !pages.is_zeroed
                });
                (Vec::from_iter(partial.map(|(page, _)| page)), pages.zeroings)
            };
            let loads = partial.iter().map(|&page| self.load(number, bytes_of(&(page..page + 1))));
            let loaded = futures::future::try_join_all(loads).await?;
            let mut apply = |pages: &mut Pages| {
                for (page, _) in parts.clone() {
                    if !pages.has(page)
                        && let Some(frame) = frames.0.pop()
                    {
                        let before =
                            partial.iter().position(|&other| other == page).map(|n| &loaded[n][..]);
                        pages.fill(page, frame, before.unwrap_or_default());
                    }
                }
                pages.write(start, data);
            };
            if self
                .change(token, number, |pages| (pages.zeroings == zeroings).then(|| apply(pages)))?
                .is_some()
            {
                return Ok(());
            }
        }
    }
}
