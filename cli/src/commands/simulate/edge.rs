//! `simulate edge`. A single seed also prints its faults, its requests and the origins' writes.

use tidecache_simulator::edge::{self, Counts, Options, Outcome, Shortcut};

use super::seeds::{Figure, Seeds};
use crate::process;

const PLOTTED: [Figure<Outcome>; 3] = [
    ("Requests", |outcome| outcome.counts.requests),
    ("Writes that origins carried out late", |outcome| outcome.counts.late_writes),
    ("Crashes", |outcome| outcome.counts.crashes),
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
    /// A replaced multipart object loses its chunks with no second look at its key
    RetireUnlocked,
    /// A home commits pieces that a repair pass may have taken for garbage
    NoFloor,
    /// A home takes a commit that the network has held up behind later ones
    NoTickets,
}

pub fn run(Args { seeds, shortcut }: Args) -> anyhow::Result<()> {
    let shortcut = shortcut.map(|shortcut| match shortcut {
        Unsafe::RetireUnlocked => Shortcut::RetireUnlocked,
        Unsafe::NoFloor => Shortcut::NoFloor,
        Unsafe::NoTickets => Shortcut::NoTickets,
    });
    let options = Options { shortcut, is_verbose: seeds.seed.is_some() };
    let outcomes = seeds.run(|seed| edge::run(seed, options));
    let mut counts = Counts::default();
    for outcome in &outcomes {
        process::print(String::from_iter(outcome.log.iter().map(|line| format!("{line}\n"))))?;
        counts += &outcome.counts;
    }
    process::print_json(&counts)?;
    seeds.judge(&outcomes, &PLOTTED, |outcome| outcome.violation.as_ref())
}
