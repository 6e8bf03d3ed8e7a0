//! `validate`.

use std::path::PathBuf;

use anyhow::Context;

use crate::process;

#[derive(clap::Args)]
pub struct Args {
    /// YAML or JSON with one CacheCluster, and perhaps other documents
    file: PathBuf,
}

pub fn run(Args { file }: Args) -> anyhow::Result<()> {
    tidecache_crds::manifest::read(&file).with_context(|| file.display().to_string())?;
    process::print(format!("{} is valid\n", file.display()))
}
