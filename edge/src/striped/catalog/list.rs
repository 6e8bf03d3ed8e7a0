//! Listing manifests, from the origins.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use tidecache_bucket::{Key, Listed, Manifest, Space, Summary};
use tidecache_origin::{Headers, Info, Query};
use tidecache_upstream::Listing;

use super::Catalog;
use crate::{
    cache::BucketId,
    error::{Result, of_storage},
    striped::names::Name,
};

const LOOKUPS_AT_ONCE: usize = 64;

fn cursor_after(query: &Query, space: Space, key: &str) -> tidecache_bucket::Cursor {
    match query.common_prefix(key) {
        Some(prefix) => tidecache_bucket::Cursor::after_prefix(space, prefix),
        None if key.is_empty() => tidecache_bucket::Cursor::default(),
        None => tidecache_bucket::Cursor::after_key(space, key),
    }
}

impl Catalog {
    /// The manifests of some keys, in order.
    pub async fn lookup_all(
        self: &Arc<Self>,
        names: Vec<Name>,
    ) -> Result<Vec<Option<Arc<Manifest>>>> {
        let lookups = futures::stream::iter(names)
            .map(|name| async move { Ok(self.lookup(&name).await?.manifest) });
        lookups.buffered(LOOKUPS_AT_ONCE).try_collect().await
    }

    /// The manifests in [`Space::Uploads`] on one page, and where the next starts.
    pub async fn list_records(
        self: &Arc<Self>,
        bucket: BucketId,
        prefix: &str,
        after: &str,
        most: usize,
    ) -> Result<(Vec<Arc<Manifest>>, Option<String>)> {
        let query = Query { prefix, delimiter: "", after, most };
        let Listing { objects, next, .. } =
            self.list_manifests(bucket, Space::Uploads, &query).await?;
        let names =
            objects.into_iter().map(|(name, ..)| (bucket, Key { space: Space::Uploads, name }));
        Ok((self.lookup_all(names.collect()).await?.into_iter().flatten().collect(), next))
    }

    pub async fn list_manifests(
        &self,
        bucket: BucketId,
        space: Space,
        query: &Query<'_>,
    ) -> Result<Listing> {
        let mut listing = Listing::default();
        let mut last = query.after.to_owned();
        let mut cursor = Some(cursor_after(query, space, &last)).filter(|_| query.most > 0);
        let is_full =
            |listing: &Listing| listing.objects.len() + listing.prefixes.len() == query.most;
        while let Some(from) = cursor {
            if is_full(&listing) {
                return Ok(Listing { next: Some(last), ..listing });
            }
            let page = self
                .stores
                .get(bucket)
                .list(space, query.prefix, from)
                .await
                .map_err(of_storage)?;
            for Listed { key, version, summary, .. } in page.entries {
                let prefix = query.common_prefix(&key);
                let Some(Summary { size, etag }) =
                    summary.filter(|_| prefix.unwrap_or(&key) > &*last)
                else {
                    continue;
                };
                if is_full(&listing) {
                    return Ok(Listing { next: Some(last), ..listing });
                }
                prefix.unwrap_or(&key).clone_into(&mut last);
                match prefix {
                    Some(prefix) => listing.prefixes.push(prefix.to_owned()),
                    None => listing.objects.push((
                        key,
                        Info { size, etag, modified: version.time(), headers: Headers::new() },
                    )),
                }
            }
            cursor = page.next.map(|next| next.max(cursor_after(query, space, &last)));
        }
        Ok(listing)
    }
}
