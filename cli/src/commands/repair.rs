//! `repair`.

use anyhow::ensure;
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use tidecache_api::v1::{RepairRequest, RepairResponse, objects_client::ObjectsClient};

use crate::{
    endpoint::{Endpoint, failed},
    process,
};

#[derive(clap::Args)]
#[command(
    after_help = "If the spec has edge.credentialsSecret, give its key pair in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, with --sign-in."
)]
pub struct Args {
    /// One of spec.edge.buckets
    bucket: String,
    /// Trust the origins' listings instead of reading every chunk; this misses corruption
    #[arg(long)]
    quick: bool,
    /// Send the key pair in the environment
    #[arg(long)]
    sign_in: bool,
    #[command(flatten)]
    endpoint: Endpoint,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(Args { bucket, quick, sign_in, endpoint, json }: Args) -> anyhow::Result<()> {
    let mut request = tonic::Request::new(RepairRequest { bucket, quick });
    if sign_in {
        let read =
            |name| std::env::var(name).map_err(|_| anyhow::anyhow!("--sign-in needs {name}"));
        let pair = format!("{}:{}", read("AWS_ACCESS_KEY_ID")?, read("AWS_SECRET_ACCESS_KEY")?);
        request
            .metadata_mut()
            .insert("authorization", format!("Basic {}", BASE64.encode(pair)).parse()?);
    }
    let outcome = ObjectsClient::new(endpoint.channel().await?)
        .repair(request)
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
    } = &outcome;
    if json {
        process::print_json(&outcome)?;
    } else {
        process::print(format!(
            "checked {objects} objects: rebuilt {rebuilt_chunks} chunks, copied {copied_manifests} manifests, \
             removed {removed_pieces} stray pieces, aborted {aborted_uploads} uploads\n"
        ))?;
    }
    ensure!(problems.is_empty(), "not everything could be put right:\n  {}", problems.join("\n  "));
    Ok(())
}
