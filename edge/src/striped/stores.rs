//! Each erasure-coded bucket's origins, by the bucket's id.

use std::sync::Arc;

use tidecache_api::slot::{Slot, slot_of_object};
use tidecache_bucket::Bucket;

use super::{floor::Floor, names::Name};
use crate::{
    cache::BucketId,
    error::{Code, Result},
};

pub struct Stores(Vec<(Arc<Bucket>, Floor)>);

impl Stores {
    pub fn new(stores: Vec<Arc<Bucket>>) -> Self {
        Self(stores.into_iter().map(|store| (store, Floor::default())).collect())
    }

    pub fn get(&self, bucket: BucketId) -> &Arc<Bucket> {
        &self.0[bucket].0
    }

    pub fn floor(&self, bucket: BucketId) -> &Floor {
        &self.0[bucket].1
    }

    pub fn id_of(&self, name: &str) -> Result<BucketId> {
        self.0.iter().position(|(store, _)| store.name() == name).ok_or_else(|| {
            Code::NoSuchBucket
                .because(format_args!("spec.edge.buckets has no erasure-coded bucket {name:?}"))
        })
    }

    /// The slot whose owner is the key's home.
    pub fn slot_of(&self, (bucket, key): &Name) -> Slot {
        slot_of_object(self.get(*bucket).name(), &key.name)
    }
}
