//! `dev`.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use tidecache_api::ports;
use tidecache_coordinator::Addresses;
use tidecache_crds::{CacheCluster, CacheClusterSpec, manifest};
use tokio::sync::watch;

use crate::{dev::Cluster, process};

const CHECK_MANIFEST_EVERY: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// A CacheCluster manifest; without one, every field has its default
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Where to keep the ring; a temporary folder by default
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
    /// The address for /readyz and /api/status
    #[arg(long, value_name = "ADDRESS", default_value_t = loopback(ports::ADMIN), value_parser = parse_address)]
    admin: SocketAddr,
}

fn loopback(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// A developer's machine often runs a Redis or memcached of its own, which is no reason to fail.
fn usual_or_free(port: u16) -> SocketAddr {
    loopback(if std::net::TcpListener::bind(loopback(port)).is_ok() { port } else { 0 })
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse().map(loopback);
    port.or_else(|_| text.parse())
        .map_err(|_| "expected IP:PORT, such as 127.0.0.1:7400, or a port alone".to_owned())
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let CacheCluster { metadata, spec, .. } = match &args.file {
        Some(path) => manifest::read(path).with_context(|| path.display().to_string())?,
        None => CacheCluster::new("dev", CacheClusterSpec::default()),
    };
    process::prepare_server("info");
    let stop = process::termination()?;
    let (spec, specs) = watch::channel(spec);
    let addresses = Addresses {
        grpc: args.grpc,
        resp: args.resp.unwrap_or_else(|| usual_or_free(ports::RESP)),
        memcached: args.memcached.unwrap_or_else(|| usual_or_free(ports::MEMCACHED)),
        admin: args.admin,
    };
    let cluster = Cluster::bind(
        &metadata.name.unwrap_or_default(),
        specs,
        args.state_dir.as_deref(),
        addresses,
    )?;
    let Addresses { grpc, resp, memcached, admin } = cluster.addresses();
    let listeners = [
        ("gRPC", "http", grpc),
        ("RESP", "redis", resp),
        ("memcached", "tcp", memcached),
        ("admin", "http", admin),
    ];
    for (name, _, address) in listeners.iter().filter(|(.., address)| !address.ip().is_loopback()) {
        tracing::warn!(
            "{name} on {address} is open to other machines, and asks for no credentials"
        );
    }

    let mut statuses = cluster.status();
    let attend = async {
        if statuses.wait_for(|status| status.ready).await.is_ok() {
            let lines =
                listeners.map(|(name, scheme, address)| format!("{name:10}{scheme}://{address}\n"));
            let _ = process::print(lines.concat() + "ready\n");
        }
        match args.file.as_deref().filter(|path| path.is_file()) {
            Some(path) => follow_manifest(path, &spec).await,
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

/// Applies each valid edit. After a wrong one, the cluster stays as it was.
async fn follow_manifest(path: &Path, spec: &watch::Sender<CacheClusterSpec>) {
    let (mut previous, mut handled) = (None, Ok(spec.borrow().clone()));
    loop {
        tokio::time::sleep(CHECK_MANIFEST_EVERY).await;
        let read =
            manifest::read(path).map(|cluster| cluster.spec).map_err(|error| error.to_string());
        // Reading the same twice keeps a half-saved file from being applied.
        if previous.replace(read.clone()).as_ref() != Some(&read) || read == handled {
            continue;
        }
        match &read {
            Ok(edited) => {
                tracing::info!("applying the edit to {}", path.display());
                spec.send_replace(edited.clone());
            }
            Err(error) => tracing::error!("ignoring the edit to {}: {error}", path.display()),
        }
        handled = read;
    }
}
