//! `edge`: what an edge cohort's pod runs.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::Context;
use tidecache_bucket::OriginConfig;
use tidecache_chunks::Policy;
use tidecache_crds::{Bucket, ChunkPolicy, Span, WritePolicy};
use tidecache_edge::{Addresses, BucketConfig, Config, Server, Timing};

use super::serve::{ANY_LOOPBACK_PORT, NodeArgs};
use crate::{dev::lifeline, process};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    node: NodeArgs,
    /// An entry of spec.edge.buckets; repeat it for each
    #[arg(long = "bucket", value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Bucket>(text))]
    buckets: Vec<Bucket>,
    /// Has a folder for each Secret, with a file for each key
    #[arg(long, value_name = "DIR")]
    secrets: PathBuf,
    #[arg(long)]
    keep_idle: Span,
    #[arg(long)]
    repair_every: Span,
    #[arg(long)]
    abandon_after: Span,
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    grpc: SocketAddr,
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    s3: SocketAddr,
}

impl Args {
    fn secret(&self, name: &str) -> Option<PathBuf> {
        (!name.is_empty()).then(|| self.secrets.join(name))
    }

    fn bucket(&self, bucket: &Bucket) -> BucketConfig {
        let erasure = bucket.erasure.unwrap_or_default();
        let origins = bucket.origins.iter().map(|origin| OriginConfig {
            url: origin.url.clone(),
            endpoint: origin.endpoint.clone(),
            region: origin.region.clone(),
            secret: self.secret(&origin.credentials_secret),
        });
        BucketConfig {
            storage: tidecache_bucket::Config {
                name: bucket.name.clone(),
                data: erasure.data as usize,
                parity: erasure.parity as usize,
                origins: origins.collect(),
            },
            policy: match erasure.policy {
                ChunkPolicy::Aca => Policy::Aca,
                ChunkPolicy::Acr => Policy::Acr,
                ChunkPolicy::Lru => Policy::Lru,
                ChunkPolicy::Lfu => Policy::Lfu,
            },
            half_life: erasure.half_life.map(i64::unsigned_abs),
            writes_through: bucket.write_policy == WritePolicy::WriteThrough,
        }
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    process::prepare_server("info,object_store=off");
    let stop = process::termination()?;
    let (network, clients) = args.node.security.open()?;
    let mut server = Server::bind(Config {
        name: args.node.name.clone(),
        cluster_id: args.node.cluster_id.clone(),
        capacity_bytes: args.node.capacity_bytes()?,
        buckets: args.buckets.iter().map(|bucket| args.bucket(bucket)).collect(),
        network,
        clients,
        timing: Timing {
            keep_idle: args.keep_idle.0,
            repair_every: args.repair_every.0,
            abandon_after: args.abandon_after.0,
        },
        addresses: Addresses { control: args.node.control, grpc: args.grpc, s3: args.s3 },
    })
    .await?;
    if args.node.supervised {
        server.add_s3_listener(lifeline::listener().context("the supervisor gave no S3 listener")?);
    }
    args.node.announce(server.control_address())?;
    Ok(server.run(stop).await?)
}
