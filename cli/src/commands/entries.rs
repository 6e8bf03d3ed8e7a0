//! `get`, `put` and `delete`.

use std::{
    ffi::OsString,
    io::{IsTerminal, Read},
    os::unix::ffi::OsStringExt,
    process::ExitCode,
};

use anyhow::ensure;
use tidecache_api::{limits::MAX_VALUE_BYTES, v1};
use tidecache_crds::Span;

use crate::{
    endpoint::{Endpoint, failed},
    process,
};

#[derive(clap::Args)]
pub struct KeyArgs {
    /// Any bytes, up to 4 KiB
    key: OsString,
    #[command(flatten)]
    endpoint: Endpoint,
}

#[derive(clap::Args)]
pub struct GetArgs {
    #[command(flatten)]
    target: KeyArgs,
    /// Do not call the read-through service on a miss
    #[arg(long)]
    cache_only: bool,
}

#[derive(clap::Args)]
pub struct PutArgs {
    #[command(flatten)]
    target: KeyArgs,
    /// The value, or - for standard input
    #[arg(allow_negative_numbers = true)]
    value: OsString,
    /// How long to keep it, such as 30s or 1h; 0s is until it is evicted
    #[arg(long, default_value = "0s")]
    ttl: Span,
}

pub async fn get(GetArgs { target, cache_only }: GetArgs) -> anyhow::Result<ExitCode> {
    let request = v1::GetRequest { key: target.key.into_vec().into(), cache_only };
    let response = target.endpoint.cache().await?.get(request).await.map_err(failed)?.into_inner();
    print_value(response.found.then_some(&response.value))
}

pub fn print_value(value: Option<&bytes::Bytes>) -> anyhow::Result<ExitCode> {
    let Some(value) = value else {
        eprintln!("not found");
        return Ok(ExitCode::FAILURE);
    };
    process::print(value)?;
    // A pipe gets the exact bytes.
    if std::io::stdout().is_terminal() {
        process::print("\n")?;
    }
    Ok(ExitCode::SUCCESS)
}

/// An argument, or standard input for `-`.
pub fn value_of(argument: OsString, most_bytes: usize) -> anyhow::Result<Vec<u8>> {
    let mut value = argument.into_vec();
    if value == b"-" {
        value.clear();
        std::io::stdin().take(most_bytes as u64 + 1).read_to_end(&mut value)?;
        ensure!(
            value.len() <= most_bytes,
            "the value is over the limit of {most_bytes} bytes ({:.0})",
            indicatif::BinaryBytes(most_bytes as u64)
        );
    }
    Ok(value)
}

pub async fn put(PutArgs { target, value, ttl }: PutArgs) -> anyhow::Result<()> {
    let request = v1::PutRequest {
        key: target.key.into_vec().into(),
        value: value_of(value, MAX_VALUE_BYTES)?.into(),
        ttl_ms: ttl.0.as_millis() as u64,
    };
    target.endpoint.cache().await?.put(request).await.map_err(failed)?;
    Ok(())
}

pub async fn delete(KeyArgs { key, endpoint }: KeyArgs) -> anyhow::Result<()> {
    endpoint
        .cache()
        .await?
        .delete(v1::DeleteRequest { key: key.into_vec().into() })
        .await
        .map_err(failed)?;
    Ok(())
}
