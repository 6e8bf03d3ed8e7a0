//! Listing a bucket as S3 does: its keeper's dirty objects, over what its origins have.

use std::collections::BTreeSet;

use tidecache_bucket::{Cursor, Listed, Space, Summary};
use tidecache_upstream::{Headers, Info, Listing, Query};

use super::{Backing, Front};
use crate::{
    error::{Result, of_storage},
    node::{BucketId, Node},
    peers::wire,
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
    pub async fn list(&self, bucket: &str, query: &Query<'_>) -> Result<Listing> {
        let front = self.front(bucket)?;
        if query.most == 0 {
            return Ok(Listing::default());
        }
        let (dirty, stored) =
            (self.list_dirty(front, query).await?, self.list_stored(front, query).await?);
        let entries: Vec<_> = dirty
            .objects
            .into_iter()
            .filter_map(|dirty| Some((dirty.info?, dirty.is_deleted)))
            .collect();
        let last_dirty = entries
            .last()
            .filter(|_| dirty.has_more)
            .and_then(|(info, _)| query.name_for(&info.key))
            .map(str::to_owned);
        // Past the end of either page, the other cannot be trusted.
        let end = [stored.next.clone(), last_dirty.clone()].into_iter().flatten().min();
        let (mut names, mut deleted, mut doubtful) =
            (stored.into_names(), BTreeSet::new(), BTreeSet::new());
        let (gone, written): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|(_, is_deleted)| *is_deleted);
        for (info, _) in gone {
            match query.common_prefix(&info.key) {
                Some(prefix) => _ = doubtful.insert(prefix.to_owned()),
                None => _ = names.remove(&info.key),
            }
            deleted.insert(info.key);
        }
        for (info, _) in written {
            match query.common_prefix(&info.key).map(str::to_owned) {
                Some(prefix) => _ = (doubtful.remove(&prefix), names.insert(prefix, None)),
                None => _ = names.insert(info.key.clone(), Some(wire::info_in(info))),
            }
        }
        for prefix in doubtful {
            if last_dirty.as_ref() == Some(&prefix) {
                // It may have writes that the keeper's page did not reach.
                names.insert(prefix, None);
            } else if names.contains_key(&prefix)
                && !self.has_others(front, &prefix, &deleted).await?
            {
                names.remove(&prefix);
            }
        }
        names.retain(|name, _| end.as_ref().is_none_or(|end| name <= end));
        Ok(Listing::of(names, query.most, end))
    }

    /// Whether the origins have a key with the prefix that is not among these.
    async fn has_others(
        &self,
        front: &Front,
        prefix: &str,
        deleted: &BTreeSet<String>,
    ) -> Result<bool> {
        let mut next = Some(String::new());
        while let Some(after) = next {
            let most = MAX_KEYS.min(deleted.len() + 1);
            let page = self
                .list_stored(front, &Query { prefix, delimiter: "", after: &after, most })
                .await?;
            if page.objects.iter().any(|(key, _)| !deleted.contains(key)) {
                return Ok(true);
            }
            next = page.next;
        }
        Ok(false)
    }

    async fn list_stored(&self, front: &Front, query: &Query<'_>) -> Result<Listing> {
        match &front.backing {
            Backing::Plain(plain) => tidecache_upstream::Upstream::list(&plain.origin, query).await,
            &Backing::Striped(bucket) => self.list_manifests(bucket, Space::Objects, query).await,
        }
    }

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
