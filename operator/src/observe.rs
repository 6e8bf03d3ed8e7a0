//! What the operator knows of one cluster's pods.

use std::{collections::BTreeMap, net::SocketAddr};

use k8s_openapi::api::core::v1::Pod;
use kube::{ResourceExt, runtime::watcher::Event};
use tidecache_api::{labels, ports, v1::Pool};
use tidecache_crds::pods;
use tidecache_scaling::Launched;

use crate::objects::{Role, TEMPLATE_ANNOTATION};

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
