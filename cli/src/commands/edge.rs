//! `edge`: what an edge cohort's pod runs.

use std::{
    env,
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::Context;
use tidecache_api::v1;
use tidecache_bucket::OriginConfig;
use tidecache_chunks::Policy;
use tidecache_crds::{Bucket, ChunkPolicy, Origin, Size, Span, WebIdentity, WritePolicy};
use tidecache_edge::{
    Access, Addresses, BucketConfig, BucketOptions, Config, DiskConfig, Identity, Options, Server,
    Storage, Striping, Timing, WriteBackConfig,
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
    /// An entry of spec.edge.domains; repeat it for each
    #[arg(long = "domain", value_name = "NAME")]
    domains: Vec<String>,
    /// The buckets' creation date, in seconds since 1970; by default, now
    #[arg(long, value_name = "SECONDS", env = "TIDECACHE_CREATED_AT")]
    created_at: Option<u32>,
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

    fn options(&self) -> Options {
        let mut options = Options::default();
        options.domains = self.domains.clone();
        options.created_at = self.created_at.map(|it| UNIX_EPOCH + Duration::from_secs(it.into()));
        for bucket in &self.buckets {
            let mut own = BucketOptions::default();
            own.access = bucket.origins.iter().map(|origin| self.access(origin)).collect();
            own.cors_origins = bucket.cors_origins.clone();
            own.serve_stale_for = bucket.serve_stale_for.map(|span| span.0).unwrap_or_default();
            options.buckets.insert(bucket.name.clone(), own);
        }
        options
    }

    fn access(&self, origin: &Origin) -> Access {
        let container = || Identity::Container {
            url: env::var("AWS_CONTAINER_CREDENTIALS_FULL_URI").unwrap_or_default(),
            token_file: env::var_os("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE").map(PathBuf::from),
        };
        let web = origin.web_identity.as_ref().map(|it| self.web_identity(it));
        let mut access = Access::default();
        access.identity = web.or_else(|| origin.container_credentials.then(container));
        access.ca_file = self.secret(&origin.ca_secret).map(|folder| folder.join("ca.crt"));
        access.proxy = Some(origin.proxy.clone()).filter(|proxy| !proxy.is_empty());
        access.is_virtual_hosted = origin.virtual_hosted;
        access
    }

    /// A pod has a projected token. Under `dev`, the environment names the file.
    fn web_identity(&self, identity: &WebIdentity) -> Identity {
        let projected = self.secrets.join(WebIdentity::FOLDER).join(identity.file_name());
        let named = env::var_os("AWS_WEB_IDENTITY_TOKEN_FILE").filter(|_| !projected.exists());
        Identity::Web {
            role_arn: identity.role_arn.clone(),
            token_file: named.map_or(projected, PathBuf::from),
            sts_endpoint: identity.sts_endpoint.clone(),
        }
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
    let config = Config {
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
    };
    let mut server = Server::bind_with(config, args.options()).await?;
    if args.node.supervised {
        let [s3, nbd] = lifeline::listeners().context("the supervisor gave no listeners")?;
        server.add_listeners(s3, nbd);
    }
    args.node.announce(server.control_address())?;
    Ok(server.run(stop).await?)
}
