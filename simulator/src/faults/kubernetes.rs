//! The API server, the Lease and the operator.

use std::time::Duration;

use rand::RngExt;
use tidecache_api::ring::Ring;
use tidecache_coordinator::{Peer, steward::Event, view::Site};
use tidecache_scaling::{Action, Policy};

use super::{
    COORDINATORS, World,
    chaos::Mend,
    cohort::Pod,
    network::{Host, Message},
};
use crate::{address, launched};

const OPERATE_EVERY: Duration = Duration::from_millis(300);
const MOST_COHORTS: usize = 6;

#[derive(Default)]
pub struct Kubernetes {
    /// Every ring that has been stored. Their number is the version.
    pub rings: Vec<Ring>,
    pub is_down: bool,
    lease_holder: Option<usize>,
    policy: Policy,
}

impl World {
    pub(super) fn deliver_to_api_server(&mut self, message: Message) {
        let rings = &mut self.kubernetes.rings;
        let (caller, call, event) = match message {
            _ if self.kubernetes.is_down => return,
            Message::Load(caller, call) => (caller, call, Event::Loaded(Ok(rings.last().cloned()))),
            Message::Save(caller, call, version, _) if version != rings.len() as u64 => {
                let conflict = Message::Stored(
                    caller.life,
                    call,
                    None,
                    Event::Saved(Err("a conflict".to_owned())),
                );
                return self.send(Host::ApiServer, Host::Coordinator(caller.number), conflict);
            }
            Message::Save(caller, call, _, ring) => {
                rings.push(ring.clone());
                if ring.epoch() != rings.len() as u64 {
                    self.fail(format!("epoch {} was stored out of turn", ring.epoch()));
                }
                self.note(|| format!("stored {}", describe(&ring)));
                (caller, call, Event::Saved(Ok(())))
            }
            _ => return,
        };
        let version = Some(self.kubernetes.rings.len() as u64);
        self.send(
            Host::ApiServer,
            Host::Coordinator(caller.number),
            Message::Stored(caller.life, call, version, event),
        );
    }

    pub(super) fn roster(&self) -> Vec<Peer> {
        let peer = |(number, pod): (usize, &Pod)| Peer {
            name: pod.name.clone(),
            address: pod.process.as_ref().map(|_| address(number)),
            ready: pod.process.is_some(),
            draining: pod.is_draining,
            site: Site { zone: String::new(), node: (number % 3).to_string() },
            ..Peer::default()
        };
        self.pods.iter().enumerate().filter(|(_, pod)| pod.is_listed).map(peer).collect()
    }

    pub(super) fn resize(&mut self) {
        let size = self.random.random_range(self.spec.copies..=MOST_COHORTS);
        self.spec.min = size;
        self.spec.max = size;
        self.note(|| format!("the spec asks for {size} cohorts"));
    }

    pub(super) fn operate(&mut self) {
        self.after(OPERATE_EVERY, Host::Outside, Message::Operate);
        if self.kubernetes.is_down {
            return;
        }
        let is_near = |&number: &usize| {
            self.coordinators[number].steward.is_some()
                && self.can_reach(Host::ApiServer, Host::Coordinator(number))
        };
        let near: Vec<_> = (0..COORDINATORS).filter(is_near).collect();
        let status =
            near.first().and_then(|&n| self.coordinators[n].steward.as_ref()).map(|s| s.status());
        let launched = launched(&self.roster());
        for action in
            self.kubernetes.policy.decide(&self.spec, &launched, status.as_ref(), self.now)
        {
            self.note(|| format!("operator: {action:?}"));
            self.act(action);
        }
        self.elect(&near);
        for number in near {
            let news = (self.spec.min, self.roster());
            // A watch says nothing while nothing changes, but is listed again now and then.
            if self.coordinators[number].told.replace(news.clone()).as_ref() == Some(&news)
                && self.chance(75)
            {
                continue;
            }
            for event in [Event::Spec(self.spec.clone()), Event::Roster(news.1)] {
                let from =
                    if matches!(event, Event::Spec(_)) { Host::Outside } else { Host::ApiServer };
                self.send(
                    Host::ApiServer,
                    Host::Coordinator(number),
                    Message::Streamed(from, self.network.sent, event),
                );
            }
        }
    }

    fn act(&mut self, action: Action) {
        let place =
            |pods: &[Pod], name| pods.iter().position(|pod| pod.is_listed && pod.name == name);
        match action {
            Action::Launch(_) => {
                // Addresses come free with their pods, and are soon used again.
                let free = self.pods.iter().position(|pod| !pod.is_listed && pod.process.is_none());
                let number = free.unwrap_or(self.pods.len());
                let name = format!("c{}", self.network.sent);
                let pod = Pod { name, process: None, is_listed: true, is_draining: false };
                if free.is_some() {
                    self.pods[number] = pod
                } else {
                    self.pods.push(pod)
                }
                let delay = self.up_to(800);
                self.after(delay, Host::Outside, Message::Mend(Mend::Start(Host::Pod(number))));
            }
            Action::Drain(name, _) => place(&self.pods, name)
                .into_iter()
                .for_each(|pod| self.pods[pod].is_draining = true),
            Action::Remove(name) => {
                let Some(pod) = place(&self.pods, name) else { return };
                self.pods[pod].is_listed = false;
                let delay = self.up_to(5000);
                self.after(delay, Host::Outside, Message::Mend(Mend::Reap));
            }
        }
    }

    /// One that is cut off is not told that it has lost the Lease.
    fn elect(&mut self, near: &[usize]) {
        let wants = |&number: &usize| {
            self.coordinators[number].steward.as_ref().is_some_and(|s| s.wants_to_lead())
        };
        let kept =
            self.kubernetes.lease_holder.filter(|holder| near.contains(holder) && wants(holder));
        let holder = kept.or(near.iter().copied().find(wants)).or(self.kubernetes.lease_holder);
        self.kubernetes.lease_holder = holder;
        for &number in near {
            let coordinator = &mut self.coordinators[number];
            let leads = holder == Some(number);
            if std::mem::replace(&mut coordinator.believes_it_leads, leads) != leads {
                let host = Host::Coordinator(number);
                let message = Message::Streamed(host, self.network.sent, Event::Leading(leads));
                self.after(Duration::ZERO, host, message);
            }
        }
    }
}

fn describe(ring: &Ring) -> String {
    let holdings = ring.holdings().map(|(range, owner, replica)| {
        format!(" {}:{}/{}", range.last, owner.name, replica.map_or("", |replica| &replica.name))
    });
    format!(
        "epoch {}, floor {}, {} fenced:{}",
        ring.epoch(),
        ring.quorum_floor(),
        ring.fenced().len(),
        String::from_iter(holdings)
    )
}
