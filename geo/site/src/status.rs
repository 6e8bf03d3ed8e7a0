//! The geo store as this site sees it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering::Relaxed,
};

use tidecache_api::v1::{GeoStatus, GroupStatus, SiteStatus};
use tidecache_geo::Route;

use crate::site::Site;

impl Site {
    pub fn status(&self) -> GeoStatus {
        let peers = &self.client.network;
        let plans = self.client.plans.all();
        let sites = peers.all.iter().map(|(name, peer)| {
            let heard = peer.heard.lock();
            let (pid, address) = heard.report().and_then(|report| report.local.clone()).unzip();
            let round_trip_ms = heard.round_trip().map_or(0, |time| time.as_millis() as u32);
            SiteStatus {
                name: name.clone(),
                up: heard.report().is_some(),
                round_trip_ms,
                failure: heard.failure.clone(),
                pid,
                address: address.unwrap_or_default(),
            }
        });
        let problems = self.wanted_groups();
        let prefixes: BTreeSet<_> =
            plans.iter().map(|plan| &plan.prefix).chain(problems.keys()).collect();
        let group = |prefix: &String| GroupStatus {
            prefix: prefix.clone(),
            problem: problems.get(prefix).cloned().unwrap_or_default(),
            ..self.group_status(prefix).unwrap_or_default()
        };
        GeoStatus {
            site: self.geo.site.clone(),
            planner: self.geo.planner().to_owned(),
            sites: sites.collect(),
            groups: prefixes.into_iter().map(group).collect(),
            message_bytes: peers.bytes.load(Relaxed),
        }
    }

    /// The prefixes in this site's spec or the planner's, each with any problem that the planner has.
    pub fn wanted_groups(&self) -> BTreeMap<String, String> {
        let planner = self.client.network.all.get(self.geo.planner());
        let reported = planner.and_then(|peer| Some(peer.heard.lock().report()?.problems.clone()));
        let own = self.geo.groups.iter().map(|group| (group.prefix.clone(), String::new()));
        own.chain(reported.unwrap_or_default()).collect()
    }

    fn group_status(&self, prefix: &str) -> Option<GroupStatus> {
        let plan = self.client.plans.get(prefix)?;
        let Route { quorums, expected } =
            plan.routes.get(&self.geo.site).cloned().unwrap_or_default();
        let (period, one_round_reads) = self
            .meters
            .lock()
            .get(prefix)
            .map(|meter| (meter.last, meter.one_round_reads))
            .unwrap_or_default();
        let sites: Vec<_> = plan.layout.servers.iter().map(|server| server.site.clone()).collect();
        let named = |quorum: &Vec<usize>| {
            Vec::from_iter(quorum.iter().map(|&place| sites[place].as_str())).join(" ")
        };
        Some(GroupStatus {
            epoch: plan.epoch,
            moving: plan.previous.is_some(),
            protocol: plan.layout.protocol.name().to_owned(),
            k: plan.layout.k as u32,
            reason: plan.reason.clone(),
            quorums: quorums.iter().filter(|quorum| !quorum.is_empty()).map(named).collect(),
            expected_ms: expected.ms.into(),
            expected_copies: expected.copies.into(),
            requests_per_second: period.rates.into(),
            p98_ms: period.p98_ms.into(),
            one_round_reads,
            sites,
            ..GroupStatus::default()
        })
    }
}
