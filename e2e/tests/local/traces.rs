use std::{path::PathBuf, process::Command};

use serde_json::{Value, json};
use tidecache_e2e::{Run, cohorts, repository, total};

/// The text of a public trace from the folder in `TIDECACHE_TRACES`. They are not ours to ship.
fn trace(name: &str) -> Option<String> {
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
