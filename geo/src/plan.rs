//! Where a group of keys is, in one epoch.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tidecache_planner::{Expected, MAX_SITES, Protocol, Quorums};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Server {
    pub site: String,
    /// A site with another disk has forgotten what it promised, and counts as failed.
    pub disk: u64,
}

/// What the data's safety rests on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub protocol: Protocol,
    pub k: usize,
    /// A server's place is also the index of its chunks.
    pub servers: Vec<Server>,
    pub sizes: [usize; 4],
}

/// Whom one site's clients ask first, by their places.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Route {
    pub quorums: Quorums,
    pub expected: Expected,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The prefix of the group's keys, which is also the group's name.
    pub prefix: String,
    pub epoch: u64,
    pub layout: Layout,
    /// Each site's route.
    pub routes: BTreeMap<String, Route>,
    /// The layout of the plan before, until every key has been carried over from it.
    pub previous: Option<Layout>,
    /// Why it was chosen.
    pub reason: String,
}

fn are_distinct<T: Ord>(mut all: impl Iterator<Item = T>) -> bool {
    let mut seen = BTreeSet::new();
    all.all(|one| seen.insert(one))
}

impl Layout {
    pub(crate) fn fingerprint(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&crate::encode(self))
    }

    fn is_valid(&self) -> bool {
        self.servers.len() <= MAX_SITES
            && are_distinct(self.servers.iter().map(|server| &server.site))
            && self.protocol.allows(self.servers.len(), self.k, 0, self.sizes)
    }

    /// So many servers include one of every quorum, and k of every one that was written to.
    pub fn handover_size(&self) -> usize {
        let n = self.servers.len();
        let least = self.sizes.into_iter().filter(|&size| size > 0).min().unwrap_or(1);
        (n + 1 - least).max(n + self.k - self.sizes[1])
    }
}

impl Plan {
    /// Orders a group's plans: an epoch has one while keys are carried over, and one after.
    pub fn revision(&self) -> u64 {
        2 * self.epoch + u64::from(self.previous.is_none())
    }

    /// Checks a plan from a file or a peer.
    pub fn is_valid(&self) -> bool {
        let mut quorums = self.routes.values().flat_map(|route| &route.quorums);
        (1..1 << 52).contains(&self.epoch)
            && self.previous.iter().chain([&self.layout]).all(Layout::is_valid)
            && quorums.all(|quorum| {
                are_distinct(quorum.iter())
                    && quorum.iter().all(|&place| place < self.layout.servers.len())
            })
    }

    pub fn settled(&self) -> Self {
        Self { previous: None, ..self.clone() }
    }

    /// Whether some key could be in both groups.
    pub fn overlaps(&self, prefix: &str) -> bool {
        self.prefix.starts_with(prefix) || prefix.starts_with(&self.prefix)
    }
}

/// The newest plan that is known for each group. No two groups overlap.
#[derive(Default)]
pub struct Plans(RwLock<BTreeMap<String, Arc<Plan>>>);

impl Plans {
    pub fn all(&self) -> Vec<Arc<Plan>> {
        self.0.read().values().cloned().collect()
    }

    pub fn get(&self, prefix: &str) -> Option<Arc<Plan>> {
        self.0.read().get(prefix).cloned()
    }

    pub fn for_key(&self, key: &[u8]) -> Option<Arc<Plan>> {
        self.0.read().values().find(|plan| key.starts_with(plan.prefix.as_bytes())).cloned()
    }

    /// Returns whether it was news.
    pub fn learn(&self, plan: &Plan) -> bool {
        let mut all = self.0.write();
        let is_news = plan.is_valid()
            && all.get(&plan.prefix).is_none_or(|known| known.revision() < plan.revision());
        if is_news {
            all.insert(plan.prefix.clone(), Arc::new(plan.clone()));
        }
        is_news
    }
}
