//! `validate`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use tidecache_crds::manifest;

use crate::{input, process};

#[derive(clap::Args)]
pub struct Args {
    /// YAML or JSON with CacheClusters, and perhaps other documents; - for standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
}

pub fn run(Args { files }: Args) -> anyhow::Result<()> {
    let mut faults = Vec::new();
    for file in &files {
        let checked = input::read_small(file).and_then(|text| Ok(manifest::parse_all(&text)?));
        match checked.with_context(|| file.display().to_string()) {
            Ok(_) => process::print(format!("{} is valid\n", file.display()))?,
            Err(error) => faults.push(format!("{error:#}")),
        }
    }
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    Ok(())
}
