//! Listing an erasure-coded bucket as S3 does.

use tidecache_bucket::{Cursor, Listed, Space, Summary};
use tidecache_upstream::{Headers, Info, Listing, Query};

use crate::{
    error::{Result, of_storage},
    node::{BucketId, Node},
};

/// The most entries on a page.
pub const MAX_KEYS: usize = 1000;

fn cursor_after(query: &Query, space: Space, key: &str) -> Cursor {
    match query.common_prefix(key) {
        Some(prefix) => Cursor::after_prefix(space, prefix),
        None if key.is_empty() => Cursor::default(),
        None => Cursor::after_key(space, key),
    }
}

impl Node {
    pub(super) async fn list_manifests(
        &self,
        bucket: BucketId,
        space: Space,
        query: &Query<'_>,
    ) -> Result<Listing> {
        let (mut listing, mut last) = (Listing::default(), query.after.to_owned());
        let mut cursor = Some(cursor_after(query, space, &last)).filter(|_| query.most > 0);
        let is_full =
            |listing: &Listing| listing.objects.len() + listing.prefixes.len() == query.most;
        while let Some(from) = cursor {
            if is_full(&listing) {
                return Ok(Listing { next: Some(last), ..listing });
            }
            let page =
                self.store(bucket).list(space, query.prefix, from).await.map_err(of_storage)?;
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
