//! `operator`, `coordinator` and `cohort`: what pods run.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use tidecache_crds::{CacheClusterSpec, Size};
use tidecache_frontend::{Clients, net::Network};
use tidecache_store::{EvictionKind, IndexKind};

use crate::{choices, dev::lifeline, process};

pub const ANY_LOOPBACK_PORT: &str = "127.0.0.1:0";
const RELEASE_LEASE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct OperatorArgs {
    /// The image of coordinators and cohorts
    #[arg(long)]
    image: String,
    /// For the pods that it starts
    #[arg(long, default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    image_pull_policy: String,
    /// The Lease, in its own namespace, whose holder leads
    #[arg(long, value_name = "NAME", default_value = "tidecache-operator")]
    lease: String,
    /// Manage only this namespace's clusters; repeat it for each
    #[arg(long = "namespace", value_name = "NAME")]
    namespaces: Vec<String>,
}

#[derive(clap::Args)]
pub struct CoordinatorArgs {
    /// The CacheCluster's name, in this pod's namespace
    #[arg(long)]
    cluster: String,
    #[command(flatten)]
    clients: ClientAddresses,
    /// Where it serves the console, probes and metrics
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    admin: SocketAddr,
    /// Where it serves the cluster's own calls
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    control: SocketAddr,
    #[command(flatten)]
    security: SecurityArgs,
}

#[derive(clap::Args)]
pub struct CohortArgs {
    #[command(flatten)]
    node: NodeArgs,
    /// spec.cohorts.index
    #[arg(long, value_parser = choices::index)]
    index: IndexKind,
    /// spec.cohorts.eviction
    #[arg(long, value_parser = choices::eviction)]
    eviction: EvictionKind,
    #[command(flatten)]
    clients: ClientAddresses,
    /// Where it takes the commands that coordinators pass on
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    hop: SocketAddr,
}

/// What a cohort of either pool is given.
#[derive(clap::Args)]
pub struct NodeArgs {
    /// Its name in the ring
    #[arg(long)]
    pub name: String,
    /// Only coordinators and cohorts with the same id are answered
    #[arg(long)]
    pub cluster_id: String,
    /// The capacity in its pool's spec
    #[arg(long)]
    capacity: Size,
    /// Where it serves the cluster's own calls
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    pub control: SocketAddr,
    /// Print the control address, and exit when standard input closes
    #[arg(long)]
    pub supervised: bool,
    #[command(flatten)]
    pub security: SecurityArgs,
}

/// Mounted Secrets, which are read again when they change.
#[derive(clap::Args)]
pub struct SecurityArgs {
    /// Has the password that clients must give, and perhaps username and previousPassword
    #[arg(long, value_name = "DIR")]
    pub credentials: Option<PathBuf>,
    /// Has tls.crt and tls.key for the client ports
    #[arg(long, value_name = "DIR")]
    pub tls: Option<PathBuf>,
    /// Has ca.crt, tls.crt and tls.key for mutual TLS between the cluster's parts
    #[arg(long, value_name = "DIR")]
    pub internal_tls: Option<PathBuf>,
}

impl SecurityArgs {
    /// The flags, as another process would be given them.
    pub fn words(&self) -> impl Iterator<Item = &Path> {
        let all = [
            ("--credentials", &self.credentials),
            ("--tls", &self.tls),
            ("--internal-tls", &self.internal_tls),
        ];
        all.into_iter()
            .filter_map(|(flag, folder)| Some([Path::new(flag), folder.as_ref()?]))
            .flatten()
    }

    pub fn open(&self) -> anyhow::Result<(Network, Clients)> {
        let network = self.internal_tls.clone().map(Network::in_folder).transpose();
        let clients = Clients::new(self.credentials.clone(), self.tls.clone());
        network
            .and_then(|network| Ok((network.unwrap_or_default(), clients?)))
            .map_err(anyhow::Error::msg)
    }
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
    /// Where it serves gRPC clients
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    grpc: SocketAddr,
    /// Where it serves Redis clients
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    resp: SocketAddr,
    /// Where it serves memcached clients
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    memcached: SocketAddr,
}

/// Who holds a Lease.
fn identity() -> String {
    std::env::var("POD_NAME").unwrap_or_else(|_| format!("{:016x}", rand::random::<u64>()))
}

pub async fn kubernetes() -> anyhow::Result<kube::Client> {
    kube::Client::try_default().await.context("cannot find a Kubernetes cluster")
}

pub async fn operator(
    OperatorArgs { image, image_pull_policy, lease, namespaces }: OperatorArgs,
) -> anyhow::Result<()> {
    process::prepare_server("info");
    let stop = process::termination()?;
    let client = kubernetes().await?;
    let namespace = client.default_namespace().to_owned();
    let version = client.apiserver_version().await.context("cannot reach the Kubernetes API")?;
    let kubernetes_minor = version.minor.trim_end_matches('+').parse().unwrap_or_default();
    let installation = tidecache_operator::Installation {
        namespace,
        image,
        pull_policy: image_pull_policy,
        kubernetes_minor,
    };
    tidecache_operator::run_in(client, installation, namespaces, &lease, identity(), stop)
        .await
        .context("cannot use the operator's Lease")
}

pub async fn coordinator(
    CoordinatorArgs { cluster, clients, admin, control, security }: CoordinatorArgs,
) -> anyhow::Result<()> {
    use tidecache_coordinator::{Addresses, Server, kubernetes::join};
    process::prepare_server("info");
    let (surroundings, lease_released) = join(kubernetes().await?, &cluster, identity()).await?;
    let ClientAddresses { grpc, resp, memcached } = clients;
    let (network, clients) = security.open()?;
    Server::bind(Addresses { grpc, resp, memcached, admin, control }, network, clients)?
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
    let (network, clients) = args.node.security.open()?;
    let server = Server::bind(Config {
        network,
        clients,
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
