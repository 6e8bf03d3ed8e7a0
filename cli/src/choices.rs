//! The spec's choices as flags, in any case.

use tidecache_chunks::Policy;
use tidecache_store::{EvictionKind, IndexKind};

pub fn index(word: &str) -> Result<IndexKind, String> {
    choose(word, [IndexKind::ExtendibleHash, IndexKind::BPlusTree, IndexKind::CountingBloom])
}

pub fn eviction(word: &str) -> Result<EvictionKind, String> {
    choose(word, [EvictionKind::S3Fifo, EvictionKind::Lru, EvictionKind::SegmentedLru])
}

pub fn chunk_policy(word: &str) -> Result<Policy, String> {
    choose(word, [Policy::Aca, Policy::Acr, Policy::Lru, Policy::Lfu])
}

pub fn scaling_policy(word: &str) -> Result<tidecache_crds::Policy, String> {
    choose(word, [tidecache_crds::Policy::Threshold, tidecache_crds::Policy::Forecast])
}

fn choose<T: std::fmt::Debug + Copy, const N: usize>(word: &str, all: [T; N]) -> Result<T, String> {
    let is_named = |choice: &T| format!("{choice:?}").eq_ignore_ascii_case(&word.replace('-', ""));
    all.into_iter().find(is_named).ok_or_else(|| format!("expected one of {all:?}"))
}
