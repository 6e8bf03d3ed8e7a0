//! `simulate`: the product's own policies, with no cluster.

mod chunks;
mod doubling;
mod edge;
mod eviction;
mod faults;
mod geo;
mod layers;
mod scaling;
mod seeds;
mod sharing;
pub mod sizing;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the hit ratio of an eviction policy
    Eviction(eviction::Args),
    /// Print the mean read latency of a chunk policy, with objects of one stripe each
    Chunks(chunks::Args),
    /// Print each tenant's hit probabilities when they share objects, and how evictions ripple
    Sharing(sharing::Args),
    /// Compare the adaptive split between the two block layers with fixed ones
    Layers(layers::Args),
    /// Run coordinators and cohorts under faults, and check every read
    Faults(faults::Args),
    /// Run edge cohorts and their origins under faults, and check every object and all garbage
    Edge(edge::Args),
    /// Run the geo store's sites under faults and moves, and check that it stays linearizable
    Geo(geo::Args),
    /// Compare scaling policies on several workloads
    Scaling(scaling::Args),
    /// Play a trace to a pool that sizes itself by a break-even, and compare its cost with fixed sizes
    Sizing(sizing::Args),
    /// Grow a pool to many cohorts, and print how even they are
    Balance(scaling::BalanceArgs),
    /// Double a full pool, and print how long its moves take beside one pair's
    Doubling(doubling::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Eviction(args) => eviction::run(args),
            Self::Chunks(args) => chunks::run(args),
            Self::Sharing(args) => sharing::run(args),
            Self::Layers(args) => layers::run(args),
            Self::Edge(args) => edge::run(args),
            Self::Geo(args) => geo::run(args),
            Self::Faults(args) => faults::run(args),
            Self::Scaling(args) => scaling::run(args),
            Self::Sizing(args) => sizing::run(args),
            Self::Balance(args) => scaling::balance(args),
            Self::Doubling(args) => doubling::run(args),
        }
    }
}
