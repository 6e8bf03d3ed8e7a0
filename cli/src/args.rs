//! The command line.

use std::{path::PathBuf, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::commands::{
    advise, bench, demo, dev, edge, entries, flush, geo, import, load, plan, repair, replay, serve,
    simulate, site, status, validate, volume,
};

/// A cache for Kubernetes that sizes itself.
#[derive(Parser)]
#[command(name = "tidecache", version)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Start a local cluster, raise and drop its load, and watch it scale
    Demo,
    /// Run a spec file on this machine, and follow edits to it
    Dev(dev::Args),
    /// Check spec files, with no cluster
    Validate(validate::Args),
    /// Draw a trace's hit ratio against memory, and print a spec file to start from
    Advise(advise::Args),
    /// Print a key's value; exits with 1 if there is none
    Get(entries::GetArgs),
    /// Store a value
    Put(entries::PutArgs),
    /// Delete a key
    Delete(entries::KeyArgs),
    /// Copy a running Redis or Redis Cluster, with types and TTLs
    Import(import::Args),
    /// Show the cohorts, the tenants and the last scaling decisions
    Status(status::Args),
    /// Rebuild a bucket's missing and corrupt chunks, and remove its garbage
    Repair(repair::Args),
    /// Wait until the origin has all that has been written to a bucket and its volumes
    Flush(flush::Args),
    /// Make, clone, change and remove block volumes
    Volume(volume::Args),
    /// Read and write the linearizable store across sites
    Geo(geo::Args),
    /// Find the cheapest placement of a geo store that meets latency goals
    Plan(plan::Args),
    /// Read each key of a trace in order, and write it on a miss
    Replay(replay::Args),
    /// Send load at a set rate, and check every value
    Load(load::Args),
    /// Measure a server, or one algorithm alone
    #[command(subcommand)]
    Bench(bench::Command),
    /// Run the product's own logic, with no cluster
    #[command(subcommand)]
    Simulate(simulate::Command),
    /// Print the CustomResourceDefinition
    Crd,
    /// Print a script that completes these commands in a shell
    Completions {
        /// The shell that will run it
        shell: Shell,
    },
    /// Run the Kubernetes operator
    Operator(serve::OperatorArgs),
    /// Run a coordinator; the operator starts these
    Coordinator(serve::CoordinatorArgs),
    /// Run a cohort; the operator or `dev` starts these
    Cohort(serve::CohortArgs),
    /// Run an edge cohort; the operator or `dev` starts these
    Edge(edge::Args),
    /// Run a geo store's site; the operator or `dev` starts these
    Site(site::Args),
    /// Remove a temporary folder once standard input closes; `dev` starts these
    #[command(hide = true)]
    Janitor { folder: PathBuf },
}

impl Command {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Get(args) => return entries::get(args).await,
            Self::Geo(args) => return geo::run(args).await,
            Self::Advise(args) => advise::run(args),
            Self::Plan(args) => plan::run(args),
            Self::Site(args) => site::run(args).await,
            Self::Janitor { folder } => crate::dev::scratch::clean_up_after_parent(&folder),
            Self::Demo => demo::run().await,
            Self::Dev(args) => dev::run(args).await,
            Self::Put(args) => entries::put(args).await,
            Self::Delete(args) => entries::delete(args).await,
            Self::Import(args) => import::run(args).await,
            Self::Status(args) => status::run(args).await,
            Self::Repair(args) => repair::run(args).await,
            Self::Flush(args) => flush::run(args).await,
            Self::Volume(args) => volume::run(args).await,
            Self::Edge(args) => edge::run(args).await,
            Self::Replay(args) => replay::run(args).await,
            Self::Load(args) => load::run(args).await,
            Self::Bench(command) => command.run().await,
            Self::Simulate(command) => command.run(),
            Self::Crd => crate::process::print(tidecache_crds::definition_yaml()),
            Self::Validate(args) => validate::run(args),
            Self::Completions { shell } => crate::process::print(completions(shell)),
            Self::Operator(args) => serve::operator(args).await,
            Self::Coordinator(args) => serve::coordinator(args).await,
            Self::Cohort(args) => serve::cohort(args).await,
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

fn completions(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Args::command(), "tidecache", &mut script);
    script
}
