//! The `tidecache` binary.
//!
//! This crate wires the other crates together, may depend on any of them, and has no algorithm of
//! its own. Read `args.rs` first.

mod args;
mod choices;
mod commands;
mod dev;
mod endpoint;
mod input;
mod parallel;
mod plot;
mod process;
#[cfg(test)]
mod reference;
mod telemetry;
mod trace;
mod values;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let command = args::Args::parse().command;
    process::run(command.run())
}
