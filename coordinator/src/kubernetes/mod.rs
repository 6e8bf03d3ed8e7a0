//! A coordinator's [`Surroundings`] in Kubernetes: the `CacheCluster`, its cohort pods, its tenants'
//! Secrets, a Lease, and a ConfigMap for each ring. The operator creates the Lease and the ConfigMaps.

mod lease;
mod ring_map;
mod roster;
mod tenants;

use futures::StreamExt;
use kube::{Api, Client, ResourceExt, runtime::WatchStreamExt};
use tidecache_api::{names, ports, v1::Pool};
use tidecache_crds::{CacheCluster, CacheClusterSpec, Decision, reading};
use tokio::{sync::watch, task::JoinHandle};

pub use self::ring_map::RingMap;
use crate::Surroundings;

/// Why a coordinator cannot start.
#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error("cannot read the CacheCluster")]
    Cluster(#[from] Box<kube::Error>),
}

/// Starts watching the named cluster in the client's namespace. The task that is returned ends
/// once the surroundings have been dropped and the Lease released.
pub async fn join(
    client: Client,
    name: &str,
    identity: String,
) -> Result<(Surroundings<RingMap>, JoinHandle<()>), JoinError> {
    let clusters = Api::<CacheCluster>::default_namespaced(client.clone());
    let cluster =
        reading::get_cluster(clusters.clone(), name.to_owned()).await.map_err(Box::new)?;
    let cluster_id = cluster.uid().unwrap_or_default();
    let (election, released) =
        lease::elect(client.clone(), names::ring(name, Pool::Keys), identity.clone());

    let (decision_sender, decisions) = watch::channel(decisions_of(&cluster));
    let (spec_sender, spec) = watch::channel(spec_in_force(&cluster));
    let (edit_sender, edits) = watch::channel(cluster);
    tokio::spawn(follow_spec(clusters, name.to_owned(), spec_sender, decision_sender, edit_sender));
    let tenants = tenants::follow(Api::default_namespaced(client.clone()), edits).await;
    let (roster, coordinators) =
        roster::follow(Api::default_namespaced(client.clone()), name, &cluster_id, identity).await;
    let [store, edge_store] = Pool::ALL.map(|pool| {
        RingMap::new(Api::default_namespaced(client.clone()), names::ring(name, pool), &cluster_id)
    });
    Ok((
        Surroundings {
            name: name.to_owned(),
            cluster_id,
            spec,
            tenants,
            roster,
            decisions,
            coordinators,
            election,
            site: watch::channel(format!("{}:{}", names::site(name), ports::CONTROL)).1,
            store,
            edge_store,
        },
        released,
    ))
}

/// The operator's finalizer holds a deleted cluster until its keepers have resigned.
fn spec_in_force(cluster: &CacheCluster) -> CacheClusterSpec {
    let mut spec = cluster.spec.clone();
    if cluster.metadata.deletion_timestamp.is_some() {
        spec.edge.stop_keeping();
    }
    spec
}

fn decisions_of(cluster: &CacheCluster) -> Vec<Decision> {
    cluster.status.iter().flat_map(|status| status.decisions.clone()).collect()
}

async fn follow_spec(
    clusters: Api<CacheCluster>,
    name: String,
    spec: watch::Sender<CacheClusterSpec>,
    decisions: watch::Sender<Vec<Decision>>,
    edits: watch::Sender<CacheCluster>,
) {
    let mut changes = reading::watch_cluster(clusters, &name).applied_objects();
    while let Some(change) = changes.next().await {
        match change {
            Ok(cluster) => {
                spec.send_if_modified(|last| {
                    std::mem::replace(last, spec_in_force(&cluster)) != *last
                });
                decisions.send_if_modified(|last| {
                    std::mem::replace(last, decisions_of(&cluster)) != *last
                });
                edits.send_if_modified(|last| {
                    std::mem::replace(last, cluster).metadata.generation != last.metadata.generation
                });
            }
            Err(error) => tracing::warn!(%error, "cannot watch the CacheCluster"),
        }
    }
}
