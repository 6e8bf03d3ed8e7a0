//! How many cohorts there should be. `docs/scaling.md` states the rules.
//!
//! Nothing here does I/O or reads a clock, so the operator and `tidecache dev` run the same code.
//!
//! This crate may depend on `api/` and `crds/`. Read `policy.rs` first.

mod action;
mod coordinators;
mod forecast;
mod low_rate;
mod policy;
mod pressure;
mod roll;
mod threshold;
pub mod worth;

pub use action::{Action, Reason};
pub use coordinators::CoordinatorPolicy;
pub use low_rate::LowRate;
pub use policy::Policy;
pub use pressure::{Pressure, is_held_back, is_saturated};
pub use roll::Launched;
pub use threshold::Load;
use tidecache_api::v1::Pool;
use tidecache_crds::{CacheClusterSpec, PoolSpec};

/// One pool's part of the spec.
pub fn spec_of(pool: Pool, spec: &CacheClusterSpec) -> PoolSpec {
    match pool {
        Pool::Keys => spec.key_pool(),
        Pool::Edge => spec.edge_pool(),
    }
}
