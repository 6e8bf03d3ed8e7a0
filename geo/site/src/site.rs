//! What a site's tasks share, and its background work.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use tidecache_crds::Geo;
use tidecache_geo::{Client, Network as _, Plan};
use tokio::{
    sync::{Notify, Semaphore},
    time::{Instant, sleep, timeout},
};

use crate::{
    meter::Meter,
    peers::{Peers, Report, Revisions},
    store::Store,
};

pub const MAX_REQUESTS: usize = 512;
const REPORT_EVERY: Duration = Duration::from_secs(1);

pub struct Site {
    pub geo: Geo,
    pub client: Client<Peers>,
    /// Each group's meter, by its prefix.
    pub meters: Mutex<BTreeMap<String, Meter>>,
    pub problems: Mutex<BTreeMap<String, String>>,
    pub requests: Semaphore,
    local: Option<(u32, String)>,
    /// Notified when a move has ended, which leaves garbage.
    has_garbage: Notify,
}

impl Site {
    /// `local_address` is where it serves clients, if all sites are on this machine.
    pub fn new(geo: Geo, peers: Peers, local_address: Option<SocketAddr>) -> Self {
        Self {
            client: Client::new(&geo.site, peers),
            geo,
            meters: Mutex::default(),
            problems: Mutex::default(),
            requests: Semaphore::new(MAX_REQUESTS),
            local: local_address.map(|address| (std::process::id(), address.to_string())),
            has_garbage: Notify::new(),
        }
    }

    /// Runs until it is dropped.
    pub async fn run_upkeep(&self) {
        tokio::join!(self.follow_peers(), self.end_periods(), self.collect());
    }

    pub fn store(&self) -> &Store {
        &self.client.network.store
    }

    pub fn report(&self, known: &Revisions) -> Report {
        let peers = &self.client.network;
        let plans = self.client.plans.all();
        let round_trip =
            |name: &String| Some((name.clone(), 1000.0 * peers.round_trip(name)?.as_secs_f64()));
        Report {
            site: self.geo.site.clone(),
            disk: self.store().disk,
            round_trips_ms: peers.all.keys().filter_map(round_trip).collect(),
            periods: self
                .meters
                .lock()
                .iter()
                .map(|(prefix, meter)| (prefix.clone(), meter.last))
                .collect(),
            problems: self.problems.lock().clone(),
            plans: plans
                .iter()
                .filter(|plan| known.get(&plan.prefix) < Some(&plan.revision()))
                .map(|plan| Plan::clone(plan))
                .collect(),
            local: self.local.clone(),
        }
    }

    /// Gives the client and the replica each plan that the other has.
    pub async fn share_plans(&self) {
        let known = self.client.plans.all();
        let stored = self.store().run(move |replica, table| {
            let before = Vec::from_iter(replica.plans.all().iter().map(|plan| plan.revision()));
            known.iter().try_for_each(|plan| replica.adopt(table, plan))?;
            Ok((before, replica.plans.all()))
        });
        let (before, stored) = stored.await.unwrap_or_default();
        if !stored.iter().map(|plan| plan.revision()).eq(before) {
            self.has_garbage.notify_one();
        }
        stored.iter().for_each(|plan| _ = self.client.plans.learn(plan));
    }

    async fn follow_peers(&self) {
        let follow = self.client.network.all.iter().map(|(name, peer)| async move {
            for round in (1..10).chain(std::iter::repeat(10)) {
                let known = self
                    .client
                    .plans
                    .all()
                    .iter()
                    .map(|plan| (plan.prefix.clone(), plan.revision()))
                    .collect();
                let plans = peer.ask_for_report(name, &known, || self.report(&known)).await;
                if plans.iter().filter(|plan| self.client.plans.learn(plan)).count() > 0
                    || *name == self.geo.site
                {
                    self.share_plans().await;
                }
                // The first rounds come sooner, so that a new site is soon known.
                sleep(REPORT_EVERY / 10 * round).await;
            }
        });
        join_all(follow).await;
    }

    async fn end_periods(&self) {
        loop {
            let began = Instant::now();
            sleep(self.geo.review_every.0).await;
            for plan in self.client.plans.all() {
                let counted = plan.clone();
                let objects = self
                    .store()
                    .run(move |replica, table| replica.count(table, &counted))
                    .await
                    .unwrap_or(0);
                self.meters.lock().entry(plan.prefix.clone()).or_default().end_period(
                    began.elapsed(),
                    plan.revision(),
                    objects,
                );
            }
        }
    }

    async fn collect(&self) {
        loop {
            let _ = timeout(self.geo.collect_every.0, self.has_garbage.notified()).await;
            self.store().collect().await;
        }
    }
}
