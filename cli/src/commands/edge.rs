//! `edge`: what an edge cohort's pod runs.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::Context;
use tidecache_api::v1;
use tidecache_bucket::OriginConfig;
use tidecache_chunks::Policy;
use tidecache_crds::{Bucket, ChunkPolicy, Size, Span, WritePolicy};
use tidecache_edge::{
    Addresses, BucketConfig, Config, DiskConfig, Server, Storage, Striping, Timing, WriteBackConfig,
};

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
    /// A folder that outlives it, for cached blocks and dirty data
    #[arg(long, value_name = "DIR")]
    disk: Option<PathBuf>,
    /// How much of it may be used; without this, no block is cached there
    #[arg(long, requires = "disk")]
    disk_size: Option<Size>,
    /// spec.edge.keepIdle
    #[arg(long)]
    keep_idle: Span,
    /// spec.edge.repairEvery
    #[arg(long)]
    repair_every: Span,
    /// spec.edge.abandonAfter
    #[arg(long)]
    abandon_after: Span,
    /// Where it serves gRPC clients
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    grpc: SocketAddr,
    /// Where it serves S3 clients
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    s3: SocketAddr,
    /// Where it serves NBD clients
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    nbd: SocketAddr,
}

impl Args {
    fn secret(&self, name: &str) -> Option<PathBuf> {
        (!name.is_empty()).then(|| self.secrets.join(name))
    }

    fn disk(&self) -> Option<DiskConfig> {
        // The file system needs some of it.
        let usable_bytes = self.disk_size.map_or(0, |size| size.0 / 20 * 19);
        let cache_bytes =
            self.buckets.iter().map(Bucket::dirty_bytes).fold(usable_bytes, u64::saturating_sub);
        self.disk.clone().map(|folder| DiskConfig { folder, cache_bytes })
    }

    fn bucket(&self, bucket: &Bucket) -> BucketConfig {
        let keeping = WriteBackConfig {
            max_dirty_bytes: bucket.max_dirty_bytes(),
            flush_after: bucket.write_back.unwrap_or_default().flush_after.0,
            volume_cache_bytes: bucket.volumes.map(|volumes| volumes.cache.0),
        };
        BucketConfig {
            name: bucket.name.clone(),
            storage: self.storage(bucket),
            write_policy: match bucket.write_policy {
                WritePolicy::WriteThrough => v1::WritePolicy::Through,
                WritePolicy::WriteAround => v1::WritePolicy::Around,
                WritePolicy::WriteBack => v1::WritePolicy::Back,
            },
            keeping: bucket.is_kept().then_some(keeping),
        }
    }

    fn storage(&self, bucket: &Bucket) -> Storage {
        let erasure = bucket.erasure.unwrap_or_default();
        let mut origins = bucket.origins.iter().map(|origin| OriginConfig {
            url: origin.url.clone(),
            endpoint: origin.endpoint.clone(),
            region: origin.region.clone(),
            secret: self.secret(&origin.credentials_secret),
        });
        if bucket.is_plain()
            && let Some(OriginConfig { url, endpoint, region, secret }) = origins.next()
        {
            let revalidate_after = bucket.revalidate_after.map(|span| span.0).unwrap_or_default();
            return Storage::Plain {
                origin: tidecache_upstream::Config { url, endpoint, region, secret },
                revalidate_after,
            };
        }
        Storage::Striped(Striping {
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
        })
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    process::prepare_server("info");
    let stop = process::termination()?;
    let (network, clients) = args.node.security.open()?;
    let mut server = Server::bind(Config {
        name: args.node.name.clone(),
        cluster_id: args.node.cluster_id.clone(),
        capacity_bytes: args.node.capacity_bytes()?,
        buckets: args.buckets.iter().map(|bucket| args.bucket(bucket)).collect(),
        disk: args.disk(),
        network,
        clients,
        timing: Timing {
            keep_idle: args.keep_idle.0,
            repair_every: args.repair_every.0,
            abandon_after: args.abandon_after.0,
        },
        addresses: Addresses {
            control: args.node.control,
            grpc: args.grpc,
            s3: args.s3,
            nbd: args.nbd,
        },
    })
    .await?;
    if args.node.supervised {
        let [s3, nbd] = lifeline::listeners().context("the supervisor gave no listeners")?;
        server.add_listeners(s3, nbd);
    }
    args.node.announce(server.control_address())?;
    Ok(server.run(stop).await?)
}
