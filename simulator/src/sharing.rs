//! Tenants that share one key space in a real store, as in chapter 2 of Alfares's thesis.
//!
//! They take turns at random. Each reads an object by its own Zipf law, and writes it on a miss.

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde::Serialize;
use tidecache_api::{
    reply::Item,
    slot::slot_of,
    tenant::{KeySpace, TenantId},
};
use tidecache_store::{
    Config, EvictionKind, IndexKind, KeyGuard, Store, Tenant, Terms, Time, WriteError,
};

use crate::zipf::Zipf;

/// Objects of this size have the same size of cell with up to twenty holders.
const VALUE: [u8; 3860] = [0; 3860];
/// The store is maintained after this many requests.
const MAINTAIN_EVERY: u64 = 10_000;
const LOOKS_PER_REQUEST: usize = 8;
const NOW: Time = Time(1);

pub struct Setup {
    /// For each tenant, its share in objects and its exponent.
    pub tenants: Vec<(usize, f64)>,
    pub objects: usize,
    /// The requests that are counted. A fifth as many come first.
    pub requests: u64,
    pub eviction: EvictionKind,
    pub seed: u64,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    /// For each tenant and rank, the part of the time that the tenant held the object.
    pub hit_probability: Vec<Vec<f64>>,
    /// For each tenant, its reads that found an object that it held, and one that anybody held.
    pub hit_ratio: Vec<f64>,
    pub served_ratio: Vec<f64>,
    /// The writes that caused more than one eviction.
    pub ripple_ratio: f64,
    pub longest_ripple: u64,
}

/// What a tenant's read found.
#[derive(Clone, Copy, PartialEq)]
enum Found {
    Held,
    Shared,
    Nothing,
}

struct Cache {
    store: Store,
    tenants: Vec<Tenant>,
}

impl Cache {
    fn new(setup: &Setup) -> Result<Self, WriteError> {
        let eviction = setup.eviction;
        let index = IndexKind::ExtendibleHash;
        let seat = |shares: &mut dyn Iterator<Item = usize>| {
            let store =
                Store::with_one_shard(Config { capacity_bytes: 1 << 40, index, eviction, seed: 0 });
            let terms = shares.enumerate().map(|(n, share_bytes)| {
                let id = TenantId::named(&n.to_string());
                let space = KeySpace::named("all");
                Terms { id, space, eviction, share_bytes, borrows: false }
            });
            let tenants =
                store.set_tenants(&Vec::from_iter(terms), 0).into_iter().flatten().collect();
            Self { store, tenants }
        };
        let probe = seat(&mut [1 << 30].into_iter());
        probe.request(0, 0)?;
        let object_bytes = probe.store.usage(probe.tenants[0]).charged_bytes as usize;
        Ok(seat(&mut setup.tenants.iter().map(|(share, _)| share * object_bytes)))
    }

    fn with_key<T>(&self, tenant: usize, rank: usize, act: impl FnOnce(&mut KeyGuard) -> T) -> T {
        let key = (rank as u32).to_le_bytes();
        let mut slot = self.store.lock(slot_of(&key));
        assert!(slot.act_for(self.tenants[tenant]), "no tenant is ever removed");
        act(&mut slot.key(&key, NOW))
    }

    fn request(&self, tenant: usize, rank: usize) -> Result<Found, WriteError> {
        self.with_key(tenant, rank, |key| {
            if key.item().is_none() {
                return key
                    .write(Item { value: &VALUE, ..Item::default() })
                    .map(|_| Found::Nothing);
            }
            let found = if key.is_held_by_others() { Found::Shared } else { Found::Held };
            key.count_hit();
            Ok(found)
        })
    }

    fn holds(&self, tenant: usize, rank: usize) -> bool {
        self.with_key(tenant, rank, |key| key.item().is_some() && !key.is_held_by_others())
    }
}

/// The paper's hit probability is that of finding an object in the tenant's own list. Requests do
/// not depend on what is cached, so that equals the part of the time that it is there. Looking at
/// a few ranks after each request measures it for rare objects as well as for popular ones.
pub fn run(setup: &Setup) -> Result<Outcome, WriteError> {
    let cache = Cache::new(setup)?;
    let mut rng = StdRng::seed_from_u64(setup.seed);
    let laws: Vec<_> =
        setup.tenants.iter().map(|&(_, exponent)| Zipf::new(setup.objects, exponent)).collect();
    let mut held = vec![vec![0.0; setup.objects]; laws.len()];
    let mut looks = vec![0.0f64; setup.objects];
    let mut ranks = (0..setup.objects).cycle();
    let mut reads = vec![[0.0f64; 3]; laws.len()];
    let mut ripples = Vec::new();
    let warm_up = setup.requests / 5;
    for step in 0..warm_up + setup.requests {
        if step % MAINTAIN_EVERY == 0 {
            cache.store.maintain(NOW, Duration::from_secs(1));
        }
        let tenant = rng.random_range(0..laws.len());
        let rippled = || cache.store.usage(cache.tenants[tenant]).rippled;
        let before = rippled();
        let found = cache.request(tenant, laws[tenant].draw(&mut rng))?;
        if step < warm_up {
            continue;
        }
        reads[tenant][found as usize] += 1.0;
        ripples.extend((found == Found::Nothing).then(|| rippled() - before));
        for rank in ranks.by_ref().take(LOOKS_PER_REQUEST) {
            looks[rank] += 1.0;
            held.iter_mut()
                .enumerate()
                .for_each(|(n, row)| row[rank] += f64::from(u8::from(cache.holds(n, rank))));
        }
    }
    let by_rank = |row: &Vec<f64>| {
        row.iter().zip(&looks).map(|(held, looks)| held / looks.max(1.0)).collect()
    };
    let ratio = |kinds| {
        reads
            .iter()
            .map(|n| n[..kinds].iter().sum::<f64>() / n.iter().sum::<f64>().max(1.0))
            .collect()
    };
    Ok(Outcome {
        hit_probability: held.iter().map(by_rank).collect(),
        hit_ratio: ratio(1),
        served_ratio: ratio(2),
        ripple_ratio: ripples.iter().filter(|&&length| length > 1).count() as f64
            / ripples.len().max(1) as f64,
        longest_ripple: ripples.into_iter().max().unwrap_or_default(),
    })
}
