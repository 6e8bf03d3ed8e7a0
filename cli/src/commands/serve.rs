//! `operator`, `coordinator` and `cohort`: what pods run.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, ensure};
use tidecache_crds::{CacheClusterSpec, Size};
use tidecache_store::{EvictionKind, IndexKind};

use crate::{choices, dev::lifeline, process};

pub const ANY_LOOPBACK_PORT: &str = "127.0.0.1:0";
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
    #[command(flatten)]
    node: NodeArgs,
    #[arg(long, value_parser = choices::index)]
    index: IndexKind,
    #[arg(long, value_parser = choices::eviction)]
    eviction: EvictionKind,
    #[command(flatten)]
    clients: ClientAddresses,
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    hop: SocketAddr,
}

/// What a cohort of either pool is given.
#[derive(clap::Args)]
pub struct NodeArgs {
    #[arg(long)]
    pub name: String,
    /// Only coordinators and cohorts with the same id are answered
    #[arg(long)]
    pub cluster_id: String,
    #[arg(long)]
    capacity: Size,
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    pub control: SocketAddr,
    /// Print the control address, and exit when standard input closes
    #[arg(long)]
    pub supervised: bool,
}

impl NodeArgs {
    pub fn capacity_bytes(&self) -> anyhow::Result<u64> {
        let mut spec = CacheClusterSpec::default();
        spec.cohorts.capacity = self.capacity;
        ensure!(spec.problems().is_empty(), "--capacity {}", spec.problems()[0].reason);
        Ok(self.capacity.0)
    }

    /// Tells a supervisor, if there is one, that the cohort is listening.
    pub fn announce(&self, control: SocketAddr) -> anyhow::Result<()> {
        if self.supervised {
            process::print(format!("{control}\n"))?;
            lifeline::follow();
        }
        Ok(())
    }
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
    let stop = process::termination()?;
    let ClientAddresses { grpc, resp, memcached } = args.clients;
    let server = Server::bind(Config {
        name: args.node.name.clone(),
        cluster_id: args.node.cluster_id.clone(),
        capacity_bytes: args.node.capacity_bytes()? as usize,
        index: args.index,
        eviction: args.eviction,
        addresses: Addresses { control: args.node.control, hop: args.hop, grpc, resp, memcached },
    })?;
    args.node.announce(server.control_address())?;
    Ok(server.run(stop).await?)
}
