//! Ranges move while clients read and write.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_api::v1::{DeleteRequest, operation::Kind, outcome};
use tokio::task::JoinSet;

use crate::harness::{Client, Cluster, get, put};

const WRITERS: usize = 4;
const KEYS: usize = 2000;
const BATCH: usize = 25;

/// Each key has one writer, which gives it rising numbers. Every fifth is written as a delete.
struct History {
    started: Vec<AtomicU64>,
    acknowledged: Vec<AtomicU64>,
    stop: AtomicBool,
}

fn is_delete(number: u64) -> bool {
    number.is_multiple_of(5)
}

impl History {
    async fn write(self: Arc<Self>, client: Client, writer: usize) -> u64 {
        let mut rng = StdRng::seed_from_u64(writer as u64);
        let mut writes = 0;
        while !self.stop.load(SeqCst) {
            let keys = (0..BATCH).map(|_| rng.random_range(0..KEYS / WRITERS) * WRITERS + writer);
            let planned: Vec<_> =
                keys.map(|key| (key, self.started[key].fetch_add(1, SeqCst) + 1)).collect();
            let operations = planned.iter().map(|&(key, number)| match is_delete(number) {
                true => Kind::Delete(DeleteRequest { key: key.to_string().into() }),
                false => Kind::Put(put(
                    key.to_string(),
                    format!("{key} {number:0width$}", width = number as usize % 300),
                )),
            });
            let outcomes = client.batch(operations).await.unwrap();
            assert!(
                !outcomes.iter().any(|outcome| matches!(outcome, outcome::Kind::Failure(_))),
                "{outcomes:?}"
            );
            planned.iter().for_each(|&(key, number)| self.acknowledged[key].store(number, SeqCst));
            writes += BATCH as u64;
        }
        writes
    }

    async fn read(self: Arc<Self>, client: Client, seed: u64) -> u64 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut reads = 0;
        while !self.stop.load(SeqCst) {
            self.check(&client, (0..BATCH).map(|_| rng.random_range(0..KEYS)).collect()).await;
            reads += BATCH as u64;
        }
        reads
    }

    /// A read must give a write from the last acknowledged before it to the last started after.
    async fn check(&self, client: &Client, keys: Vec<usize>) {
        let oldest: Vec<_> = keys.iter().map(|&key| self.acknowledged[key].load(SeqCst)).collect();
        let outcomes =
            client.batch(keys.iter().map(|key| Kind::Get(get(key.to_string())))).await.unwrap();
        for ((key, oldest), outcome) in keys.into_iter().zip(oldest).zip(outcomes) {
            let mut allowed = oldest..=self.started[key].load(SeqCst);
            let outcome::Kind::Get(read) = outcome else { panic!("{outcome:?}") };
            match str::from_utf8(&read.value).unwrap().split_once(' ') {
                Some((owner, number)) => assert!(
                    owner == key.to_string() && allowed.contains(&number.parse().unwrap()),
                    "key {key} gave {owner} {number}, not one of {allowed:?}"
                ),
                None => {
                    assert!(allowed.any(is_delete), "key {key} is missing, after write {oldest}")
                }
            }
        }
    }

    /// Adds to a counter by compare-and-set, and returns how often that worked.
    async fn count(self: Arc<Self>, client: Client) -> u64 {
        let mut added = 0;
        while !self.stop.load(SeqCst) {
            let entry = client.entry("counter").await.unwrap();
            let next = str::from_utf8(&entry.value).unwrap().parse::<u64>().unwrap() + 1;
            added += u64::from(
                client.compare_and_set("counter", &next.to_string(), entry.version).await.0,
            );
        }
        added
    }
}

/// Splits and merges at random under checked load. `disturb` runs before each.
async fn churn(mut cluster: Cluster, splits: usize, disturb: impl Fn(&Cluster, usize)) {
    let zeros = || (0..KEYS).map(|_| AtomicU64::new(0)).collect();
    let history =
        Arc::new(History { started: zeros(), acknowledged: zeros(), stop: AtomicBool::new(false) });
    cluster.client(0).put("counter", "0").await.unwrap();
    let mut traffic = JoinSet::new();
    let mut counters = JoinSet::new();
    for n in 0..WRITERS {
        traffic.spawn(history.clone().write(cluster.client(n % 2), n));
        traffic.spawn(history.clone().read(cluster.client(n % 2), 100 + n as u64));
    }
    (0..2).for_each(|n| drop(counters.spawn(history.clone().count(cluster.client(n)))));

    let mut rng = StdRng::seed_from_u64(1);
    let mut splits_left = splits;
    let mut step = 0;
    let fewest = cluster.spec.borrow().cohorts.copies as usize;
    while let names = cluster.names()
        && (splits_left > 0 || names.len() > fewest)
    {
        disturb(&cluster, step);
        step += 1;
        if splits_left > 0 && rng.random_range(fewest..6) >= names.len() {
            cluster.split().await;
            splits_left -= 1;
        } else {
            cluster.merge(&names[rng.random_range(0..names.len())]).await;
        }
    }
    history.stop.store(true, SeqCst);

    assert!(traffic.join_all().await.iter().all(|&requests| requests > 10 * splits as u64));
    history.check(&cluster.client(1), (0..KEYS).collect()).await;
    let added: u64 = counters.join_all().await.iter().sum();
    assert_eq!(cluster.client(1).text("counter").await, Some(added.to_string()));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_value_is_stale_or_missing_over_100_splits_and_100_merges() {
    churn(Cluster::start(32 << 20).await, 100, |_, _| {}).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nor_when_saves_fail_and_two_coordinators_both_believe_they_lead() {
    let cluster = Cluster::start(32 << 20).await;
    cluster.store.lock().fail_every = 7;
    churn(cluster, 8, |cluster, step| {
        let leads = [[true, false], [true, true], [false, true]][step % 3];
        cluster.leads.iter().zip(leads).for_each(|(sender, leads)| _ = sender.send_replace(leads));
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nor_with_two_copies() {
    let cluster = Cluster::start(32 << 20).await;
    cluster.spec.send_modify(|spec| spec.cohorts.copies = 2);
    churn(cluster, 10, |_, _| {}).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_death_costs_only_that_cohorts_entries() {
    let mut cluster = Cluster::start(32 << 20).await;
    let victim = cluster.split().await;
    let client = cluster.client(1);
    let keys = || (0..1000).map(|n| n.to_string());
    client.batch(keys().map(|key| Kind::Put(put(&key, &key)))).await.unwrap();

    cluster.kill(&victim);
    cluster.until(|status| status.ready && status.cohorts.len() == 1).await;

    for key in keys() {
        let survives = tidecache_api::slot::slot_of(key.as_bytes()) >= 8192;
        assert_eq!(client.text(&key).await, survives.then_some(key));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_64_mib_value_moves_with_its_range() {
    let mut cluster = Cluster::start(80 << 20).await;
    let client = cluster.client(0);
    let value = b"0123456789abcdef".repeat(4 << 20);
    let version = client.put("large", &value).await.unwrap();
    cluster.split().await;
    cluster.merge("c0").await;
    let entry = client.entry("large").await.unwrap();
    assert!(entry.value == value && entry.version == version);
}
