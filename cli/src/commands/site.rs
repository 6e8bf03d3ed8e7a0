//! `site`: what the pod of a geo store's site runs.

use std::{io, net::SocketAddr, path::PathBuf};

use anyhow::{Context, ensure};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, api::PostParams};
use tidecache_crds::{CacheClusterSpec, Geo};
use tidecache_frontend::net::{self, Network, SILENCE_TIMEOUT};
use tidecache_site::{Config, Ledger, LedgerFile};

use super::serve::ANY_LOOPBACK_PORT;
use crate::{dev::lifeline, process};

const PLANS_KEY: &str = "plans.json";

#[derive(clap::Args)]
pub struct Args {
    /// spec.geo
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Geo>(text).map(Box::new))]
    geo: Box<Geo>,
    /// Serve only the coordinators of the cluster with this id
    #[arg(long, value_name = "ID")]
    cluster_id: Option<String>,
    /// A folder that outlives it
    #[arg(long, value_name = "DIR")]
    disk: PathBuf,
    /// The ConfigMap in which the planner site records plans; by default, a file on the disk
    #[arg(long, value_name = "NAME")]
    plans_map: Option<String>,
    /// Has ca.crt, tls.crt and tls.key for mutual TLS with other sites
    #[arg(long, value_name = "DIR")]
    peer_tls: Option<PathBuf>,
    /// The same for this cluster's coordinators
    #[arg(long, value_name = "DIR")]
    internal_tls: Option<PathBuf>,
    /// Where it serves the cluster's own calls
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    control: SocketAddr,
    /// Where it serves other sites
    #[arg(long, value_name = "ADDRESS", default_value = ANY_LOOPBACK_PORT)]
    peers: SocketAddr,
    /// Take both listeners from standard input, exit when it closes, and add round trips as delays
    #[arg(long, conflicts_with_all = ["control", "peers"])]
    supervised: bool,
}

/// The ConfigMap's `resourceVersion` gives the compare-and-swap.
struct LedgerMap {
    api: Api<ConfigMap>,
    name: String,
    last: ConfigMap,
}

async fn promptly(call: impl Future<Output = kube::Result<ConfigMap>>) -> io::Result<ConfigMap> {
    tokio::time::timeout(SILENCE_TIMEOUT, call).await?.map_err(io::Error::other)
}

#[tonic::async_trait]
impl Ledger for LedgerMap {
    async fn load(&mut self) -> io::Result<Option<String>> {
        self.last = promptly(self.api.get(&self.name)).await?;
        Ok(self.last.data.as_ref().and_then(|data| data.get(PLANS_KEY).cloned()))
    }

    async fn save(&mut self, text: String) -> io::Result<()> {
        let next =
            ConfigMap { data: Some([(PLANS_KEY.to_owned(), text)].into()), ..self.last.clone() };
        self.last = promptly(self.api.replace(&self.name, &PostParams::default(), &next)).await?;
        Ok(())
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    process::prepare_server("info");
    let stop = process::termination()?;
    let geo = *args.geo;
    let problems = CacheClusterSpec { geo: Some(geo.clone()), ..Default::default() }.problems();
    ensure!(problems.is_empty(), "{}", problems[0]);
    let ledger: Box<dyn Ledger> = match args.plans_map.filter(|_| geo.planner() == geo.site) {
        Some(name) => Box::new(LedgerMap {
            api: Api::default_namespaced(super::serve::kubernetes().await?),
            name,
            last: ConfigMap::default(),
        }),
        None => Box::new(LedgerFile(args.disk.join(PLANS_KEY))),
    };
    let listeners = match args.supervised {
        true => lifeline::listeners()
            .context("the supervisor gave no listeners")
            .inspect(|_| lifeline::follow())?,
        false => [net::bind("control", args.control)?.0, net::bind("other sites", args.peers)?.0],
    };
    let secured = |folder: Option<PathBuf>| {
        folder
            .map_or_else(|| Ok(Network::default()), Network::in_folder)
            .map_err(anyhow::Error::msg)
    };
    let config = Config {
        geo,
        folder: args.disk,
        cluster_id: args.cluster_id,
        network: secured(args.internal_tls)?,
        peer_network: secured(args.peer_tls)?,
        is_local: args.supervised,
    };
    tokio::select! {
        served = tidecache_site::serve(config, listeners, ledger) => Ok(served?),
        () = stop => Ok(()),
    }
}
