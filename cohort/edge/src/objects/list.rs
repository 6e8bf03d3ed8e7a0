//! Listing a bucket as S3 does.

use std::time::SystemTime;

use tidecache_bucket::{Cursor, Listed, Space, Summary};

use crate::{
    error::{Result, of_storage},
    node::{BucketId, Node},
};

/// The most entries on a page.
pub const MAX_KEYS: usize = 1000;

pub struct Query<'a> {
    pub space: Space,
    pub prefix: &'a str,
    /// Empty for none.
    pub delimiter: &'a str,
    pub after: &'a str,
    pub most: usize,
}

impl Query<'_> {
    /// What a key is rolled up into.
    pub fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        let rest = key.strip_prefix(self.prefix).filter(|_| !self.delimiter.is_empty())?;
        Some(&key[..self.prefix.len() + rest.find(self.delimiter)? + self.delimiter.len()])
    }

    fn cursor_after(&self, key: &str) -> Cursor {
        match self.common_prefix(key) {
            Some(prefix) => Cursor::after_prefix(self.space, prefix),
            None if key.is_empty() => Cursor::default(),
            None => Cursor::after_key(self.space, key),
        }
    }
}

#[derive(Default)]
pub struct Listing {
    pub objects: Vec<(String, SystemTime, Summary)>,
    pub prefixes: Vec<String>,
    /// Where the next page starts, if there may be one.
    pub next: Option<String>,
}

impl Node {
    pub async fn list(&self, bucket: BucketId, query: &Query<'_>) -> Result<Listing> {
        let (mut listing, mut last) = (Listing::default(), query.after.to_owned());
        let mut cursor = Some(query.cursor_after(&last)).filter(|_| query.most > 0);
        let is_full =
            |listing: &Listing| listing.objects.len() + listing.prefixes.len() == query.most;
        while let Some(from) = cursor {
            if is_full(&listing) {
                return Ok(Listing { next: Some(last), ..listing });
            }
            let page = self
                .store(bucket)
                .list(query.space, query.prefix, from)
                .await
                .map_err(of_storage)?;
            for Listed { key, version, summary, .. } in page.entries {
                let prefix = query.common_prefix(&key);
                let Some(summary) = summary.filter(|_| prefix.unwrap_or(&key) > &*last) else {
                    continue;
                };
                if is_full(&listing) {
                    return Ok(Listing { next: Some(last), ..listing });
                }
                prefix.unwrap_or(&key).clone_into(&mut last);
                match prefix {
                    Some(prefix) => listing.prefixes.push(prefix.to_owned()),
                    None => listing.objects.push((key, version.time(), summary)),
                }
            }
            cursor = page.next.map(|next| next.max(query.cursor_after(&last)));
        }
        Ok(listing)
    }
}
