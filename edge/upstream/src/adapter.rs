//! An [`Origin`] as an [`Upstream`].

use std::ops::Range;

use futures::{StreamExt, TryStreamExt};
use tidecache_origin::{Origin, Spool};

use crate::{Body, Expect, Headers, Info, Listing, Query, Result, Target, Upload, Upstream};

/// A volume's object has this size. A larger body waits in a temporary file.
const MAX_MEMORY_BYTES: usize = 4 << 20;

#[async_trait::async_trait]
impl Upstream for Origin {
    async fn head(&self, key: &str) -> Result<Info> {
        Ok(self.head(key).await?)
    }

    async fn get(&self, key: &str, range: Range<u64>, etag: Option<&str>) -> Result<(Info, Body)> {
        let download = self.get(key, Some(range), etag).await?;
        Ok((download.info, download.body.err_into().boxed()))
    }

    async fn put(&self, key: &str, target: Target, size: u64, mut body: Body) -> Result<String> {
        let mut spool = match size <= MAX_MEMORY_BYTES as u64 {
            true => Spool::in_memory(size, MAX_MEMORY_BYTES),
            false => Spool::on_disk(size).await?,
        };
        while let Some(part) = body.try_next().await? {
            spool.push(&part).await?;
        }
        Ok(self.put(key, &target, &spool.finish(None)?).await?)
    }

    async fn delete(&self, key: &str, expect: &Expect) -> Result<()> {
        Ok(self.delete(key, expect).await?)
    }

    async fn list(&self, query: &Query<'_>) -> Result<Listing> {
        if query.most == 0 {
            return Ok(Listing::default());
        }
        let page = self.list(query, None).await?;
        let next = page.last_name().filter(|_| page.is_truncated).map(str::to_owned);
        Ok(Listing::of(page.entries, query.most, next))
    }

    async fn list_all(&self, prefix: &str) -> Result<Vec<(String, Info)>> {
        Ok(self.list_all(prefix).await?)
    }

    async fn create_upload(&self, key: &str, headers: &Headers) -> Result<String> {
        Ok(self.create_upload(key, headers).await?)
    }

    async fn complete_upload(
        &self,
        key: &str,
        upload: &str,
        parts: &[(u32, String)],
        expect: &Expect,
    ) -> Result<String> {
        Ok(self.complete_upload(key, upload, parts, expect).await?)
    }

    async fn abort_upload(&self, key: &str, upload: &str) -> Result<()> {
        Ok(self.abort_upload(key, upload).await?)
    }

    async fn list_parts(
        &self,
        key: &str,
        upload: &str,
        after: u32,
        most: usize,
    ) -> Result<(Vec<(u32, Info)>, bool)> {
        Ok(self.list_parts(key, upload, after, most).await?)
    }

    async fn list_uploads(&self, query: &Query<'_>, after_id: &str) -> Result<(Vec<Upload>, bool)> {
        Ok(self.list_uploads(query, after_id).await?)
    }

    fn check_key(&self, key: &str) -> Result<()> {
        Ok(self.check_key(key)?)
    }
}
