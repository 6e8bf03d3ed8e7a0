//! `repair`.

use anyhow::ensure;
use tidecache_api::v1::{RepairRequest, RepairResponse, objects_client::ObjectsClient};

use crate::{
    endpoint::{Endpoint, failed},
    process,
};

#[derive(clap::Args)]
pub struct Args {
    /// One of spec.edge.buckets
    bucket: String,
    /// Trust the origins' listings instead of reading every chunk; this misses corruption
    #[arg(long)]
    quick: bool,
    #[command(flatten)]
    endpoint: Endpoint,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(Args { bucket, quick, endpoint, json }: Args) -> anyhow::Result<()> {
    let outcome = ObjectsClient::new(endpoint.channel().await?)
        .repair(RepairRequest { bucket, quick })
        .await
        .map_err(failed)?
        .into_inner();
    let RepairResponse {
        objects,
        rebuilt_chunks,
        copied_manifests,
        removed_pieces,
        aborted_uploads,
        problems,
        unreadable_objects,
        has_more_problems,
    } = &outcome;
    if json {
        process::print_json(&outcome)?;
    } else {
        process::print(format!(
            "checked {objects} objects: rebuilt {rebuilt_chunks} chunks, copied {copied_manifests} manifests, \
             removed {removed_pieces} stray pieces, aborted {aborted_uploads} uploads\n"
        ))?;
    }
    ensure!(
        problems.is_empty(),
        "not everything could be put right, and {unreadable_objects} objects cannot be read:\n  {}{}",
        problems.join("\n  "),
        if *has_more_problems { "\n  and more" } else { "" }
    );
    Ok(())
}
