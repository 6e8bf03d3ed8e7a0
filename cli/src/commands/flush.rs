//! `flush`.

use tidecache_api::v1::{FlushRequest, objects_client::ObjectsClient};

use crate::endpoint::{Endpoint, failed};

#[derive(clap::Args)]
pub struct Args {
    /// One of spec.edge.buckets
    bucket: String,
    #[command(flatten)]
    endpoint: Endpoint,
}

pub async fn run(Args { bucket, endpoint }: Args) -> anyhow::Result<()> {
    ObjectsClient::new(endpoint.channel().await?)
        .flush(FlushRequest { bucket })
        .await
        .map(drop)
        .map_err(failed)
}
