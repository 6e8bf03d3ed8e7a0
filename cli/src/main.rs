//! The `tidecache` binary.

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
