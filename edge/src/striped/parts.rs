//! Builds the parts that a cohort's erasure-coded buckets share.

use std::sync::Arc;

use super::{
    catalog::Catalog, chores::Chores, home::Home, pieces::Pieces, stores::Stores, stripes::Stripes,
};
use crate::{cache::Cache, config::Shortcut, peers::Peers, transfer::Budgets};

pub struct Striped {
    pub home: Arc<Home>,
    pub stripes: Arc<Stripes>,
    pub chores: Arc<Chores>,
    pub(super) stores: Arc<Stores>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) pieces: Arc<Pieces>,
    pub(super) budgets: Budgets,
}

impl Striped {
    /// A bucket's id is its position in `stores`.
    pub fn new(
        stores: Vec<Arc<tidecache_bucket::Bucket>>,
        peers: &Arc<Peers>,
        cache: &Arc<Cache>,
        budgets: &Budgets,
        manifest_bytes: usize,
        shortcut: Option<Shortcut>,
    ) -> Self {
        let stores = Arc::new(Stores::new(stores));
        let chores = Arc::new(Chores::default());
        let home = Arc::new(Home::new(&stores, peers, &chores, manifest_bytes));
        let pieces = Arc::new(Pieces::new(&stores, peers, cache));
        Self {
            stripes: Stripes::new(&stores, peers, cache, &chores, budgets).into(),
            catalog: Catalog::new(&stores, peers, &home, &pieces, &chores, shortcut).into(),
            budgets: budgets.clone(),
            home,
            chores,
            stores,
            pieces,
        }
    }
}
