//! What a placement costs, and how long its requests take.
//!
//! | Quorum | ABD | CAS |
//! |---|---|---|
//! | 1 | query | query |
//! | 2 | write | write chunks |
//! | 3 | | finalize a write |
//! | 4 | | finalize a read, and get chunks |

use serde::{Deserialize, Serialize};

use crate::{Input, Invalid, input::require};

const GIB: f64 = (1u64 << 30) as f64;
const MONTH_SECONDS: f64 = 730.0 * 3600.0;
/// The requests that one VM serves in an hour.
const VM_HOUR_REQUESTS: f64 = 600.0 * 3600.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Abd,
    Cas,
}

/// One client's. Under ABD the last two are empty.
pub type Quorums = [Vec<usize>; 4];

#[derive(Debug, Clone, PartialEq)]
pub struct Placement {
    pub protocol: Protocol,
    /// 1 under ABD.
    pub k: usize,
    pub sites: Vec<usize>,
    /// The quorums of the clients at each site.
    pub quorums: Vec<Quorums>,
}

/// The costs in USD for the workload's duration, and the worst latencies among sites with clients.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Cost {
    pub total_cost: f64,
    pub get_cost: f64,
    pub put_cost: f64,
    pub storage_cost: f64,
    pub vm_cost: f64,
    pub get_latency_ms: f64,
    pub put_latency_ms: f64,
}

/// One client's requests with no fault and no other writer, which take the safe shortcuts. Each
/// pair is for a get and a put.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Expected {
    pub ms: [f64; 2],
    /// How many times the value's size is sent, to its own site too.
    pub copies: [f64; 2],
}

impl Protocol {
    pub const ALL: [Self; 2] = [Self::Abd, Self::Cas];

    pub fn name(self) -> &'static str {
        ["ABD", "CAS"][self as usize]
    }

    pub(crate) fn phases(self) -> usize {
        [2, 4][self as usize]
    }

    /// Whether quorums of these sizes are linearizable, and stay available with so many failures.
    pub fn allows(self, n: usize, k: usize, failures: usize, sizes: [usize; 4]) -> bool {
        let [q1, q2, q3, q4] = sizes;
        let are_within = |least: usize| {
            sizes[..self.phases()]
                .iter()
                .all(|size| (least.max(1)..=n.saturating_sub(failures)).contains(size))
        };
        match self {
            Self::Abd => k == 1 && are_within(n / 2) && q1 + q2 > n,
            Self::Cas => {
                (1..n).contains(&k)
                    && are_within((n - k).div_ceil(2))
                    && q1 + q3 > n
                    && q1 + q4 > n
                    && q2 + q4 >= n + k
                    && q4 > k
            }
        }
    }

    /// A get's and a put's, from each quorum's.
    pub(crate) fn latencies(self, [r1, r2, r3, r4]: [f64; 4]) -> [f64; 2] {
        match self {
            Self::Abd => [r1 + r2; 2],
            Self::Cas => [r1 + r4, r1 + r2 + r3],
        }
    }
}

impl Input {
    /// What one member of a client's quorum adds to the costs of gets, puts and VMs.
    pub(crate) fn member_costs(
        &self,
        (protocol, k): (Protocol, usize),
        phase: usize,
        client: usize,
        server: usize,
    ) -> [f64; 3] {
        let load = &self.workload;
        let piece = load.object_size / GIB / k as f64;
        let meta = load.metadata_size;
        let inward = self.network_price[server][client];
        let outward = self.network_price[client][server];
        let (get, put) = match (protocol, phase) {
            (Protocol::Abd, 0) => (piece * inward, meta * inward),
            (Protocol::Abd, _) => (piece * outward, piece * outward),
            (Protocol::Cas, 0) => (meta * inward, meta * inward),
            (Protocol::Cas, 1) => (0.0, piece * outward),
            (Protocol::Cas, 2) => (0.0, meta * outward),
            (Protocol::Cas, _) => (meta * outward + piece * inward, 0.0),
        };
        let requests = load.duration * load.arrival_rate * load.client_dist[client];
        [
            load.read_ratio * get,
            load.write_ratio * put,
            self.datacenters[server].vm_price / VM_HOUR_REQUESTS,
        ]
        .map(|each| requests * each)
    }

    pub(crate) fn storage_cost(&self, k: usize, sites: &[usize]) -> f64 {
        let load = &self.workload;
        let price = sites.iter().map(|&site| self.datacenters[site].storage_price).sum::<f64>();
        load.duration * load.num_objects * load.object_size / GIB / k as f64 * price / MONTH_SECONDS
    }

    fn round_trips(&self, placement: &Placement, client: usize) -> [f64; 4] {
        placement.quorums[client]
            .each_ref()
            .map(|quorum| quorum.iter().map(|&site| self.rtt_ms[client][site]).fold(0.0, f64::max))
    }

    pub fn cost(&self, placement: &Placement) -> Cost {
        let mut cost = Cost {
            storage_cost: self.storage_cost(placement.k, &placement.sites),
            ..Cost::default()
        };
        for client in self.clients() {
            for (phase, &server) in placement.quorums[client]
                .iter()
                .enumerate()
                .flat_map(|(phase, all)| all.iter().map(move |server| (phase, server)))
            {
                let [get, put, vm] =
                    self.member_costs((placement.protocol, placement.k), phase, client, server);
                cost.get_cost += get;
                cost.put_cost += put;
                cost.vm_cost += vm;
            }
            let [get, put] = placement.protocol.latencies(self.round_trips(placement, client));
            cost.get_latency_ms = cost.get_latency_ms.max(get);
            cost.put_latency_ms = cost.put_latency_ms.max(put);
        }
        Cost {
            total_cost: cost.get_cost + cost.put_cost + cost.storage_cost + cost.vm_cost,
            ..cost
        }
    }

    pub fn meets_goals(&self, cost: &Cost) -> bool {
        cost.get_latency_ms < self.workload.read_goal_ms
            && cost.put_latency_ms < self.workload.write_goal_ms
    }

    pub fn expected(&self, placement: &Placement, client: usize) -> Expected {
        let [q1, q2, ..] = &placement.quorums[client];
        let trips = self.round_trips(placement, client);
        let ms = placement.protocol.latencies(trips);
        let written = q2.len() as f64;
        match placement.protocol {
            Protocol::Abd if q2.iter().all(|site| q1.contains(site)) => {
                Expected { ms: [trips[0], ms[1]], copies: [written, written] }
            }
            // Only those that were written to have a value to send.
            Protocol::Abd => Expected {
                ms,
                copies: [
                    q1.iter().filter(|site| q2.contains(site)).count() as f64 + written,
                    written,
                ],
            },
            Protocol::Cas => Expected { ms, copies: [1.0, written / placement.k as f64] },
        }
    }

    /// Checks a placement from elsewhere. Only the quorums of sites with clients count.
    pub fn check_placement(
        &self,
        Placement { protocol, k, sites, quorums }: &Placement,
    ) -> Result<(), Invalid> {
        let are_among = |some: &[usize], all: &[usize]| {
            some.iter().enumerate().all(|(n, site)| all.contains(site) && !some[..n].contains(site))
        };
        require(
            are_among(sites, &Vec::from_iter(self.usable())),
            "plan.selected_dcs",
            "must be different datacenters that can be used",
        )?;
        let most_k = if *protocol == Protocol::Abd { 1 } else { sites.len().saturating_sub(1) };
        require((1..=most_k).contains(k), "plan.k", format_args!("must be from 1 to {most_k}"))?;
        let sizes_of = |client: usize| quorums.get(client).map(|all| all.each_ref().map(Vec::len));
        self.clients().try_for_each(|client| {
            let is_safe = sizes_of(client).is_some_and(|sizes| protocol.allows(sites.len(), *k, self.workload.availability_target, sizes))
                && sizes_of(client) == self.clients().next().and_then(sizes_of)
                && quorums[client].iter().all(|quorum| are_among(quorum, sites));
            require(is_safe, format_args!("plan.client_placement_info.{client}"), "must have quorums of the selected datacenters, of safe sizes that all clients share")
        })
    }
}
