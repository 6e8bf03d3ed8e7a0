//! The hit curve of a running pool, spares, and traces with writes and times.

use serde_json::{Value, json};
use tidecache_e2e::{
    Dev, Process, Run, cohorts, curve_at, measured_reads, steady_size, total, until,
};

use crate::{BINARY, admin, say, status};

/// Waits until the curve has counted so many reads.
fn until_measured(dev: &Dev, size: usize, reads: f64) -> Value {
    dev.until_steady("the curve has every read", |status| {
        steady_size(status) == Some(size) && (measured_reads(status) - reads).abs() < 0.5
    })
}

/// The curve's hit ratio after the keys are read again in a split pool, and again in a merged one.
///
/// A pool can look steady between two moves, and a read during a move may come before its key's
/// sample. Such a run gives `None`.
fn hit_ratios_after_moves(copies: usize) -> Option<Vec<f64>> {
    let spec = |size| {
        let cohorts = json!({"min": size, "max": size, "copies": copies, "capacity": "64Mi"});
        json!({"cohorts": cohorts}).to_string()
    };
    let dev = Dev::start(BINARY, &spec(copies));
    let mut ratios = Vec::new();
    for (rounds, size) in [(1.0, copies), (2.0, copies + 1), (3.0, copies)] {
        dev.edit(&spec(size));
        let before = until_measured(&dev, size, 300.0 * (rounds - 1.0));
        dev.command(&["load", "aside", "--keys=300", "--rate=50000"]).succeed();
        let after = until_measured(&dev, size, 300.0 * rounds);
        (after["epoch"] == before["epoch"]).then_some(())?;
        ratios.push(curve_at(&after, 1.0).unwrap());
    }
    Some(ratios.split_off(1))
}

#[test]
fn the_curve_and_its_sample_last_through_splits_and_merges_with_one_copy_or_two() {
    for copies in [1, 2] {
        let ratios = until("no move overlaps a read", || hit_ratios_after_moves(copies));
        // A key that the new owner's sample lacked would miss in the curve.
        let is_right = |(ratio, right): (&f64, f64)| (ratio - right).abs() < 1e-6;
        assert!(ratios.iter().zip([1.0 / 2.0, 2.0 / 3.0]).all(is_right), "{ratios:?}");
    }
}

#[test]
fn the_curve_counts_deletes_expiry_and_flushes_and_shows_in_the_status_and_the_metrics() {
    let dev = Dev::start(BINARY, "{cohorts: {min: 2}}");
    until_measured(&dev, 2, 0.0);
    let resp = dev.address("resp");
    say(resp, "SET kept 1|SET deleted 1|SET expired 1|DEL deleted|PEXPIRE expired 1|");
    until("it expires", || (say(resp, "EXISTS expired|") == ":0|").then_some(()));
    say(resp, "GET kept|GET kept|GET deleted|GET expired|");
    assert_eq!(curve_at(&until_measured(&dev, 2, 4.0), 16.0), Some(0.5));

    let shown = dev.command(&["status"]).succeed();
    let line = "keys: 50.0% hits with 2 cohorts, 50.0% with one more, 50.0% with one fewer; earning nothing: 1\n";
    assert!(shown.contains(line), "{shown}");
    let metrics = admin(&dev, "/metrics");
    for line in [r#"earning_nothing{pool="keys"} 1.0"#, r#"hit_curve{pool="keys",cohorts="4"} 0.5"#]
    {
        assert!(metrics.contains(line), "{metrics}");
    }

    say(resp, "FLUSHALL|GET kept|");
    assert_eq!(curve_at(&until_measured(&dev, 2, 5.0), 16.0), Some(0.4));
}

#[test]
fn in_a_pool_that_a_flood_keeps_full_the_hot_keys_keep_their_second_copies() {
    for eviction in ["S3Fifo", "Lru", "SegmentedLru"] {
        let pool = json!({"max": 2, "copies": 2, "capacity": "8Mi", "eviction": eviction});
        let dev = Dev::start(
            BINARY,
            &json!({"cohorts": pool, "scaling": {"breakEven": "1h"}}).to_string(),
        );
        until_measured(&dev, 2, 0.0);
        let load = |flags: &[&str]| {
            let mut load = dev.command(&["load", "aside", "--keys=30", "--value-size=16Ki"]);
            load.args(flags).succeed().parse::<Value>().unwrap()["misses"].as_u64().unwrap()
        };
        // The new keys fill the pool three times over.
        let mut misses = 0;
        while misses < 1300 {
            misses += load(&["--one-time=30", "--duration=500ms"]);
        }
        let victim = cohorts(&status(&dev))[0].clone();
        Process::of(&victim).kill();
        dev.until_steady("it is replaced", |status| cohorts(status)[0]["pid"] != victim["pid"]);
        assert_eq!(load(&[]), 0, "{eviction}");
    }
}

#[test]
fn a_spare_stays_empty_until_a_launch_takes_it_and_another_then_takes_its_place() {
    let spec = |min| format!("{{cohorts: {{min: {min}, capacity: 16Mi, spare: 1}}}}");
    let dev = Dev::start(BINARY, &spec(1));
    let ready_spare = |size| {
        until("a spare is ready", || {
            let status = Some(status(&dev)).filter(|status| steady_size(status) == Some(size))?;
            let is_ready =
                |cohort: &&Value| cohort["spare"] == true && cohort["state"] == "Standby";
            cohorts(&status).iter().find(is_ready).map(|cohort| cohort["name"].clone())
        })
    };
    let first = ready_spare(1);
    dev.command(&["load", "fill", "--keys=500", "--rate=50000"]).succeed();
    assert!(dev.command(&["status"]).succeed().contains(" Spare "));

    dev.edit(&spec(2));
    assert_ne!(ready_spare(2), first);
    let status = dev.until_steady("all are counted", |status| total(status, "entries") == 500);
    assert_eq!(cohorts(&status).len(), 3);
}

#[test]
fn replay_keeps_to_a_traces_writes_deletes_sizes_and_times_to_live() {
    let dev = Dev::start(BINARY, "{}");
    let commands = [
        (0, r#""SET" "a" "12345" "EX" "60""#),
        (1, r#""SET" "b" "1""#),
        (59, r#""MGET" "a" "b""#),
        (60, r#""DEL" "b""#),
        (61, r#""MGET" "a" "b""#),
    ];
    let trace = commands.map(|(second, words)| format!("{second}.0 [0 lua] {words}\n")).concat();
    let counts = dev.command(&["replay", "-", "--json", "--speed=1000"]).attempt(&trace).unwrap();
    assert_eq!(
        counts.parse::<Value>().unwrap(),
        json!({"requests": 4, "hits": 2, "misses": 2, "errors": 0, "wrongValues": 0, "writes": 2, "deletes": 1})
    );
    assert_eq!(say(dev.address("resp"), "STRLEN a|"), ":5|");
}
