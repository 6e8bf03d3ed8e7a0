//! The operator. Each `CacheCluster` has a task of its own, so a broken one stalls no other:
//!
//! ```text
//! observe: the resource, its pods, a coordinator's load report
//!   ─▶ plan (pure): the scaling policy's actions, and the conditions
//!   ─▶ apply: owned objects, cohort pods, events, status
//! ```
//!
//! Everything it creates but claims for disks is owned by the resource, and Kubernetes removes
//! it with the resource.
//!
//! This crate may depend on Kubernetes, `api/`, `crds/`, its scaling policy, and `frontend/` for
//! TLS, and never on the data path. Read `controller/mod.rs` first.

mod apply;
mod controller;
mod coordinators;
mod disks;
mod load;
mod lost_node;
mod objects;
mod observe;
mod secrets;
mod status;

use std::{
    collections::{BTreeSet, HashMap},
    pin::pin,
    time::Duration,
};

use futures::{
    StreamExt,
    future::{BoxFuture, join_all},
};
use kube::{
    Api, Client, Resource,
    core::DeserializeGuard,
    runtime::{WatchStreamExt, watcher},
};
use kube_lease_manager::{LeaseManagerBuilder, LeaseManagerError};
use tidecache_crds::CacheCluster;
use tidecache_frontend::serving;
use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use self::objects::Operator;
pub use self::objects::{Installation, edge_memory_limit_bytes, memory_limit_bytes};

const LEASE_SECONDS: u64 = 15;
const RENEW_SECONDS_BEFORE_EXPIRY: u64 = 8;
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);

struct Managed {
    cluster: watch::Sender<CacheCluster>,
    /// The resource has appeared in the listing that is in progress.
    listed: bool,
    _task: AbortOnDropHandle<()>,
}

/// Manages every `CacheCluster` while it holds this Lease in its own namespace, until `shutdown`.
pub async fn run(
    client: Client,
    operator: Installation,
    lease: &str,
    identity: String,
    shutdown: impl Future<Output = ()>,
) -> Result<(), Box<LeaseManagerError>> {
    run_in(client, operator, Vec::new(), lease, identity, shutdown).await
}

/// As [`run`], for the clusters of these namespaces. With none, it is for those of all.
pub async fn run_in(
    client: Client,
    operator: Installation,
    namespaces: Vec<String>,
    lease: &str,
    identity: String,
    shutdown: impl Future<Output = ()>,
) -> Result<(), Box<LeaseManagerError>> {
    let start =
        |stop| stand_for_election(client, operator, namespaces, lease.to_owned(), identity, stop);
    serving::until(shutdown, start).await
}

/// The future is boxed so that it is compiled in this crate; see [`serving`].
fn stand_for_election(
    client: Client,
    operator: Installation,
    namespaces: Vec<String>,
    lease: String,
    identity: String,
    stop: CancellationToken,
) -> BoxFuture<'static, Result<(), Box<LeaseManagerError>>> {
    Box::pin(async move {
        let lease = LeaseManagerBuilder::new(client.clone(), lease)
            .with_namespace(&operator.namespace)
            .with_identity(identity)
            .with_duration(LEASE_SECONDS)
            .with_grace(RENEW_SECONDS_BEFORE_EXPIRY);
        let (mut is_leader, election) = lease.build().await?.watch().await;
        let lead = async move {
            while is_leader.wait_for(|&leads| leads).await.is_ok() {
                tracing::info!("leading");
                tokio::select! {
                    () = manage_all(&client, &operator, &namespaces) => {}
                    _ = async { is_leader.wait_for(|&leads| !leads).await.is_ok() } => tracing::warn!("no longer leading"),
                }
            }
        };
        tokio::select! {
            () = lead => {}
            () = stop.cancelled() => {}
        }
        let _ = tokio::time::timeout(RELEASE_TIMEOUT, election).await;
        Ok(())
    })
}

async fn manage_all(client: &Client, installation: &Installation, namespaces: &[String]) {
    let operator =
        Operator { installation: installation.clone(), is_given_ids: is_openshift(client).await };
    let listed = BTreeSet::from_iter(namespaces).into_iter();
    let listed = listed.map(|namespace| Api::namespaced(client.clone(), namespace));
    let apis = listed.chain(namespaces.is_empty().then(|| Api::all(client.clone())));
    join_all(Vec::from_iter(apis.map(|api| manage(client.clone(), operator.clone(), api)))).await;
}

async fn is_openshift(client: &Client) -> bool {
    loop {
        match client.list_api_groups().await {
            Ok(all) => return all.groups.iter().any(|group| group.name == "security.openshift.io"),
            Err(error) => tracing::warn!(%error, "cannot list the API groups"),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn manage(client: Client, operator: Operator, api: Api<DeserializeGuard<CacheCluster>>) {
    let mut events = pin!(watcher(api, watcher::Config::default()).default_backoff());
    let mut managed: HashMap<Option<String>, Managed> = HashMap::new();
    while let Some(event) = events.next().await {
        match event {
            Ok(watcher::Event::Init) => managed.values_mut().for_each(|known| known.listed = false),
            Ok(watcher::Event::InitDone) => managed.retain(|_, known| known.listed),
            Ok(watcher::Event::Apply(object) | watcher::Event::InitApply(object))
                if object.meta().deletion_timestamp.is_none()
                    || object.0.as_ref().is_ok_and(disks::is_held) =>
            {
                let cluster = match object.0 {
                    Ok(cluster) => cluster,
                    Err(invalid) => {
                        tracing::error!(
                            name = invalid.metadata.name,
                            error = invalid.error,
                            "cannot read a CacheCluster"
                        );
                        continue;
                    }
                };
                let known = managed.entry(cluster.metadata.uid.clone()).or_insert_with(|| {
                    let (cluster, changes) = watch::channel(cluster.clone());
                    let task =
                        tokio::spawn(controller::run(client.clone(), operator.clone(), changes));
                    Managed { cluster, listed: true, _task: AbortOnDropHandle::new(task) }
                });
                known.listed = true;
                known.cluster.send_replace(cluster);
            }
            Ok(
                watcher::Event::Apply(object)
                | watcher::Event::InitApply(object)
                | watcher::Event::Delete(object),
            ) => {
                managed.remove(&object.meta().uid);
            }
            Err(error) => tracing::warn!(%error, "cannot watch CacheClusters"),
        }
    }
}
