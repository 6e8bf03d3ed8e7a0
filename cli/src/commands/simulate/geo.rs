//! `simulate geo`.

use tidecache_simulator::geo::{self, Outcome, Shortcut};

use super::seeds::{Figure, Seeds};
use crate::process;

const PLOTTED: [Figure<Outcome>; 3] = [
    ("Requests", |outcome| outcome.requests as u64),
    ("Requests that failed", |outcome| outcome.failed_requests as u64),
    ("Moves", |outcome| outcome.moves),
];

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    seeds: Seeds,
    /// Put an unsafe shortcut back, to see the run fail
    #[arg(long)]
    shortcut: Option<Unsafe>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Unsafe {
    /// An ABD read skips its write-back whenever its own quorum agrees
    SmallAgreement,
    /// A CAS server gives a chunk without marking its version final
    UnmarkedChunks,
    /// A CAS read finalizes only at the k servers that give it chunks
    PartialFinalize,
}

pub fn run(Args { seeds, shortcut }: Args) -> anyhow::Result<()> {
    let shortcut = shortcut.map(|shortcut| {
        [Shortcut::SmallAgreement, Shortcut::UnmarkedChunks, Shortcut::PartialFinalize]
            [shortcut as usize]
    });
    let outcomes = seeds.run(|seed| geo::run(seed, shortcut));
    let mut total = Outcome::default();
    for outcome in &outcomes {
        total.requests += outcome.requests;
        total.failed_requests += outcome.failed_requests;
        total.moves += outcome.moves;
    }
    process::print_json(&total)?;
    seeds.judge(&outcomes, &PLOTTED, |outcome| outcome.violation.as_ref())
}
