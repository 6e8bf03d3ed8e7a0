//! Listing a bucket as S3 does: its keeper's dirty objects, over what its origins have.
//!
//! An origin is paged by its own tokens, in its own order. SeaweedFS, for one, lists `logs/a` before
//! `logs.txt`. Dirty names are merged in sorted order, each as soon as the origin has listed a
//! greater name. Over a sorted origin, the result is therefore sorted too.

mod cursor;
mod overlay;

use std::{collections::BTreeSet, ops::Bound};

use tidecache_origin::{Entry, Info, Page, Query};
use tidecache_volume::KEY_PREFIX;

use self::{cursor::Cursor, overlay::Overlay};
use super::ServedBucket;
use crate::{bucket::MAX_KEYS, error::Result};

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

impl ServedBucket {
    /// `query.after` is a name, or the marker or token of an earlier page.
    pub async fn list(&self, query: &Query<'_>) -> Result<ListedPage> {
        let mut cursor = Cursor::parse(query.after)?;
        if query.most == 0 || (query.prefix.contains('/') && self.is_reserved(query.prefix)) {
            return Ok(ListedPage::default());
        }
        let is_sorted = self.stored.lists_in_order();
        // The keeper is asked first, since what is no longer dirty is at the origin.
        let overlay = self.overlay(&Query { after: &cursor.after, ..*query }, is_sorted).await?;
        cursor.sequence.get_or_insert(overlay.latest_sequence);

        let mut entries = Vec::new();
        let mut asked = MAX_KEYS.min(query.most + overlay.deleted.len());
        for _ in 0..MAX_ROUNDS {
            let room = query.most - entries.len();
            let stored = self.list_stored(&Query { most: asked, ..*query }, &cursor).await?;
            let mut found = self.visible(&stored, &overlay, &cursor).await?;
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
                cursor.pass(stored, is_sorted, self.has_volumes);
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

        stored: &Page,
        overlay: &Overlay,
        cursor: &Cursor,
    ) -> Result<Vec<Entry>> {
        let mut visible = Vec::new();
        for (name, info) in stored.entries.iter().filter(|(name, _)| !self.hides(name)) {
            if let Some(written) = overlay.written.get(name) {
                if !cursor.has_given(name, written.sequence) {
                    visible.push((name.clone(), written.info.clone()));
                }
                continue;
            }
            let is_deleted = overlay.deleted.contains(name);
            let may_hold_volumes = self.has_volumes && KEY_PREFIX.starts_with(name);
            let is_visible = match info {
                None if is_deleted || may_hold_volumes => self.has_keys(name).await?,
                _ => !is_deleted,
            };
            visible.extend(is_visible.then(|| (name.clone(), info.clone())));
        }
        Ok(visible)
    }

    async fn has_keys(&self, prefix: &str) -> Result<bool> {
        let query = Query { prefix, most: 1, ..Query::default() };
        let page = Box::pin(self.list(&query)).await?;
        Ok(!page.objects.is_empty() || page.next.is_some())
    }

    async fn list_stored(&self, query: &Query<'_>, cursor: &Cursor) -> Result<Page> {
        if cursor.is_origin_done {
            return Ok(Page::default());
        }
        self.stored.list(&Query { after: &cursor.after, ..*query }, cursor.token.as_deref()).await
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
