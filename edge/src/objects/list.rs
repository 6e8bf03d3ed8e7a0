//! Listing a bucket as S3 does: its keeper's dirty objects, over what its origins have.
//!
//! An origin is paged by its own tokens, in its own order. SeaweedFS, for one, lists `logs/a` before
//! `logs.txt`. Dirty names are merged in sorted order, each as soon as the origin has listed a
//! greater name. Over a sorted origin, the result is therefore sorted too.

mod cursor;
mod dirty;

use std::{collections::BTreeSet, ops::Bound};

use tidecache_bucket::{Listed, Space, Summary};
use tidecache_origin::{Entry, Headers, Info, Page, Query};
use tidecache_upstream::Listing;
use tidecache_volume::KEY_PREFIX;

use self::{cursor::Cursor, dirty::Overlay};
use super::{Backing, Front};
use crate::{
    error::{Result, of_storage},
    node::{BucketId, Node},
};

/// The most entries on a page.
pub const MAX_KEYS: usize = 1000;
/// After this many of the origin's pages, a client gets what has been found, with a cursor.
const MAX_ROUNDS: usize = 100;
/// A sorted run of this many of the volumes' keys shows that the origin lists them together.
const RUN_TO_SKIP: usize = 32;

#[derive(Default)]
pub struct ListedPage {
    pub objects: Vec<(String, Info)>,
    pub prefixes: Vec<String>,
    /// Where the next page starts, if there may be one.
    pub next: Option<Cursor>,
}

impl ListedPage {
    /// A page that has a successor keeps the origin's order, since some clients go on from its last key.
    fn of(mut entries: Vec<Entry>, next: Option<Cursor>) -> Self {
        if next.is_none() {
            entries.sort_by(|a, b| a.0.cmp(&b.0));
        }
        let mut page = Self { next, ..Self::default() };
        for (name, info) in entries {
            match info {
                Some(info) => page.objects.push((name, info)),
                None => page.prefixes.push(name),
            }
        }
        page
    }
}

fn cursor_after(query: &Query, space: Space, key: &str) -> tidecache_bucket::Cursor {
    match query.common_prefix(key) {
        Some(prefix) => tidecache_bucket::Cursor::after_prefix(space, prefix),
        None if key.is_empty() => tidecache_bucket::Cursor::default(),
        None => tidecache_bucket::Cursor::after_key(space, key),
    }
}

impl Cursor {
    /// Moves past a page of the origin's.
    fn pass(&mut self, stored: Page, is_sorted: bool, has_volumes: bool) {
        self.needs_tag |= !is_sorted && !stored.looks_sorted();
        if let Some(last) = stored.last_name() {
            last.clone_into(&mut self.after);
        }
        self.is_origin_done = !stored.is_truncated;
        self.token = stored.token;
        // A volume can have millions of objects.
        let in_volumes = |(name, _): &&Entry| name.starts_with(KEY_PREFIX);
        let run: Vec<_> = stored.entries.iter().rev().take_while(in_volumes).collect();
        if has_volumes && run.len() >= RUN_TO_SKIP && run.is_sorted_by(|a, b| a.0 > b.0) {
            self.after = format!("{KEY_PREFIX}{}", char::MAX);
            self.token = None;
        }
    }
}

impl Node {
    /// `query.after` is a name, or the marker or token of an earlier page.
    pub async fn list(&self, bucket: &str, query: &Query<'_>) -> Result<ListedPage> {
        let front = self.front(bucket)?;
        let mut cursor = Cursor::parse(query.after)?;
        if query.most == 0 || (query.prefix.contains('/') && front.is_reserved(query.prefix)) {
            return Ok(ListedPage::default());
        }
        let is_sorted = front.plain().is_none_or(|plain| plain.origin.promises().lists_in_order);
        // In this order: what is no longer dirty is at the origin.
        let overlay =
            self.overlay(front, &Query { after: &cursor.after, ..*query }, is_sorted).await?;
        cursor.sequence.get_or_insert(overlay.latest_sequence);

        let mut entries = Vec::new();
        let mut asked = MAX_KEYS.min(query.most + overlay.deleted.len());
        for _ in 0..MAX_ROUNDS {
            let room = query.most - entries.len();
            let stored = self.list_stored(front, &Query { most: asked, ..*query }, &cursor).await?;
            let mut found = self.visible(front, &stored, &overlay, &cursor).await?;
            let greatest = stored.entries.iter().map(|(name, _)| name).max();
            let mut reached = greatest.into_iter().fold(&cursor.merged_until, Ord::max).clone();
            merge(&mut found, &overlay, &cursor, stored.is_truncated.then_some(&reached));

            let overflows = found.len() > room;
            let mut taken = stored.entries.len();
            if overflows {
                found.sort_by(|a, b| a.0.cmp(&b.0));
                found.truncate(room);
                reached = found[room - 1].0.clone();
                taken = stored.entries.iter().filter(|(name, _)| *name <= reached).count();
            }
            // A token is good only for the end of a page, so a shorter page is asked for.
            if !is_sorted && taken > 0 && taken < stored.entries.len() {
                asked = taken;
                continue;
            }
            let is_last = !overflows && !stored.is_truncated;
            let was_thinned = found.len() < stored.entries.len();
            cursor.needs_tag |=
                !is_sorted && found.iter().any(|(name, _)| overlay.written.contains_key(name));
            entries.append(&mut found);
            if is_last {
                return Ok(ListedPage::of(entries, None));
            }
            if is_sorted && overflows {
                return Ok(ListedPage::of(entries, Some(Cursor::at(&reached))));
            }
            if taken == stored.entries.len() {
                cursor.pass(stored, is_sorted, front.has_volumes);
            }
            cursor.merged_until = reached.max(cursor.merged_until);
            if entries.len() == query.most {
                break;
            }
            let least = if was_thinned { RUN_TO_SKIP } else { 0 };
            asked = MAX_KEYS.min(least.max(query.most - entries.len()) + overlay.deleted.len());
        }
        Ok(ListedPage::of(
            entries,
            Some(if is_sorted { Cursor::at(&cursor.after) } else { cursor }),
        ))
    }

    /// The entries of an origin's page that a client is to see, as the dirty writes have left them.
    async fn visible(
        &self,
        front: &Front,
        stored: &Page,
        overlay: &Overlay,
        cursor: &Cursor,
    ) -> Result<Vec<Entry>> {
        let mut visible = Vec::new();
        for (name, info) in stored.entries.iter().filter(|(name, _)| !front.hides(name)) {
            if let Some(written) = overlay.written.get(name) {
                if !cursor.has_given(name, written.sequence) {
                    visible.push((name.clone(), written.info.clone()));
                }
                continue;
            }
            let is_deleted = overlay.deleted.contains(name);
            let may_hold_volumes = front.has_volumes && KEY_PREFIX.starts_with(name);
            let is_visible = match info {
                None if is_deleted || may_hold_volumes => self.has_keys(front, name).await?,
                _ => !is_deleted,
            };
            visible.extend(is_visible.then(|| (name.clone(), info.clone())));
        }
        Ok(visible)
    }

    async fn has_keys(&self, front: &Front, prefix: &str) -> Result<bool> {
        let query = Query { prefix, most: 1, ..Query::default() };
        let page = Box::pin(self.list(&front.name, &query)).await?;
        Ok(!page.objects.is_empty() || page.next.is_some())
    }

    async fn list_stored(&self, front: &Front, query: &Query<'_>, cursor: &Cursor) -> Result<Page> {
        let query = &Query { after: &cursor.after, ..*query };
        match &front.backing {
            _ if cursor.is_origin_done => Ok(Page::default()),
            Backing::Plain(plain) => {
                plain.watch(plain.origin.list(query, cursor.token.as_deref())).await
            }
            &Backing::Striped(bucket) => {
                let listing = self.list_manifests(bucket, Space::Objects, query).await?;
                let is_truncated = listing.next.is_some();
                Ok(Page {
                    entries: listing.into_names().into_iter().collect(),
                    is_truncated,
                    token: None,
                })
            }
        }
    }

    pub(super) async fn list_manifests(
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

/// Adds the dirty names that are due, which are those up to `until`, or all that are left.
fn merge(found: &mut Vec<Entry>, overlay: &Overlay, cursor: &Cursor, until: Option<&String>) {
    let listed: BTreeSet<_> = found.iter().map(|(name, _)| name).collect();
    let due =
        (Bound::Excluded(&cursor.merged_until), until.map_or(Bound::Unbounded, Bound::Included));
    let added: Vec<_> = (overlay.written.range::<String, _>(due))
        .filter(|(name, _)| !listed.contains(name))
        .map(|(name, written)| (name.clone(), written.info.clone()))
        .collect();
    if !added.is_empty() {
        found.extend(added);
        found.sort_by(|a, b| a.0.cmp(&b.0));
    }
}
