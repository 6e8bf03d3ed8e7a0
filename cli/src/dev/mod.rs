//! A cluster on one machine: the real coordinator and scaling policy, with a file in place of the
//! ring's ConfigMap and child processes in place of pods.

mod children;

use std::{path::Path, time::Duration};

use anyhow::Context;
use tempfile::TempDir;
use tidecache_api::v1::ClusterStatus;
use tidecache_coordinator::{Addresses, RingFile, RingStore, Server, Surroundings};
use tidecache_crds::CacheClusterSpec;
use tidecache_scaling::{Action, Policy};
use tokio::{sync::watch, time::Instant};

use self::children::Children;

const TICK: Duration = Duration::from_millis(250);

/// A local cluster that is listening and not yet running.
pub struct Cluster {
    name: String,
    spec: watch::Receiver<CacheClusterSpec>,
    server: Server,
    store: RingFile,
    _scratch: Option<TempDir>,
}

impl Cluster {
    pub fn bind(
        name: &str,
        spec: watch::Receiver<CacheClusterSpec>,
        state_dir: Option<&Path>,
        addresses: Addresses,
    ) -> anyhow::Result<Self> {
        let scratch =
            state_dir.is_none().then(|| TempDir::with_prefix("tidecache-")).transpose()?;
        let folder =
            state_dir.or(scratch.as_ref().map(TempDir::path)).context("no state folder")?;
        let store = RingFile::open(folder)
            .with_context(|| format!("cannot use the state folder {}", folder.display()))?;
        Ok(Self {
            name: name.to_owned(),
            spec,
            server: Server::bind(addresses)?,
            store,
            _scratch: scratch,
        })
    }

    pub fn addresses(&self) -> Addresses {
        self.server.addresses()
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
        let cluster_id = stored.map_or_else(
            || format!("{:032x}", rand::random::<u128>()),
            |ring| ring.cluster_id().to_owned(),
        );
        let mut children = Children::new(&self.name, &cluster_id)?;
        let (_leads, is_leader) = watch::channel(true);
        let (status, spec) = (self.server.status(), self.spec.clone());
        let surroundings = Surroundings {
            cluster_id,
            spec: self.spec,
            roster: children.roster(),
            is_leader,
            store: self.store,
        };
        let result = tokio::select! {
            served = self.server.run(surroundings, shutdown) => served.map_err(anyhow::Error::from),
            failed = scale(&mut children, spec, status, tell) => failed,
        };
        children.stop().await;
        result
    }
}

async fn scale(
    children: &mut Children,
    mut specs: watch::Receiver<CacheClusterSpec>,
    mut statuses: watch::Receiver<ClusterStatus>,
    tell: impl Fn(String),
) -> anyhow::Result<()> {
    let (mut policy, started) = (Policy::default(), Instant::now());
    loop {
        let spec = specs.borrow_and_update().clone();
        let launched = children.launched(&spec.cohorts);
        let actions =
            policy.decide(&spec, &launched, Some(&statuses.borrow_and_update()), started.elapsed());
        for action in actions {
            match action {
                Action::Launch(why) => {
                    tell(format!("launched {}: {why}", children.launch(&spec.cohorts)?))
                }
                Action::Drain(name, why) => {
                    children.drain(&name);
                    tell(format!("draining {name}: {why}"));
                }
                Action::Remove(name) => {
                    children.remove(&name);
                    tell(format!("removed {name}"));
                }
            }
        }
        tokio::select! {
            Ok(()) = specs.changed() => {}
            Ok(()) = statuses.changed() => {}
            () = tokio::time::sleep(TICK) => {}
        }
    }
}
