//! `operator`, `coordinator` and `cohort`: what pods run.

use std::{io::Read, net::SocketAddr, time::Duration};

use anyhow::{Context, ensure};
use tidecache_crds::{CacheClusterSpec, Size};
use tidecache_store::{EvictionKind, IndexKind};

use crate::{choices, process};

const ANY_LOOPBACK_PORT: &str = "127.0.0.1:0";
const RELEASE_LEASE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct OperatorArgs {
    /// The image of coordinators and cohorts
    #[arg(long)]
    image: String,
    #[arg(long, default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    image_pull_policy: String,
}

#[derive(clap::Args)]
pub struct CoordinatorArgs {
    /// The CacheCluster's name, in this pod's namespace
    #[arg(long)]
    cluster: String,
    #[command(flatten)]
    clients: ClientAddresses,
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    admin: SocketAddr,
}

#[derive(clap::Args)]
pub struct CohortArgs {
    #[arg(long)]
    name: String,
    /// Only coordinators and cohorts with the same id are answered
    #[arg(long)]
    cluster_id: String,
    #[arg(long)]
    capacity: Size,
    #[arg(long, value_parser = choices::index)]
    index: IndexKind,
    #[arg(long, value_parser = choices::eviction)]
    eviction: EvictionKind,
    #[command(flatten)]
    clients: ClientAddresses,
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    control: SocketAddr,
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    hop: SocketAddr,
    /// Print the control address, and exit when standard input closes
    #[arg(long)]
    supervised: bool,
}

/// Where clients connect.
#[derive(clap::Args)]
struct ClientAddresses {
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    grpc: SocketAddr,
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    resp: SocketAddr,
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    memcached: SocketAddr,
}

async fn kubernetes() -> anyhow::Result<kube::Client> {
    kube::Client::try_default().await.context("cannot find a Kubernetes cluster")
}

pub async fn operator(
    OperatorArgs { image, image_pull_policy }: OperatorArgs,
) -> anyhow::Result<()> {
    process::prepare_server("info");
    let (stop, client) = (process::termination()?, kubernetes().await?);
    tokio::select! {
        () = tidecache_operator::run(client, tidecache_operator::Image { reference: image, pull_policy: image_pull_policy }) => {}
        () = stop => {}
    }
    Ok(())
}

pub async fn coordinator(
    CoordinatorArgs { cluster, clients, admin }: CoordinatorArgs,
) -> anyhow::Result<()> {
    use tidecache_coordinator::{Addresses, Server, kubernetes::join};
    process::prepare_server("info");
    let (surroundings, lease_released) = join(kubernetes().await?, &cluster).await?;
    let ClientAddresses { grpc, resp, memcached } = clients;
    Server::bind(Addresses { grpc, resp, memcached, admin })?
        .run(surroundings, process::termination()?)
        .await?;
    let _ = tokio::time::timeout(RELEASE_LEASE_TIMEOUT, lease_released).await;
    Ok(())
}

pub async fn cohort(args: CohortArgs) -> anyhow::Result<()> {
    use tidecache_cohort::{Addresses, Config, Server};
    process::prepare_server("info");
    let mut spec = CacheClusterSpec::default();
    spec.cohorts.capacity = args.capacity;
    ensure!(spec.problems().is_empty(), "--capacity {}", spec.problems()[0].reason);
    let stop = process::termination()?;
    let ClientAddresses { grpc, resp, memcached } = args.clients;
    let server = Server::bind(Config {
        name: args.name,
        cluster_id: args.cluster_id,
        capacity_bytes: args.capacity.0 as usize,
        index: args.index,
        eviction: args.eviction,
        addresses: Addresses { control: args.control, hop: args.hop, grpc, resp, memcached },
    })?;
    if args.supervised {
        process::print(format!("{}\n", server.control_address()))?;
        // The kernel closes the pipe however the parent ends, `kill -9` included.
        std::thread::spawn(|| {
            let _ = std::io::stdin().read_to_end(&mut Vec::new());
            std::process::exit(0);
        });
    }
    Ok(server.run(stop).await?)
}
