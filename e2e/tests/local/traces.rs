use std::{path::PathBuf, process::Command};

use rand::{
    SeedableRng,
    distr::{Distribution, weighted::WeightedIndex},
    rngs::Xoshiro256PlusPlus,
};
use serde_json::{Value, json};
use tidecache_e2e::{Run, cohorts, repository, total};

/// The text of a public trace from the folder in `TIDECACHE_TRACES`. They are not ours to ship.
pub fn trace(name: &str) -> Option<String> {
    let folder =
        std::env::var_os("TIDECACHE_TRACES").map_or(repository("../shared/traces"), PathBuf::from);
    let path = folder.join(format!("{name}.xz"));
    if !path.exists() {
        eprintln!("\n*** SKIPPED: {} is missing; set TIDECACHE_TRACES ***\n", path.display());
        return None;
    }
    Some(Command::new("xz").arg("-dc").arg(path).succeed())
}

#[test]
#[ignore = "needs a release build and the traces: run e2e/run"]
fn web12_grows_one_small_cohort_and_misses_each_key_once_with_every_index() {
    let Some(web12) = trace("web12.txt") else { return };
    for index in ["ExtendibleHash", "BPlusTree", "CountingBloom"] {
        let dev = crate::dev(&format!("{{cohorts: {{capacity: 8Mi, index: {index}}}}}"));
        assert_eq!(cohorts(&dev.status()).len(), 1);
        let counts =
            dev.command(&["replay", "-", "--value-size=1024", "--json"]).attempt(&web12).unwrap();
        let expected = json!({"requests": 95_607, "hits": 81_851, "misses": 13_756, "errors": 0, "wrongValues": 0});
        assert_eq!(serde_json::from_str::<Value>(&counts).unwrap(), expected);
        let size = cohorts(
            &dev.until_steady("all are counted", |status| total(status, "entries") == 13_756),
        )
        .len();
        println!("{index}: {size} cohorts, {}", counts.trim());
        assert!(size >= 3);
    }
}

#[test]
#[ignore = "needs a release build and the traces: run e2e/run"]
fn eviction_matches_libcachesim_on_each_trace() {
    // LRU and S3-FIFO in libCacheSim 0.3.5, with room for a tenth of the keys.
    let cases = [
        ("web12.txt", "--entries=1375", 0.6848, 0.7212),
        ("orm-busy.txt", "--entries=4417", 0.8580, 0.8689),
        ("cloudphysics.csv", "--entries=4897 --key-column=lbn", 0.1951, 0.2447),
    ];
    for (name, flags, lru, s3fifo) in cases {
        let Some(keys) = trace(name) else { continue };
        let ratio = |policy| {
            let mut command = Command::new(crate::binary());
            let json = command
                .args(["simulate", "eviction", "-", "--json", policy])
                .args(flags.split(' '))
                .attempt(&keys);
            json.unwrap().parse::<Value>().unwrap()["hitRatio"].as_f64().unwrap()
        };
        let ours = [ratio("--policy=lru"), ratio("--policy=s3fifo")];
        println!("{name}: {ours:.4?}");
        assert!((ours[0] - lru).abs() < 0.0001 && ours[1] >= s3fifo - 0.003);
    }
}

/// A trace of keys drawn from Zipf 0.9.
pub fn zipf(objects: u32, reads: usize) -> String {
    let ranks = WeightedIndex::new((1..=objects).map(|rank| f64::from(rank).powf(-0.9))).unwrap();
    let keys = ranks.sample_iter(Xoshiro256PlusPlus::seed_from_u64(1));
    keys.take(reads).map(|key| format!("{key}\n")).collect()
}

pub fn simulated_latency_ms(keys: &str, flags: &[&str]) -> f64 {
    let mut command = Command::new(crate::binary());
    let json = command.args(["simulate", "chunks", "-", "--json"]).args(flags).attempt(keys);
    json.unwrap().parse::<Value>().unwrap()["meanLatencyMs"].as_f64().unwrap()
}

#[test]
#[ignore = "needs a release build and the traces: run e2e/run"]
fn aca_beats_lru_on_zipf_and_keeps_up_with_the_better_of_lru_and_lfu_on_each_trace() {
    let latencies = |name: &str, keys: &str, flags: &[&str]| {
        let latencies = ["aca", "acr", "lru", "lfu"]
            .map(|policy| simulated_latency_ms(keys, &[flags, &["--policy", policy]].concat()));
        println!("{name}: ACA, ACR, LRU and LFU give {latencies:.1?} ms");
        latencies
    };
    let [aca, _, lru, _] = latencies("Zipf", &zipf(10_000, 100_000), &[]);
    assert!(aca <= 0.82 * lru);
    let traces: [(_, &[_]); 3] =
        [("web12.txt", &[]), ("orm-busy.txt", &[]), ("cloudphysics.csv", &["--key-column=lbn"])];
    for (name, flags) in traces {
        let Some(keys) = trace(name) else { continue };
        let [aca, _, lru, lfu] = latencies(name, &keys, flags);
        assert!(aca <= 1.02 * lru.min(lfu));
    }
}

#[test]
#[ignore = "needs a release build and the traces: run e2e/run"]
fn the_cluster_that_advise_describes_gets_the_hit_ratio_that_it_predicts() {
    let Some(web12) = trace("web12.txt") else { return };
    let flags = ["-", "--value-size=8Ki", "--json"];
    let advice = Command::new(crate::binary()).arg("advise").args(flags).attempt(&web12);
    let advice: Value = advice.unwrap().parse().unwrap();
    let dev = crate::dev(advice["manifest"].as_str().unwrap().split_once("\nspec:").unwrap().1);
    let counts: Value =
        dev.command(&["replay"]).args(flags).attempt(&web12).unwrap().parse().unwrap();
    let predicted = advice["advised"]["s3fifo"].as_f64().unwrap();
    let measured = counts["hits"].as_f64().unwrap() / counts["requests"].as_f64().unwrap();
    println!(
        "advised {}: {predicted:.4} predicted, {measured:.4} measured",
        advice["advised"]["bytes"]
    );
    assert!(predicted > 0.8 && (-0.01..0.04).contains(&(measured - predicted)));
}
