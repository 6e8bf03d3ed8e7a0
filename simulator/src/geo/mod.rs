//! The geo store's own clients and servers, under crashes, partitions, late messages and moves
//! between random plans. Every history is checked for linearizability.

mod history;
mod world;

use std::{sync::Arc, time::Duration};

use rand::{RngExt, rngs::StdRng, seq::SliceRandom};
use serde::Serialize;
pub use tidecache_geo::Shortcut;
use tidecache_geo::{Client, Layout, Network, Plan, Protocol, Route, Server};

use self::{
    history::Operation,
    world::{Link, SITES, World},
};

const KEYS: [&[u8]; 2] = [b"g/a", b"g/b"];
const CLIENTS: usize = 6;
const REQUESTS_EACH: usize = 30;
const MOVES: usize = 4;
const FAULTS: usize = 12;

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub requests: usize,
    pub failed_requests: usize,
    pub moves: u64,
    #[serde(skip)]
    pub violation: Option<String>,
}

/// Any safe one that stays available with one site down.
fn random_plan(rng: &mut StdRng, last: Option<&Plan>) -> Plan {
    let some = |count: usize, of: usize, rng: &mut StdRng| {
        let mut all = Vec::from_iter(0..of);
        all.shuffle(rng);
        all[..count].to_vec()
    };
    let protocol = Protocol::ALL[rng.random_range(0..2)];
    let n = rng.random_range(3..=SITES);
    let (k, sizes) = loop {
        let k = rng.random_range(1..n);
        let sizes = [0, 1, 2, 3].map(|phase| {
            if protocol == Protocol::Abd && phase > 1 { 0 } else { rng.random_range(1..n) }
        });
        if protocol.allows(n, k, 1, sizes) {
            break (k, sizes);
        }
    };
    let servers = some(n, SITES, rng)
        .into_iter()
        .map(|site| Server { site: site.to_string(), disk: site as u64 })
        .collect();
    let route = |site: usize| {
        (
            site.to_string(),
            Route { quorums: sizes.map(|size| some(size, n, rng)), ..Route::default() },
        )
    };
    Plan {
        prefix: "g/".to_owned(),
        epoch: last.map_or(1, |last| last.epoch + 1),
        layout: Layout { protocol, k, servers, sizes },
        routes: (0..SITES).map(route).collect(),
        previous: last.map(|last| last.layout.clone()),
        reason: String::new(),
    }
}

async fn use_store(
    world: World,
    client: Arc<Client<Link>>,
    history: Arc<parking_lot::Mutex<Vec<Operation>>>,
) {
    for _ in 0..REQUESTS_EACH {
        world.pause(150).await;
        let draw = client.network.random();
        let began = world.now();
        let key = usize::from(draw.is_multiple_of(8));
        let is_write = draw.is_multiple_of(5);
        let outcome = match is_write {
            // A writer may crash at any point.
            true => world
                .unless_cut_short(client.put(KEYS[key], Some(&draw.to_be_bytes().repeat(3))))
                .await
                .and_then(Result::ok)
                .map(|()| draw),
            false => client
                .get(KEYS[key])
                .await
                .ok()
                .map(|got| got.value.map_or(0, |value| history::number_in(&value))),
        };
        history.lock().push(Operation {
            key,
            is_write,
            value: outcome.unwrap_or(draw),
            began,
            ended: outcome.map(|_| world.now()),
        });
    }
}

/// The mover too may crash at any point of a move, and then goes on from the plan that it had recorded.
async fn move_group(world: World, client: Arc<Client<Link>>, mut plan: Plan) {
    for _ in 0..MOVES {
        world.pause(4000).await;
        plan = world.with_random(|rng| random_plan(rng, Some(&plan)));
        while world.unless_cut_short(client.carry_all(&plan)).await != Some(Ok(())) {
            world.pause(2000).await;
        }
        plan = plan.settled();
        client.plans.learn(&plan);
    }
}

pub fn run(seed: u64, shortcut: Option<Shortcut>) -> Outcome {
    let world = World::new(seed, shortcut);
    let history = Arc::default();
    let first = world.with_random(|rng| random_plan(rng, None));
    let client = |site: usize| {
        let client = Client { shortcut, ..Client::new(&site.to_string(), world.link(site)) };
        client.plans.learn(&first);
        Arc::new(client)
    };
    let clients = Vec::from_iter((0..CLIENTS).map(|n| client(n % SITES)));
    let mover = client(0);
    let last_reads = world.run(async {
        let users = clients
            .iter()
            .map(|client| use_store(world.clone(), client.clone(), Arc::clone(&history)));
        futures::join!(
            futures::future::join_all(users),
            move_group(world.clone(), mover.clone(), first.clone()),
            world.cause_faults(FAULTS)
        );
        world.link(0).sleep(Duration::from_secs(30)).await;
        let mut reads = Vec::new();
        for (key, name) in KEYS.iter().enumerate() {
            let began = world.now();
            let got = clients[key].get(name).await.ok();
            let ended = got.is_some().then(|| world.now());
            reads.push(Operation {
                key,
                is_write: false,
                value: got.and_then(|got| got.value).map_or(0, |value| history::number_in(&value)),
                began,
                ended,
            });
        }
        reads
    });
    let stuck = last_reads
        .iter()
        .any(|read| read.ended.is_none())
        .then(|| "a key cannot be read after the last fault".to_owned());
    let history = [&history.lock()[..], &last_reads].concat();
    Outcome {
        requests: history.len(),
        failed_requests: history.iter().filter(|operation| operation.ended.is_none()).count(),
        moves: mover.plans.all()[0].epoch - 1,
        violation: (0..KEYS.len())
            .find_map(|key| {
                history::violation(history.iter().filter(|operation| operation.key == key))
            })
            .or(stuck),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_seeds_are_linearizable_and_each_repeats_itself() {
        for seed in 0..10 {
            let [first, second] = [(); 2].map(|()| run(seed, None));
            assert_eq!((first.violation, first.failed_requests), (None, second.failed_requests));
        }
    }
}
