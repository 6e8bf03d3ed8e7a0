//! The dirty objects that a listing has to take into account.

use std::collections::{BTreeMap, BTreeSet};

use tidecache_origin::{Info, Query};

use crate::{error::Result, wire, write_back::ServedBucket};

/// A key that has been written, or a common prefix under which one has.
pub struct Written {
    pub info: Option<Info>,
    /// The write's number, or for a common prefix that of the earliest write.
    pub sequence: u64,
}

#[derive(Default)]
pub struct Overlay {
    pub written: BTreeMap<String, Written>,
    /// The keys that have been deleted, and the common prefixes under which any has.
    pub deleted: BTreeSet<String>,
    pub latest_sequence: u64,
}

impl ServedBucket {
    /// Over a sorted origin, only the dirty names that this page can reach matter. Any other origin
    /// may list any name next, so all with the prefix are fetched.
    pub(super) async fn overlay(&self, query: &Query<'_>, is_sorted: bool) -> Result<Overlay> {
        let mut overlay = Overlay::default();
        let mut after = if is_sorted { query.after.to_owned() } else { String::new() };
        loop {
            let page = self.dirty.list(query.prefix, &after).await?;
            for dirty in page.objects {
                let info = dirty.info.unwrap_or_default();
                after.clone_from(&info.key);
                if self.hides(&info.key) {
                    continue;
                }
                overlay.latest_sequence = overlay.latest_sequence.max(dirty.sequence);
                let common = query.common_prefix(&after);
                let name = common.unwrap_or(&after).to_owned();
                if dirty.is_deleted {
                    overlay.deleted.insert(name);
                    continue;
                }
                let info = common.is_none().then(|| wire::info_in(info));
                let sequence = dirty.sequence;
                let written = overlay.written.entry(name).or_insert(Written { info, sequence });
                written.sequence = written.sequence.min(sequence);
            }
            // One name may be the common prefix with which the last page ended.
            if !page.has_more || (is_sorted && overlay.written.len() > query.most + 1) {
                return Ok(overlay);
            }
        }
    }
}
