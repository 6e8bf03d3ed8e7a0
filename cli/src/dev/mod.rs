//! A cluster on one machine: the real coordinator and scaling policy, with a file in place of the
//! ring's ConfigMap and child processes in place of pods.

mod children;
pub mod lifeline;
pub mod origins;
mod scale;
pub mod scratch;
pub mod secrets;
mod sites;
mod tenants;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use tidecache_api::v1::ClusterStatus;
use tidecache_coordinator::{
    Addresses, Election, RingFile, RingStore, Server, Surroundings, serve_http,
};
use tidecache_crds::{CacheClusterSpec, Decision};
use tidecache_frontend::net;
use tokio::{net::TcpListener, sync::watch};

use self::{children::Children, scratch::Scratch, secrets::Folders};

/// How long a cluster that is stopped waits for its dirty data to be flushed.
const FLUSH_PATIENCE: Duration = Duration::from_secs(20);

/// A local cluster that is listening and not yet running.
pub struct Cluster {
    name: String,
    spec: watch::Receiver<CacheClusterSpec>,
    server: Server,
    store: RingFile,
    s3: (TcpListener, SocketAddr),
    nbd: (TcpListener, SocketAddr),
    state_dir: PathBuf,
    folders: Folders,
    scratch: Option<Scratch>,
}

impl Cluster {
    pub fn bind(
        name: &str,
        spec: watch::Receiver<CacheClusterSpec>,
        state_dir: Option<&Path>,
        folders: Folders,
        addresses: Addresses,
        [s3, nbd]: [SocketAddr; 2],
    ) -> anyhow::Result<Self> {
        let scratch = state_dir.is_none().then(|| Scratch::new("state")).transpose()?;
        let folder =
            state_dir.or(scratch.as_ref().map(Scratch::path)).context("no state folder")?;
        let store = RingFile::open(folder)
            .with_context(|| format!("cannot use the state folder {}", folder.display()))?;
        let (network, clients) = folders.flags(&spec.borrow().security).open()?;
        Ok(Self {
            name: name.to_owned(),
            spec,
            server: Server::bind(addresses, network, clients)?,
            store,
            s3: net::bind("S3", s3)?,
            nbd: net::bind("NBD", nbd)?,
            state_dir: folder.to_owned(),
            folders,
            scratch,
        })
    }

    pub fn addresses(&self) -> Addresses {
        self.server.addresses()
    }

    /// The addresses for S3 and NBD.
    pub fn edge_addresses(&self) -> [SocketAddr; 2] {
        [self.s3.1, self.nbd.1]
    }

    pub fn status(&self) -> watch::Receiver<ClusterStatus> {
        self.server.status()
    }

    /// Runs until `shutdown` completes, and returns once every cohort has exited. `tell` hears of
    /// each scaling decision.
    pub async fn run(
        mut self,
        tell: impl Fn(String),
        shutdown: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        let stored = self
            .store
            .load()
            .await
            .context("cannot read ring.json in the state folder; delete it to start afresh")?;
        let mut edge_store = self.store.for_edge();
        let edge = edge_store
            .load()
            .await
            .context("cannot read edge-ring.json in the state folder; delete it to start afresh")?;
        let cluster_id = stored.or(edge).map_or_else(
            || format!("{:032x}", rand::random::<u128>()),
            |ring| ring.cluster_id().to_owned(),
        );
        let s3 = self.s3.0.into_std()?;
        let tenants = tenants::follow(self.spec.clone(), &self.folders.secrets);
        let listeners = [s3.try_clone()?.into(), self.nbd.0.into_std()?.into()];
        let mut children = Children::new(
            &self.name,
            &cluster_id,
            listeners,
            self.state_dir.join(scratch::DISKS),
            self.folders.clone(),
        )?;
        let (_leads, is_leader) = watch::channel(true);
        let status = self.server.status();
        let spec = self.spec.clone();
        let (in_force, coordinators_spec) = watch::channel(spec.borrow().clone());
        let shutdown = flush_after(shutdown, self.spec, in_force, status.clone());
        let (own_site, site) = watch::channel(String::new());
        let site_folder = self.state_dir.join("sites");
        let (decided, decisions) = watch::channel(Vec::new());
        let tell = |text: String| {
            decided.send_modify(|recent| Decision::note(recent, text.clone()));
            tell(text);
        };
        let surroundings = Surroundings {
            name: self.name,
            cluster_id,
            spec: coordinators_spec,
            tenants,
            roster: children.roster(),
            decisions,
            coordinators: watch::channel(1).1,
            election: Election::decided_by(is_leader),
            site,
            store: self.store,
            edge_store,
        };
        let result = tokio::select! {
            served = self.server.run(surroundings, shutdown) => served.map_err(anyhow::Error::from),
            failed = answer_for_no_bucket(s3, spec.clone()) => failed,
            failed = sites::run(spec.clone(), &site_folder, &self.folders, own_site) => failed,
            failed = scale::run(&mut children, spec, status.clone(), tell) => failed,
        };
        let last = status.borrow().clone();
        children.stop().await;
        if last.keepers.is_empty() {
            return result;
        }
        let folder = self.scratch.map_or(self.state_dir, Scratch::keep);
        let cause = result
            .err()
            .unwrap_or_else(|| anyhow::anyhow!(Vec::from_iter(last.waits()).join("; ")));
        Err(cause.context(format!(
            "dirty data may be left; run dev again with --state-dir {}",
            folder.display()
        )))
    }
}

/// Passes edits on to the coordinator until `shutdown`, and then has every keeper resign.
async fn flush_after(
    shutdown: impl Future<Output = ()>,
    mut edits: watch::Receiver<CacheClusterSpec>,
    in_force: watch::Sender<CacheClusterSpec>,
    mut statuses: watch::Receiver<ClusterStatus>,
) {
    let mut shutdown = std::pin::pin!(shutdown);
    loop {
        tokio::select! {
            Ok(()) = edits.changed() => drop(in_force.send_replace(edits.borrow_and_update().clone())),
            () = &mut shutdown => break,
        }
    }
    in_force.send_modify(|spec| spec.edge.stop_keeping());
    let _ =
        tokio::time::timeout(FLUSH_PATIENCE, statuses.wait_for(|status| status.keepers.is_empty()))
            .await;
}

/// While there is no edge cohort to accept them, S3 clients would wait for ever.
async fn answer_for_no_bucket(
    listener: std::net::TcpListener,
    mut specs: watch::Receiver<CacheClusterSpec>,
) -> anyhow::Result<()> {
    let error = tidecache_s3::Code::NoSuchBucket.because("spec.edge.buckets has no bucket");
    let answer = (error.code.status(), [("connection", "close")], error.document());
    loop {
        specs.wait_for(|spec| spec.edge.buckets.is_empty()).await?;
        let routes = axum::Router::new().fallback(answer.clone());
        let socket = TcpListener::from_std(listener.try_clone()?)?;
        tokio::select! {
            () = serve_http(socket, net::Acceptor::default(), routes) => {}
            _ = async { specs.wait_for(|spec| !spec.edge.buckets.is_empty()).await.is_ok() } => {}
        }
    }
}
