//! The roster, from the cluster's pods.

use std::{net::SocketAddr, pin::pin};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api, ResourceExt,
    runtime::{WatchStreamExt, reflector, watcher},
};
use tidecache_api::{labels, ports, v1::Pool};
use tidecache_crds::pods;
use tokio::sync::watch;

use crate::{Peer, view::Site};

/// The cohorts, and how many coordinators are ready. Returns once the pods have been listed.
pub async fn follow(
    api: Api<Pod>,
    cluster: &str,
    cluster_id: &str,
    own_name: String,
) -> (watch::Receiver<Vec<Peer>>, watch::Receiver<usize>) {
    let selector = format!("{}={cluster}", labels::CLUSTER);
    let (store, writer) = reflector::store();
    let events = tidecache_crds::reading::watch_pods(api, &selector).reflect(writer);
    let (sender, mut roster) = watch::channel(Vec::new());
    let (ready, coordinators) = watch::channel(0);
    let cluster_id = cluster_id.to_owned();
    tokio::spawn(async move {
        let mut events = pin!(events);
        while let Some(event) = events.next().await {
            match event {
                Ok(watcher::Event::Init | watcher::Event::InitApply(_)) => {}
                Ok(_) => {
                    let all = store.state();
                    let live = || all.iter().filter(|pod| pods::is_live(pod));
                    let routing = live()
                        .filter(|pod| has_role(pod, labels::COORDINATOR) && pods::is_ready(pod));
                    ready.send_replace(routing.count());
                    let owned = live().filter(|pod| pods::is_owned_by(&pod.metadata, &cluster_id));
                    let coordinators = || live().filter(|pod| has_role(pod, labels::COORDINATOR));
                    let own = all.iter().find(|pod| pod.name_any() == own_name);
                    let shared_node = own.and_then(|pod| pods::node(pod)).filter(|&node| {
                        coordinators().filter_map(|pod| pods::node(pod)).any(|it| it != node)
                    });
                    sender.send_replace(owned.map(|pod| peer(pod, shared_node)).collect());
                }
                Err(error) => tracing::warn!(%error, "cannot watch the cohort pods"),
            }
        }
    });
    let _ = roster.changed().await;
    (roster, coordinators)
}

fn has_role(pod: &Pod, role: &str) -> bool {
    pod.labels().get(labels::ROLE).is_some_and(|label| label == role)
}

/// `own_node` is this coordinator's, if another node has one too.
fn peer(pod: &Pod, own_node: Option<&str>) -> Peer {
    let pool = if has_role(pod, Pool::Edge.role()) { Pool::Edge } else { Pool::Keys };
    Peer {
        pool,
        is_no_witness: pool == Pool::Keys && own_node.is_some() && pods::node(pod) == own_node,
        name: pod.name_any(),
        address: pods::running_address(pod).map(|host| SocketAddr::new(host, ports::CONTROL)),
        ready: pods::is_ready(pod),
        draining: pod.annotations().contains_key(labels::DRAIN),
        pid: None,
        site: Site {
            zone: pod.labels().get(labels::ZONE).cloned().unwrap_or_default(),
            node: pods::node(pod).unwrap_or_default().to_owned(),
        },
    }
}
