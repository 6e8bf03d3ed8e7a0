//! The search, against trying everything.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_planner::{Datacenter, Input, Placement, Protocol, Workload, cheapest, tightest};

fn random_input(seed: u64, count: usize) -> Input {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut matrix = |most: f64| {
        Vec::from_iter(
            (0..count).map(|_| Vec::from_iter((0..count).map(|_| rng.random_range(0.0..most)))),
        )
    };
    let rtt_ms = matrix(200.0);
    let network_price = matrix(0.15);
    let read_ratio = rng.random_range(0.0..1.0);
    let site = |_| Datacenter {
        name: String::new(),
        storage_price: rng.random_range(0.04..0.06),
        vm_price: rng.random_range(0.02..0.03),
    };
    let datacenters = (0..count).map(site).collect();
    let workload = Workload {
        availability_target: rng.random_range(0..2),
        client_dist: [&[0.7, 0.3][..], &vec![0.0; count - 2]].concat(),
        object_size: 10f64.powf(rng.random_range(2.0..5.0)),
        metadata_size: 1e-7,
        num_objects: 10f64.powf(rng.random_range(6.0..10.0)),
        arrival_rate: 100.0,
        read_ratio,
        write_ratio: 1.0 - read_ratio,
        read_goal_ms: rng.random_range(150.0..400.0),
        write_goal_ms: rng.random_range(200.0..600.0),
        duration: 3600.0,
        excluded_dcs: Vec::new(),
    };
    Input { datacenters, rtt_ms, network_price, workload }
}

fn subsets(of: &[usize]) -> Vec<Vec<usize>> {
    (1..1 << of.len())
        .map(|bits| (0..of.len()).filter(|n| bits >> n & 1 == 1).map(|n| of[n]).collect())
        .collect()
}

/// Tries every quorum of every size for each of the two clients.
fn brute_force(input: &Input) -> Option<f64> {
    let mut totals = Vec::new();
    for sites in subsets(&Vec::from_iter(0..input.datacenters.len())) {
        let n = sites.len();
        let quorums = subsets(&sites);
        for (protocol, k) in (1..n).map(|k| (Protocol::Cas, k)).chain([(Protocol::Abd, 1)]) {
            let phases = if protocol == Protocol::Abd { 2 } else { 4 };
            let mut least = std::collections::BTreeMap::new();
            for code in 0..quorums.len().pow(phases) {
                let picked = [0, 1, 2, 3].map(|phase| {
                    if phase < phases {
                        &quorums[code / quorums.len().pow(phase) % quorums.len()][..]
                    } else {
                        &[]
                    }
                });
                let sizes = picked.map(<[_]>::len);
                for client in (0..2)
                    .filter(|_| protocol.allows(n, k, input.workload.availability_target, sizes))
                {
                    let mut placement = Placement {
                        protocol,
                        k,
                        sites: sites.clone(),
                        quorums: vec![Default::default(); 2],
                    };
                    placement.quorums[client] = picked.map(<[_]>::to_vec);
                    let cost = input.cost(&placement);
                    let own = if input.meets_goals(&cost) {
                        cost.total_cost - cost.storage_cost / 2.0
                    } else {
                        f64::INFINITY
                    };
                    let best = &mut least.entry(sizes).or_insert([f64::INFINITY; 2])[client];
                    *best = own.min(*best);
                }
            }
            totals.extend(least.values().map(|[a, b]| a + b).filter(|total| total.is_finite()));
        }
    }
    totals.into_iter().reduce(f64::min)
}

#[test]
fn it_costs_what_brute_force_finds_and_names_the_tightest_goal_if_nothing_fits() {
    let mut outcomes = Vec::new();
    for seed in 0..40 {
        let mut input = random_input(seed, if seed % 4 == 0 { 4 } else { 3 });
        input.check().unwrap();
        let found = cheapest(&input, &Protocol::ALL)
            .inspect(|placement| input.check_placement(placement).unwrap());
        outcomes.push(found.as_ref().map(|placement| placement.protocol));
        match (found.map(|placement| input.cost(&placement)), brute_force(&input)) {
            (Some(cost), Some(least)) => assert!(
                input.meets_goals(&cost) && (cost.total_cost / least - 1.0).abs() < 1e-9,
                "seed {seed}"
            ),
            (None, None) => {
                let Some(ms) = tightest(&input, &Protocol::ALL).read_ms else { continue };
                let fits = [0.0, 1e-6].map(|more| {
                    input.workload.read_goal_ms = ms + more;
                    cheapest(&input, &Protocol::ALL).is_some()
                });
                assert_eq!(fits, [false, true], "seed {seed}");
            }
            other => panic!("seed {seed}: {other:?}"),
        }
    }
    assert!(
        [None, Some(Protocol::Abd), Some(Protocol::Cas)].iter().all(|kind| outcomes.contains(kind))
    );
}

#[test]
fn a_wrong_input_is_refused_with_the_fields_name() {
    let field = |spoil: fn(&mut Input)| {
        let mut input = random_input(0, 3);
        spoil(&mut input);
        input.check().unwrap_err().field
    };
    assert_eq!(
        field(|input| input.datacenters.iter_mut().for_each(|site| site.name = "a".into())),
        "datacenters[1].name"
    );
    assert_eq!(field(|input| input.rtt_ms[1].truncate(2)), "rtt_ms[1]");
    assert_eq!(field(|input| input.network_price[2][0] = -1.0), "network_price[2][0]");
    assert_eq!(field(|input| input.workload.client_dist[0] = 0.9), "workload.client_dist");
    assert_eq!(field(|input| input.workload.object_size = f64::NAN), "workload.object_size");
    assert_eq!(field(|input| input.workload.excluded_dcs = vec![3]), "workload.excluded_dcs");
    assert_eq!(
        field(|input| input.workload.availability_target = usize::MAX),
        "workload.availability_target"
    );
}
