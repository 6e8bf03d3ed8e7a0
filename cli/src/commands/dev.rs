//! `dev`.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use tidecache_api::{ports, v1::ClusterStatus};
use tidecache_coordinator::Addresses;
use tidecache_crds::{
    Bucket, CacheCluster, CacheClusterSpec, GeoGroup,
    manifest::{self, Secrets},
};
use tokio::sync::watch;

use crate::{
    dev::{
        Cluster, origins,
        scratch::Scratch,
        secrets::{self, Folders},
    },
    input, process,
};

const CHECK_MANIFEST_EVERY: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// A file with a CacheCluster, and any Secrets; without one, every field has its default
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Where to keep the ring, edge cohorts' disks and sites' data; a temporary folder by default
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The address for gRPC; port 0 takes any free port
    #[arg(long, value_name = "ADDRESS", default_value_t = loopback(ports::GRPC), value_parser = parse_address)]
    grpc: SocketAddr,
    /// The address for Redis clients [default: 127.0.0.1:6379, or a free port if that is taken]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    resp: Option<SocketAddr>,
    /// The address for memcached clients [default: 127.0.0.1:11211, or a free port if that is taken]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    memcached: Option<SocketAddr>,
    /// The address for S3 clients [default: 127.0.0.1:9000, or a free port if that is taken]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    s3: Option<SocketAddr>,
    /// The address for NBD clients [default: 127.0.0.1:10809, or a free port if that is taken]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    nbd: Option<SocketAddr>,
    /// The address for the console, /readyz, /api/status and /metrics
    #[arg(long, value_name = "ADDRESS", default_value_t = loopback(ports::ADMIN), value_parser = parse_address)]
    admin: SocketAddr,
    /// Has ca.crt, tls.crt and tls.key for tidecache.internal, for mutual TLS as on Kubernetes
    #[arg(long, value_name = "DIR")]
    internal_tls: Option<PathBuf>,
}

fn loopback(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// A developer's machine often runs a Redis, memcached or S3 server of its own, which is no reason to fail.
fn usual_or_free(port: u16) -> SocketAddr {
    loopback(if std::net::TcpListener::bind(loopback(port)).is_ok() { port } else { 0 })
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse().map(loopback);
    port.or_else(|_| text.parse())
        .map_err(|_| "expected IP:PORT, such as 127.0.0.1:7400, or a port alone".to_owned())
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let secrets_folder = Scratch::new("secrets")?;
    let mut read = None;
    let mut spec = CacheClusterSpec::default();
    let mut name = "dev".to_owned();
    if let Some(path) = &args.file {
        let named = || path.display().to_string();
        let (cluster, secrets) = read.insert(read_manifest(path).with_context(named)?);
        name = cluster.metadata.name.clone().unwrap_or(name);
        spec = prepare(&name, cluster.spec.clone(), secrets.clone(), secrets_folder.path())
            .with_context(named)?;
    }
    let first = spec.clone();
    let security = spec.security.clone();
    process::prepare_server("info");
    let stop = process::termination()?;
    let (spec, specs) = watch::channel(spec);
    let addresses = Addresses {
        grpc: args.grpc,
        resp: args.resp.unwrap_or_else(|| usual_or_free(ports::RESP)),
        memcached: args.memcached.unwrap_or_else(|| usual_or_free(ports::MEMCACHED)),
        admin: args.admin,
        ..Addresses::loopback()
    };
    let edge_addresses = [(args.s3, ports::S3), (args.nbd, ports::NBD)]
        .map(|(given, port)| given.unwrap_or_else(|| usual_or_free(port)));
    let cluster = Cluster::bind(
        &name,
        specs,
        args.state_dir.as_deref(),
        Folders { secrets: secrets_folder.path().into(), internal_tls: args.internal_tls.clone() },
        addresses,
        edge_addresses,
    )?;
    let Addresses { grpc, resp, memcached, admin, .. } = cluster.addresses();
    let [s3, nbd] = cluster.edge_addresses();
    let scheme = |plain, secure| if security.tls_secret.is_empty() { plain } else { secure };
    let listeners = [
        ("gRPC", scheme("http", "https"), grpc),
        ("RESP", scheme("redis", "rediss"), resp),
        ("memcached", scheme("tcp", "tls"), memcached),
        ("S3", scheme("http", "https"), s3),
        ("NBD", scheme("nbd", "nbds"), nbd),
        ("admin", "http", admin),
    ];
    let open = listeners
        .iter()
        .filter(|(name, ..)| *name == "admin" || security.credentials_secret.is_empty());
    for (name, _, address) in open.filter(|(.., address)| !address.ip().is_loopback()) {
        tracing::warn!(
            "{name} on {address} is open to other machines, and asks for no credentials"
        );
    }

    let mut statuses = cluster.status();
    let attend = async {
        if statuses.wait_for(|status| is_ready(status, &first)).await.is_ok() {
            let lines =
                listeners.map(|(name, scheme, address)| format!("{name:10}{scheme}://{address}\n"));
            let _ = process::print(lines.concat() + "ready\n");
        }
        match args.file.as_deref().filter(|path| path.is_file()).zip(read) {
            Some((path, (cluster, secrets))) => {
                follow_manifest(&name, path, (cluster.spec, secrets), secrets_folder.path(), &spec)
                    .await
            }
            None => std::future::pending().await,
        }
    };
    let until_stopped = async {
        tokio::select! {
            () = attend => {}
            () = stop => {}
        }
    };
    cluster.run(|event| tracing::info!("{event}"), until_stopped).await
}

fn is_ready(status: &ClusterStatus, CacheClusterSpec { edge, geo, .. }: &CacheClusterSpec) -> bool {
    let is_planned = |group: &GeoGroup| {
        status.geo.iter().flat_map(|geo| &geo.groups).any(|known| {
            known.prefix == group.prefix && (known.epoch > 0 || !known.problem.is_empty())
        })
    };
    let has_keeper = |bucket: &Bucket| {
        status.keepers.iter().any(|keeper| {
            keeper.bucket == bucket.name && status.reporting(&keeper.cohort).is_some()
        })
    };
    status.ready
        && geo.iter().flat_map(|geo| &geo.groups).all(is_planned)
        && edge
            .buckets
            .iter()
            .all(|bucket| status.edge_ready && (!bucket.is_kept() || has_keeper(bucket)))
}

fn read_manifest(path: &Path) -> anyhow::Result<(CacheCluster, Secrets)> {
    Ok(manifest::parse_with_secrets(&input::read_small(path)?)?)
}

/// The spec to run, once its Secrets are in the folder.
fn prepare(
    name: &str,
    mut spec: CacheClusterSpec,
    given: Secrets,
    folder: &Path,
) -> anyhow::Result<CacheClusterSpec> {
    origins::check_distinct(&spec.edge)?;
    secrets::provide(name, &mut spec, given, folder).map(|()| spec)
}

/// Applies each valid edit. After a wrong one, the cluster stays as it was.
async fn follow_manifest(
    name: &str,
    path: &Path,
    first: (CacheClusterSpec, Secrets),
    secrets_folder: &Path,
    spec: &watch::Sender<CacheClusterSpec>,
) {
    let mut previous = None;
    let mut handled = Ok(first);
    loop {
        tokio::time::sleep(CHECK_MANIFEST_EVERY).await;
        let read = read_manifest(path)
            .map(|(cluster, secrets)| (cluster.spec, secrets))
            .map_err(|error| format!("{error:#}"));
        // Reading the same twice keeps a half-saved file from being applied.
        if previous.replace(read.clone()).as_ref() != Some(&read) || read == handled {
            continue;
        }
        match read.clone().map_err(anyhow::Error::msg).and_then(|(edited, given)| {
            let is_same = edited.security == spec.borrow().security;
            anyhow::ensure!(is_same, "spec.security takes effect only when dev starts");
            prepare(name, edited, given, secrets_folder)
        }) {
            Ok(edited) => {
                tracing::info!("applying the edit to {}", path.display());
                spec.send_replace(edited);
            }
            Err(error) => tracing::error!("ignoring the edit to {}: {error:#}", path.display()),
        }
        handled = read;
    }
}
