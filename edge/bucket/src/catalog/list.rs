//! Listing keys, by merging what the origins list.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};

use super::{Holders, holders};
use crate::{
    Bucket, Cursor, Error, Id, Key, Manifest, Space, Summary,
    format::names::ManifestName,
    origin::{Answers, Listing},
};

const PAGE_NAMES: usize = 1000;
/// Keys that are too long to be spelt out are sorted in memory, within their group.
const MAX_GROUP_KEYS: usize = 10_000;
const MANIFESTS_AT_ONCE: usize = 32;

/// A key's newest version.
#[derive(Debug, Clone)]
pub struct Listed {
    pub key: String,
    pub version: Id,
    /// `None` if the key has been deleted.
    pub summary: Option<Summary>,
    /// Every origin has this version and no other, and it is no tombstone.
    pub is_settled: bool,
    /// Too few origins have this version to take it for the key's state.
    is_in_doubt: bool,
    name: String,
    positions: Vec<usize>,
}

/// Some keys, in order.
#[derive(Debug, Default)]
pub struct Page {
    pub entries: Vec<Listed>,
    pub next: Option<Cursor>,
    /// The origins that were not heard.
    pub failures: Vec<String>,
}

impl Answers<Listing> {
    /// Up to which name the listings, taken together, leave nothing out, unless they are whole.
    pub(crate) fn frontier(&self) -> Option<&str> {
        let truncated = self.given.iter().map(|(_, l)| l).filter(|l| l.is_truncated);
        truncated.filter_map(|listing| listing.names.last()).map(|(name, _)| name.as_str()).min()
    }
}

impl Bucket {
    /// The next keys with this prefix. A page may be empty and still have a successor.
    pub async fn list(&self, space: Space, prefix: &str, from: Cursor) -> Result<Page, Error> {
        let mut page = Page { next: Some(from), ..Page::default() };
        let mut all = Holders::new();
        let mut group = None;
        let mut heard = 0;
        // The page goes on until it has the whole of the group of long keys that it would end in.
        while let Some(after) = page.next.take() {
            let answers = self.list_names(&space.prefix(prefix), &after.0).await?;
            let frontier = answers.frontier();
            heard = heard.max(answers.given.len());
            all.extend(
                holders(&answers).into_iter().filter(|(n, _)| frontier.is_none_or(|f| **n <= *f)),
            );
            page.failures.extend_from_slice(&answers.failures);
            let last = frontier.map(|name| (name, ManifestName::parse(name)));
            page.next = last.as_ref().map(|(name, parsed)| {
                parsed
                    .as_ref()
                    .map_or(Cursor(name.to_string()), |parsed| Cursor::after_stem(parsed.stem))
            });
            match (last.and_then(|(_, parsed)| parsed?.group()), &group) {
                (None, _) => break,
                (Some(last), None) => group = Some(last.to_owned()),
                (Some(last), Some(first)) if last != first => {
                    page.next = Some(Cursor::after_stem(first));
                    all.split_off(&Cursor::after_stem(first).0);
                    break;
                }
                _ if all.len() > MAX_GROUP_KEYS + PAGE_NAMES => {
                    return Err(Error::Crowded(MAX_GROUP_KEYS));
                }
                _ => {}
            }
        }
        let entries =
            futures::stream::iter(self.newest_of_each_key(all, heard)).map(async |listed| {
                let listed = self.with_key(space, listed).await?;
                self.without_doubt(space, listed).await
            });
        page.entries = entries.buffered(MANIFESTS_AT_ONCE).try_collect().await?;
        page.entries.retain(|listed| listed.key.starts_with(prefix));
        page.entries.sort_by(|a, b| a.key.cmp(&b.key));
        Ok(page)
    }

    pub(crate) async fn list_names(
        &self,
        prefix: &str,
        after: &str,
    ) -> Result<Answers<Listing>, Error> {
        let answers = self.origins.list(prefix, after, PAGE_NAMES, |_| false).await;
        answers.at_least(self.origins.read_quorum(), || format!("list {}", self.name))
    }

    /// A key that its name does not spell out is left empty.
    fn newest_of_each_key(&self, all: Holders, heard: usize) -> Vec<Listed> {
        let mut newest: Vec<Listed> = Vec::new();
        for (name, positions) in all {
            let Some(parsed) = ManifestName::parse(&name) else { continue };
            if let Some(last) = newest.last_mut().filter(|last| last.name.starts_with(parsed.stem))
            {
                last.is_settled = false;
            } else if let Some(key) = parsed.key().or(parsed.group().map(|_| String::new())) {
                let ManifestName { version, summary, .. } = parsed;
                let is_settled = summary.is_some() && positions.len() == self.origins.len();
                let is_in_doubt = self.is_in_doubt(positions.len(), heard);
                newest.push(Listed {
                    key,
                    version,
                    summary,
                    is_settled,
                    is_in_doubt,
                    name,
                    positions,
                });
            }
        }
        newest
    }

    async fn with_key(&self, space: Space, listed: Listed) -> Result<Listed, Error> {
        if !listed.key.is_empty() {
            return Ok(listed);
        }
        let read = self.read_nearest(space, &listed.name, &listed.positions).await;
        let key =
            read.map_err(|failures| Error::origins("read a long key's manifest", failures))?.key;
        Ok(Listed { key, ..listed })
    }

    async fn without_doubt(&self, space: Space, listed: Listed) -> Result<Listed, Error> {
        if !listed.is_in_doubt {
            return Ok(listed);
        }
        let found = self.find(&Key { space, name: listed.key.clone() }).await?;
        let summary = found.manifest.and_then(|manifest| manifest.summary());
        Ok(Listed { version: found.version, summary, ..listed })
    }

    /// The manifest of a key that was listed, or its newer one if that has just been replaced.
    pub async fn read_listed(
        &self,
        space: Space,
        listed: &Listed,
    ) -> Result<Option<Arc<Manifest>>, Error> {
        if !listed.is_in_doubt
            && let Ok(manifest) = self.read_nearest(space, &listed.name, &listed.positions).await
        {
            return Ok((!manifest.deleted).then(|| manifest.into()));
        }
        Ok(self.find(&Key { space, name: listed.key.clone() }).await?.manifest)
    }
}
