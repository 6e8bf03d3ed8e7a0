//! `simulate`: the product's own policies, run on a trace.

mod chunks;
mod eviction;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the hit ratio of an eviction policy, with entries of equal size
    Eviction(eviction::Args),
    /// Print the mean read latency of a chunk policy, with objects of one stripe each
    Chunks(chunks::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Eviction(args) => eviction::run(args),
            Self::Chunks(args) => chunks::run(args),
        }
    }
}
