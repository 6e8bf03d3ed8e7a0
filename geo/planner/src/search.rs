//! The search over sites, codes and quorum sizes. Given those, clients are independent, and each
//! quorum is the cheapest sites within some round trip.

use crate::{Input, Placement, Protocol, Quorums};

/// All of a placement but who is in each quorum.
#[derive(Clone, Copy)]
struct Shape<'s> {
    protocol: Protocol,
    k: usize,
    sites: &'s [usize],
    sizes: [usize; 4],
}

/// A quorum: its round trip, its cost, and a bit for each member.
#[derive(Clone, Copy, Default)]
struct Choice {
    ms: f64,
    cost: f64,
    members: u16,
}

/// For each phase and size, the quorums from the nearest, each cheaper than the one before.
type Menu = [Vec<Vec<Choice>>; 4];

/// The safe sizes of which none could be smaller: a larger quorum is never cheaper or faster.
fn least_sizes(protocol: Protocol, n: usize, k: usize, failures: usize) -> Vec<[usize; 4]> {
    let phases = protocol.phases();
    let is_allowed = |sizes| protocol.allows(n, k, failures, sizes);
    let all = (0..n.pow(phases as u32)).map(|code| {
        std::array::from_fn(
            |phase| if phase < phases { code / n.pow(phase as u32) % n + 1 } else { 0 },
        )
    });
    let can_shrink = |mut sizes: [usize; 4], phase: usize| {
        sizes[phase] -= 1;
        is_allowed(sizes)
    };
    all.filter(|&sizes| is_allowed(sizes) && !(0..phases).any(|phase| can_shrink(sizes, phase)))
        .collect()
}

/// Calls `visit` with the shapes of each code on each set of sites, fewest sites first.
fn each_code(input: &Input, protocols: &[Protocol], mut visit: impl FnMut(&[Shape])) {
    let usable: Vec<_> = input.usable().collect();
    for (n, &protocol) in
        (1..=usable.len()).flat_map(|n| protocols.iter().map(move |protocol| (n, protocol)))
    {
        for k in 1..=n {
            let all_sizes = least_sizes(protocol, n, k, input.workload.availability_target);
            for set in (0u16..1 << usable.len())
                .filter(|set| set.count_ones() as usize == n && !all_sizes.is_empty())
            {
                let sites = &Vec::from_iter(members(set).map(|place| usable[place]));
                visit(&Vec::from_iter(all_sizes.iter().map(|&sizes| Shape {
                    protocol,
                    k,
                    sites,
                    sizes,
                })));
            }
        }
    }
}

fn members(bits: u16) -> impl Iterator<Item = usize> {
    (0..16).filter(move |place| bits >> place & 1 == 1)
}

fn by_distance(input: &Input, client: usize, sites: &[usize]) -> Vec<usize> {
    let mut sites = sites.to_vec();
    sites.sort_by(|&a, &b| input.rtt_ms[client][a].total_cmp(&input.rtt_ms[client][b]));
    sites
}

fn menu(input: &Input, Shape { protocol, k, sites, .. }: Shape, client: usize) -> Menu {
    let sites = by_distance(input, client, sites);
    std::array::from_fn(|phase| {
        let mut by_size = vec![Vec::<Choice>::new(); sites.len() + 1];
        let mut near = Vec::<(f64, usize)>::new();
        by_size[0].push(Choice::default());
        for &site in sites.iter().filter(|_| phase < protocol.phases()) {
            let cost = input.member_costs((protocol, k), phase, client, site).iter().sum();
            near.insert(near.partition_point(|other| other.0 <= cost), (cost, site));
            let mut choice = Choice { ms: input.rtt_ms[client][site], ..Choice::default() };
            for (choices, (cost, site)) in by_size[1..].iter_mut().zip(&near) {
                choice.cost += cost;
                choice.members |= 1 << site;
                if choices.last().is_none_or(|last| choice.cost < last.cost) {
                    choices.push(choice);
                }
            }
        }
        by_size
    })
}

/// One client's cheapest quorums within the goals.
fn choose(input: &Input, shape: Shape, menu: &Menu) -> Option<(f64, [Choice; 4])> {
    let [firsts, seconds, thirds, fourths] =
        std::array::from_fn(|phase| &menu[phase][shape.sizes[phase]]);
    let fits = |all: [Choice; 4]| {
        let [get, put] = shape.protocol.latencies(all.map(|choice| choice.ms));
        get < input.workload.read_goal_ms && put < input.workload.write_goal_ms
    };
    // The third and the fourth are on different requests' paths.
    let complete = |(&first, &second): (&Choice, &Choice)| {
        let third = *thirds.iter().rfind(|&&third| fits([first, second, third, fourths[0]]))?;
        let all = [
            first,
            second,
            third,
            *fourths.iter().rfind(|&&fourth| fits([first, second, third, fourth]))?,
        ];
        Some((all.iter().map(|choice| choice.cost).sum::<f64>(), all))
    };
    firsts
        .iter()
        .flat_map(|first| seconds.iter().map(move |second| (first, second)))
        .filter_map(complete)
        .min_by(|a, b| a.0.total_cmp(&b.0))
}

/// Every site's quorums are its nearest.
fn with_nearest(input: &Input, Shape { protocol, k, sites, sizes }: Shape) -> Placement {
    let quorums = |client| {
        let sites = by_distance(input, client, sites);
        sizes.map(|size| sites[..size].to_vec())
    };
    Placement {
        protocol,
        k,
        sites: sites.to_vec(),
        quorums: (0..input.datacenters.len()).map(quorums).collect(),
    }
}

/// The cheapest placement within the goals. A site with no clients gets its nearest quorums.
pub fn cheapest(input: &Input, protocols: &[Protocol]) -> Option<Placement> {
    let clients = Vec::from_iter(input.clients());
    let mut best = None;
    let mut least = f64::INFINITY;
    each_code(input, protocols, |shapes| {
        let storage_cost = input.storage_cost(shapes[0].k, shapes[0].sites);
        let menus: Vec<_> = clients
            .iter()
            .filter(|_| storage_cost < least)
            .map(|&client| menu(input, shapes[0], client))
            .collect();
        for &shape in shapes.iter().filter(|_| !menus.is_empty()) {
            let Some(chosen) =
                menus.iter().map(|menu| choose(input, shape, menu)).collect::<Option<Vec<_>>>()
            else {
                continue;
            };
            let cost = storage_cost + chosen.iter().map(|(cost, _)| cost).sum::<f64>();
            if cost < least {
                let mut placement = with_nearest(input, shape);
                for (&client, (_, choices)) in clients.iter().zip(chosen) {
                    placement.quorums[client] =
                        choices.map(|choice| members(choice.members).collect()) as Quorums;
                }
                best = Some(placement);
                least = cost;
            }
        }
    });
    best
}

/// Calls `visit` with each shape, and the worst get and put of its nearest quorums.
fn each_fastest(input: &Input, protocols: &[Protocol], mut visit: impl FnMut(Shape, [f64; 2])) {
    each_code(input, protocols, |shapes| {
        let sorted = |client| {
            Vec::from_iter(
                by_distance(input, client, shapes[0].sites)
                    .iter()
                    .map(|&site| input.rtt_ms[client][site]),
            )
        };
        let trips: Vec<_> = input.clients().map(sorted).collect();
        for &shape in shapes {
            let each = trips.iter().map(|trips| {
                shape.protocol.latencies(
                    shape.sizes.map(|size| size.checked_sub(1).map_or(0.0, |last| trips[last])),
                )
            });
            visit(
                shape,
                each.fold([0.0; 2], |worst, [get, put]| [get.max(worst[0]), put.max(worst[1])]),
            );
        }
    });
}

/// The placement that is furthest within the goals, or least over them, whatever it costs.
pub fn nearest(input: &Input, protocols: &[Protocol]) -> Option<Placement> {
    let goals = [input.workload.read_goal_ms, input.workload.write_goal_ms].map(|ms| ms.max(1e-3));
    let mut best = None;
    each_fastest(input, protocols, |shape, [get, put]| {
        let strain = f64::max(get / goals[0], put / goals[1]);
        if best.as_ref().is_none_or(|(least, _)| strain < *least) {
            best = Some((strain, with_nearest(input, shape)));
        }
    });
    best.map(|(_, placement)| placement)
}

/// The ms that goals must be over for some placement to fit.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Tightest {
    /// The tightest read goal if the write goal stays, if there is one.
    pub read_ms: Option<f64>,
    pub write_ms: Option<f64>,
    /// The tightest goals if both change.
    pub both_ms: Option<[f64; 2]>,
}

pub fn tightest(input: &Input, protocols: &[Protocol]) -> Tightest {
    let load = &input.workload;
    let mut tightest = Tightest::default();
    let lower = |least: Option<f64>, ms: f64, counts: bool| {
        least.into_iter().chain(counts.then_some(ms)).reduce(f64::min)
    };
    each_fastest(input, protocols, |_, [get, put]| {
        tightest.read_ms = lower(tightest.read_ms, get, put < load.write_goal_ms);
        tightest.write_ms = lower(tightest.write_ms, put, get < load.read_goal_ms);
        tightest.both_ms =
            tightest.both_ms.filter(|least| least[0] + least[1] <= get + put).or(Some([get, put]));
    });
    tightest
}
