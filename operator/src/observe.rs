//! What the operator knows of one cluster: its pods, and a coordinator's load report.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use k8s_openapi::api::core::v1::Pod;
use kube::{ResourceExt, runtime::watcher::Event};
use tidecache_api::{
    labels, ports,
    v1::{ClusterStatus, Pool, StatusRequest, cluster_client::ClusterClient},
};
use tidecache_crds::pods;
use tidecache_frontend::net::Network;
use tidecache_scaling::Launched;
use tokio::sync::watch;

use crate::objects::{Role, TEMPLATE_ANNOTATION};

const REDIAL_AFTER: Duration = Duration::from_millis(250);

/// The pods that carry the cluster's label. The operator's own writes show here at once, so it
/// never acts twice because the watch lags.
#[derive(Default)]
pub struct Pods {
    known: Option<BTreeMap<String, Pod>>,
    listing: BTreeMap<String, Pod>,
}

impl Pods {
    pub fn handle(&mut self, event: Event<Pod>) {
        match event {
            Event::Init => self.listing.clear(),
            Event::InitApply(pod) => drop(self.listing.insert(pod.name_any(), pod)),
            Event::InitDone => self.known = Some(std::mem::take(&mut self.listing)),
            Event::Apply(pod) => self.update(pod),
            Event::Delete(pod) => {
                drop(self.known.as_mut().and_then(|known| known.remove(&pod.name_any())))
            }
        }
    }

    /// Keeps the pod, unless a later version of it is known.
    pub fn update(&mut self, pod: Pod) {
        let version = |pod: &Pod| pod.resource_version()?.parse::<u128>().ok();
        if let Some(known) = &mut self.known
            && known.get(&pod.name_any()).is_none_or(|old| version(old) <= version(&pod))
        {
            known.insert(pod.name_any(), pod);
        }
    }

    pub fn is_listed(&self) -> bool {
        self.known.is_some()
    }

    pub fn get(&self, name: &str) -> Option<&Pod> {
        self.known.as_ref()?.get(name)
    }

    pub fn all(&self) -> impl Iterator<Item = &Pod> {
        self.known.iter().flat_map(BTreeMap::values)
    }

    fn with_role(&self, role: Role) -> impl Iterator<Item = &Pod> {
        self.all().filter(move |pod| {
            pod.labels().get(labels::ROLE).is_some_and(|label| label == role.name())
        })
    }

    pub fn coordinators(&self) -> impl Iterator<Item = &Pod> {
        self.with_role(Role::Coordinator).filter(|pod| pods::is_live(pod))
    }

    /// One pool's pods of the cluster with this UID, live or not.
    pub fn cohorts<'a>(&'a self, uid: &'a str, pool: Pool) -> impl Iterator<Item = &'a Pod> {
        self.with_role(Role::Cohort(pool)).filter(move |pod| pods::is_owned_by(&pod.metadata, uid))
    }

    /// How many of them are live and not draining.
    pub fn kept(&self, uid: &str, pool: Pool) -> usize {
        let is_kept =
            |pod: &&Pod| pods::is_live(pod) && !pod.annotations().contains_key(labels::DRAIN);
        self.cohorts(uid, pool).filter(is_kept).count()
    }

    /// The live cohorts as the policy sees them. `template` is today's digest of their spec.
    pub fn launched(&self, uid: &str, pool: Pool, template: &str) -> Vec<Launched> {
        let launched = |pod: &Pod| Launched {
            name: pod.name_any(),
            ready: pods::is_ready(pod),
            draining: pod.annotations().contains_key(labels::DRAIN),
            outdated: pod
                .annotations()
                .get(TEMPLATE_ANNOTATION)
                .is_none_or(|digest| digest != template),
        };
        self.cohorts(uid, pool).filter(|pod| pods::is_live(pod)).map(launched).collect()
    }

    /// Pods are dialled rather than the Service, which lists none until a cohort serves.
    pub fn coordinator_addresses(&self) -> Vec<SocketAddr> {
        self.coordinators()
            .filter_map(pods::running_address)
            .map(|host| SocketAddr::new(host, ports::CONTROL))
            .collect()
    }
}

/// Keeps `report` at the latest status from any of the coordinators, or at `None` while none
/// answers. Runs until it is dropped.
pub async fn follow_load(
    mut addresses: watch::Receiver<Vec<SocketAddr>>,
    network: watch::Receiver<Network>,
    report: watch::Sender<Option<ClusterStatus>>,
) {
    let mut failures = 0;
    for attempt in 0usize.. {
        let known = addresses.borrow().clone();
        if let Some(&address) = known.get(attempt % known.len().max(1)) {
            let channel = network.borrow().channel(address);
            let follow = async {
                let mut stream =
                    ClusterClient::new(channel).watch_status(StatusRequest {}).await.ok()?;
                loop {
                    report.send_replace(Some(stream.get_mut().message().await.ok()??));
                    failures = 0;
                }
            };
            tokio::select! {
                None::<()> = follow => {}
                _ = async { addresses.wait_for(|all| !all.contains(&address)).await.is_ok() } => {}
            }
        }
        // Losing one coordinator of several is no gap in the reports.
        failures += 1;
        if failures > known.len() {
            report.send_if_modified(|last| last.take().is_some());
            tokio::time::sleep(REDIAL_AFTER).await;
        }
    }
}
