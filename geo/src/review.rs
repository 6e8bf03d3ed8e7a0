//! Whether a group should move, from what the sites have measured. Pure.

use tidecache_planner::{Input, Placement, Protocol, cheapest, nearest};

use crate::{Layout, Plan, Route, Server};

/// A smaller saving than this share of the cost could be noise in the measurements.
const WORTH_MOVING: f64 = 0.05;
/// What is left of a margin after each review, so that one bad period does not cost for ever.
const MARGIN_DECAY: f64 = 0.98;

pub struct Survey {
    /// The input's `duration` is the time in which a move must pay for itself. Silent sites are
    /// excluded.
    pub input: Input,
    /// Each datacenter's disk.
    pub disks: Vec<u64>,
    pub protocols: Vec<Protocol>,
    /// A workload that is not measured is assumed, and is no reason to move.
    pub is_measured: bool,
    /// The worst p98 of gets and of puts at any site, or 0 if there were too few.
    pub measured_ms: [f64; 2],
}

/// One group's reviewer.
#[derive(Default)]
pub struct Reviewer {
    /// How much longer than the model says that gets and puts have been found to take.
    margins_ms: [f64; 2],
}

#[derive(Debug, Default)]
pub struct Verdict {
    pub next: Option<Plan>,
    /// Why the goals are not met. Otherwise empty.
    pub problem: String,
}

impl Survey {
    fn server(&self, site: usize) -> Server {
        Server { site: self.input.datacenters[site].name.clone(), disk: self.disks[site] }
    }

    /// A plan in today's terms, if all of its servers are there, and it is still as safe as is asked.
    fn placement_of(&self, Plan { layout, routes, .. }: &Plan) -> Option<Placement> {
        let find =
            |server: &Server| (0..self.disks.len()).find(|&site| self.server(site) == *server);
        let sites: Vec<_> = layout.servers.iter().map(find).collect::<Option<_>>()?;
        let of_route = |route: &Route| {
            route
                .quorums
                .each_ref()
                .map(|quorum| quorum.iter().map(|&place| sites[place]).collect())
        };
        let quorums = self
            .input
            .datacenters
            .iter()
            .map(|site| routes.get(&site.name).map(of_route))
            .collect::<Option<_>>()?;
        let placement = Placement { protocol: layout.protocol, k: layout.k, sites, quorums };
        self.input.check_placement(&placement).ok().map(|()| placement)
    }

    fn plan_of(
        &self,
        prefix: &str,
        placement: &Placement,
        last: Option<&Plan>,
        reason: String,
    ) -> Plan {
        let Placement { protocol, k, sites, quorums } = placement;
        let places = |quorum: &Vec<usize>| {
            quorum.iter().filter_map(|site| sites.iter().position(|other| other == site)).collect()
        };
        let route = |client: usize| Route {
            quorums: quorums[client].each_ref().map(places),
            expected: self.input.expected(placement, client),
        };
        let servers = sites.iter().map(|&site| self.server(site)).collect();
        let sizes = quorums[0].each_ref().map(Vec::len);
        Plan {
            prefix: prefix.to_owned(),
            epoch: last.map_or(1, |last| last.epoch + 1),
            layout: Layout { protocol: *protocol, k: *k, servers, sizes },
            routes: (0..quorums.len())
                .map(|client| (self.server(client).site, route(client)))
                .collect(),
            previous: last.map(|last| last.layout.clone()),
            reason,
        }
    }

    /// Each object is read from all of the old servers, and written to the new.
    fn move_cost(&self, from: &Placement, to: &Placement) -> f64 {
        let Input { workload, network_price, .. } = &self.input;
        let copies = [from, to].map(|one| one.sites.len() as f64 / one.k as f64);
        let price = network_price.iter().flatten().sum::<f64>() / network_price.len().pow(2) as f64;
        workload.num_objects * workload.object_size / f64::from(1 << 30)
            * (copies[0] + copies[1])
            * price
    }
}

impl Reviewer {
    /// `current` must be settled.
    pub fn review(&mut self, prefix: &str, current: Option<&Plan>, survey: &Survey) -> Verdict {
        let input = &survey.input;
        let protocols = &survey.protocols[..];
        let now = current
            .and_then(|plan| survey.placement_of(plan))
            .filter(|placement| protocols.contains(&placement.protocol));
        let cost = now.as_ref().map(|placement| input.cost(placement));
        let goals = [input.workload.read_goal_ms, input.workload.write_goal_ms];
        for (kind, margin) in self.margins_ms.iter_mut().enumerate() {
            let modelled = cost
                .filter(|_| survey.measured_ms[kind] >= goals[kind])
                .map(|cost| [cost.get_latency_ms, cost.put_latency_ms][kind]);
            *margin = modelled
                .map_or(*margin * MARGIN_DECAY, |ms| (survey.measured_ms[kind] - ms).max(0.0));
        }
        let mut strict = input.clone();
        [strict.workload.read_goal_ms, strict.workload.write_goal_ms] =
            [0, 1].map(|kind| (goals[kind] - self.margins_ms[kind]).max(0.0));
        let Some(best) = cheapest(&strict, protocols).or_else(|| nearest(&strict, protocols))
        else {
            return Verdict {
                next: None,
                problem: "too few sites answer for its protocol and failures".to_owned(),
            };
        };
        let next = input.cost(&best);
        let problem = match strict.meets_goals(&next) {
            true => String::new(),
            false => format!(
                "no plan meets its goals; the nearest takes {:.0} ms to read and {:.0} ms to write",
                next.get_latency_ms + self.margins_ms[0],
                next.put_latency_ms + self.margins_ms[1]
            ),
        };
        let reason = match now.zip(cost) {
            None if current.is_none() => Some("it is the first".to_owned()),
            None => Some("the sites, their disks or the group's spec changed".to_owned()),
            Some(_) if !survey.is_measured => None,
            Some((_, cost)) if !strict.meets_goals(&cost) => {
                let is_faster = next.get_latency_ms + next.put_latency_ms
                    < (1.0 - WORTH_MOVING) * (cost.get_latency_ms + cost.put_latency_ms);
                (problem.is_empty() || is_faster).then(|| "a latency goal was missed".to_owned())
            }
            Some((now, cost)) => {
                let saving = cost.total_cost - next.total_cost;
                let price = survey.move_cost(&now, &best);
                (saving > price.max(WORTH_MOVING * cost.total_cost)).then(|| {
                    format!(
                        "it saves {:.0}% of the cost, which pays for the move",
                        100.0 * saving / cost.total_cost
                    )
                })
            }
        };
        Verdict {
            next: reason.map(|reason| survey.plan_of(prefix, &best, current, reason)),
            problem,
        }
    }
}

#[cfg(test)]
mod tests {
    use tidecache_planner::{Datacenter, Workload};

    use super::*;

    /// Five sites in a row, 50 ms apart, with all clients at the first.
    fn survey(change: impl FnOnce(&mut Survey)) -> Survey {
        let matrix = |cell: fn(f64) -> f64| {
            (0..5).map(|a| (0..5).map(|b| cell(f64::from(i32::abs(a - b)))).collect()).collect()
        };
        let site = |n: i32| Datacenter { name: n.to_string(), storage_price: 0.04, vm_price: 0.02 };
        let workload = Workload {
            availability_target: 1,
            client_dist: vec![1.0, 0.0, 0.0, 0.0, 0.0],
            object_size: 1e4,
            metadata_size: 1e-7,
            num_objects: 1e3,
            arrival_rate: 100.0,
            read_ratio: 0.5,
            write_ratio: 0.5,
            read_goal_ms: 500.0,
            write_goal_ms: 500.0,
            duration: 86_400.0,
            excluded_dcs: Vec::new(),
        };
        let input = Input {
            datacenters: (0..5).map(site).collect(),
            rtt_ms: matrix(|steps| 50.0 * steps),
            network_price: matrix(|steps| 0.08 * steps.min(1.0)),
            workload,
        };
        let mut survey = Survey {
            input,
            disks: vec![7; 5],
            protocols: Protocol::ALL.into(),
            is_measured: true,
            measured_ms: [0.0; 2],
        };
        change(&mut survey);
        survey
    }

    #[test]
    fn a_group_moves_for_a_missed_goal_a_lost_disk_or_a_saving_that_pays_for_it() {
        let first = Reviewer::default().review("", None, &survey(|_| ())).next.unwrap();
        assert_eq!((first.layout.protocol, first.is_valid()), (Protocol::Cas, true));
        let reason = |change: fn(&mut Survey)| {
            Reviewer::default()
                .review("", Some(&first), &survey(change))
                .next
                .map(|plan| plan.reason)
                .unwrap_or_default()
        };
        assert_eq!(reason(|_| ()), "");
        assert!(reason(|survey| survey.input.workload.write_goal_ms = 150.0).contains("missed"));
        assert!(reason(|survey| survey.measured_ms = [0.0, 600.0]).contains("missed"));
        assert!(reason(|survey| survey.disks[1] = 8).contains("disks"));
        assert!(reason(|survey| survey.input.workload.object_size = 10.0).contains("saves"));
        let too_many = |survey: &mut Survey| {
            survey.input.workload.object_size = 10.0;
            survey.input.workload.num_objects = 1e9;
            survey.input.workload.duration = 60.0;
        };
        assert_eq!(reason(too_many), "");
    }
}
