//! `replay`.

use anyhow::ensure;
use bytes::Bytes;
use serde::Serialize;
use tidecache_api::v1::{GetRequest, PutRequest, cache_client::CacheClient};
use tonic::Status;

use crate::{
    endpoint::{Endpoint, failed},
    process,
    trace::Trace,
    values::{parse_size, value_for},
};
use tidecache_api::access::Connection;

/// After this many failures in a row, the cluster is taken to be down.
const MAX_FAILURES_IN_A_ROW: u32 = 10;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trace: Trace,
    /// The size of each value, in bytes or like 4Ki
    #[arg(long, value_name = "N", default_value = "100", value_parser = parse_size)]
    value_size: usize,
    #[command(flatten)]
    endpoint: Endpoint,
    /// Print the counts as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Counts {
    requests: u64,
    hits: u64,
    misses: u64,
    errors: u64,
    wrong_values: u64,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let keys = args.trace.keys()?;
    let mut cache = args.endpoint.cache().await?;
    let (mut counts, mut last_failure, mut failures_in_a_row) = (Counts::default(), None, 0);
    for key in keys {
        match request(&mut cache, key?.into(), args.value_size, &mut counts).await {
            Ok(()) => failures_in_a_row = 0,
            Err(status) => {
                counts.errors += 1;
                failures_in_a_row += 1;
                last_failure = Some(failed(status));
            }
        }
        if failures_in_a_row == MAX_FAILURES_IN_A_ROW {
            break;
        }
    }

    let Counts { requests, hits, misses, errors, wrong_values } = counts;
    ensure!(requests > 0, "the trace has no keys");
    if args.json {
        process::print_json(&counts)?;
    } else {
        let percent = 100.0 * hits as f64 / requests.max(1) as f64;
        process::print(format!(
            "{requests} requests: {hits} hits ({percent:.1}%), {misses} misses, {errors} errors, {wrong_values} wrong values\n"
        ))?;
    }
    ensure!(
        wrong_values == 0,
        "{wrong_values} values were not those that a replay with this --value-size writes"
    );
    let stopped = if failures_in_a_row == MAX_FAILURES_IN_A_ROW { "stopped early; " } else { "" };
    last_failure.map_or(Ok(()), |error| {
        Err(error.context(format!("{stopped}{errors} requests failed; the last")))
    })
}

async fn request(
    cache: &mut CacheClient<Connection>,
    key: Bytes,
    value_size: usize,
    counts: &mut Counts,
) -> Result<(), Status> {
    counts.requests += 1;
    let value = value_for(&key, value_size);
    let read = cache.get(GetRequest { key: key.clone(), cache_only: true }).await?.into_inner();
    if read.found {
        counts.hits += 1;
        counts.wrong_values += u64::from(read.value != value);
    } else {
        counts.misses += 1;
        cache.put(PutRequest { key, value, ttl_ms: 0 }).await?;
    }
    Ok(())
}
