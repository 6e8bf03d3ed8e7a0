//! The roster, from the cluster's cohort pods.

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

use crate::Peer;

/// Returns once the pods have been listed.
pub async fn follow(api: Api<Pod>, cluster: &str, cluster_id: &str) -> watch::Receiver<Vec<Peer>> {
    let roles = Pool::ALL.map(Pool::role).join(",");
    let selector = format!("{}={cluster},{} in ({roles})", labels::CLUSTER, labels::ROLE);
    let (store, writer) = reflector::store();
    let events = watcher(api, watcher::Config::default().labels(&selector))
        .default_backoff()
        .reflect(writer);
    let (sender, mut roster) = watch::channel(Vec::new());
    let cluster_id = cluster_id.to_owned();
    tokio::spawn(async move {
        let mut events = pin!(events);
        while let Some(event) = events.next().await {
            match event {
                Ok(watcher::Event::Init | watcher::Event::InitApply(_)) => {}
                Ok(_) => {
                    let all = store.state();
                    let live = all.iter().filter(|pod| {
                        pods::is_owned_by(&pod.metadata, &cluster_id) && pods::is_live(pod)
                    });
                    sender.send_replace(live.map(|pod| peer(pod)).collect());
                }
                Err(error) => tracing::warn!(%error, "cannot watch the cohort pods"),
            }
        }
    });
    let _ = roster.changed().await;
    roster
}

fn peer(pod: &Pod) -> Peer {
    let is_edge = pod.labels().get(labels::ROLE).is_some_and(|role| role == Pool::Edge.role());
    Peer {
        pool: if is_edge { Pool::Edge } else { Pool::Keys },
        name: pod.name_any(),
        address: pods::running_address(pod).map(|host| SocketAddr::new(host, ports::CONTROL)),
        ready: pods::is_ready(pod),
        draining: pod.annotations().contains_key(labels::DRAIN),
        pid: None,
    }
}
