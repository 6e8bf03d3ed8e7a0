//! The hit curve, and a pool that sizes itself by it.

use std::{f64::consts::TAU, process::Command};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde_json::{Value, json};
use tidecache_e2e::{Dev, Run, binary, cohorts, curve_at, is_full_run, measured_reads, total};

use crate::traces::trace;

fn json(mut command: Command, flags: &str, input: &str) -> Value {
    command.args(flags.split_whitespace()).attempt(input).unwrap().parse().unwrap()
}

/// The status, once the curve has counted so many reads.
fn until_measured(dev: &Dev, reads: f64) -> Value {
    dev.until_steady("the curve has every read", |status| measured_reads(status) > reads - 1.0)
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
#[ignore = "needs a release build and the traces: run e2e/run"]
fn sizing_by_the_curve_costs_at_most_1_15_times_the_best_fixed_size_on_each_trace() {
    // Each break-even is in requests, and comes with the cost of the best fixed size under LRU.
    let cases = [
        ("web12.txt", "", [(4780, 52_053.0), (19_121, 36_285.0)]),
        ("orm-busy.txt", "", [(20_000, 107_570.0), (80_000, 88_763.0)]),
        ("cloudphysics.csv", "--key-column=lbn", [(5693, 101_372.0), (22_774, 97_711.0)]),
    ];
    for (name, flags, rows) in cases {
        let Some(text) = trace(name) else { continue };
        let text: String = text.split_inclusive('\n').take(400_000).collect();
        for (break_even, best_lru_cost) in rows {
            let flags = format!("simulate sizing - --json --break-even={break_even} {flags}");
            let report = json(Command::new(binary()), &flags, &text);
            let [own, of_lru] =
                [number(&report["costRatio"]), number(&report["cost"]) / best_lru_cost];
            println!("{name}, {break_even}: {own:.2} of the best fixed size, {of_lru:.2} of LRU's");
            assert!(own <= 1.15 && of_lru <= 1.15, "{report}");
        }
    }
}

/// A day of the scaling simulator's daily cycle, as a trace: from 100 to 700 keys are in use, and
/// each is read about once a minute. Besides, each key is in use for only two hours, and one read in
/// ten is for a key that never comes again.
fn daily_cycle() -> String {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut text = String::from("time,key\n");
    let mut second = 0.0;
    let mut retired = 0.0;
    while second < 86_400.0 {
        let in_use = 400.0 - 300.0 * (TAU * second / 86_400.0).cos();
        let key = match random.random_ratio(1, 10) {
            true => random.random::<u64>(),
            false => (retired + random.random_range(0.0..in_use)) as u64,
        };
        text += &format!("{second:.3},{key}\n");
        second += 0.9 * 60.0 / in_use;
        retired += 0.9 * 60.0 / 7200.0;
    }
    text
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn on_a_daily_cycle_it_costs_17_percent_less_than_the_best_fixed_size_and_advise_says_what_it_saves()
 {
    let day = daily_cycle();
    let flags = "- --json --key-column=key --time-column=time --break-even=5m";
    let report = json(Command::new(binary()), &format!("simulate sizing {flags} --max=16"), &day);
    println!("{report}");
    assert!(number(&report["costRatio"]) <= 0.83);

    let advice = json(Command::new(binary()), &format!("advise {flags} --value-size=1Mi"), &day);
    let paying = &advice["breakEven"];
    println!("{paying}");
    assert!((400.0..1200.0).contains(&number(&paying["size"]["entries"])));
    assert!(number(&paying["meanBytes"]) < 0.8 * number(&paying["peakBytes"]));
    assert!(advice["manifest"].as_str().unwrap().contains("breakEven: 5m"));
}

#[test]
#[ignore = "needs a release build and the traces: run e2e/run"]
fn the_live_curve_is_within_0_02_of_what_half_and_twice_the_cohorts_then_get() {
    let cases = [
        ("web12.txt", "--value-size=16Ki"),
        ("orm-busy.txt", "--value-size=8Ki"),
        ("cloudphysics.csv", "--value-size=8Ki --key-column=lbn"),
    ];
    for (name, flags) in cases.into_iter().take(if is_full_run() { 3 } else { 1 }) {
        let Some(text) = trace(name) else { continue };
        // All of a trace must be replayed within the curve's window.
        let most_lines = if is_full_run() { 400_000 } else { 30_000 };
        let text: String = text.split_inclusive('\n').take(most_lines).collect();
        let replay = |size: usize| {
            let dev =
                crate::dev(&format!("{{cohorts: {{min: {size}, max: {size}, capacity: 16Mi}}}}"));
            dev.until_steady("all have slots", |status| cohorts(status).len() == size);
            let counts = json(dev.command(&["replay", "-", "--json"]), flags, &text);
            let reads = number(&counts["requests"]);
            (number(&counts["hits"]) / reads, until_measured(&dev, reads))
        };
        let [half, present, twice] = std::thread::scope(|scope| {
            [1, 2, 4].map(|size| scope.spawn(move || replay(size))).map(|it| it.join().unwrap())
        });
        for (size, measured) in [(1.0, half.0), (2.0, present.0), (4.0, twice.0)] {
            let foretold = curve_at(&present.1, size).unwrap();
            println!("{name}, {size} cohorts: {foretold:.4} foretold, {measured:.4} measured");
            assert!((foretold - measured).abs() <= 0.02);
        }
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn with_every_default_80_mib_that_are_read_10_000_times_a_second_stay_on_one_cohort() {
    let dev = crate::dev("{}");
    for mode in ["fill", "read"] {
        dev.command(&["load", mode, "--keys=81920", "--rate=10000"]).succeed();
    }
    let status = dev.status();
    assert_eq!((cohorts(&status).len(), total(&status, "entries")), (1, 81_920), "{}", dev.log());
}

fn hit_ratio(dev: &Dev, keys: &str) -> f64 {
    let counts = json(dev.command(&["replay", "-", "--json"]), "--value-size=16Ki", keys);
    number(&counts["hits"]) / number(&counts["requests"])
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn a_pool_that_shrinks_drops_its_coldest_entries_and_loses_the_hits_that_the_curve_foretold() {
    [1, 2].into_iter().for_each(shrink_with);
}

fn shrink_with(copies: usize) {
    let spec = |min, break_even| {
        let pool = json!({"min": min, "max": 4, "capacity": "16Mi", "copies": copies});
        json!({"cohorts": pool, "scaling": {"scaleInAfter": "1s", "breakEven": break_even}})
            .to_string()
    };
    let dev = crate::dev(&spec(4, "1h"));
    dev.until_steady("all have slots", |status| cohorts(status).len() == 4);
    let all = crate::traces::zipf(8000, 12_000);
    let keys = Vec::from_iter(all.split_inclusive('\n'));
    // The first reads miss at any size, so the forecast is the curve for the later ones.
    let [cold_hits, all_hits] = [0..6000, 6000..10_000].map(|reads| {
        hit_ratio(&dev, &keys[reads.clone()].concat());
        let status = until_measured(&dev, reads.end as f64);
        curve_at(&status, copies as f64).unwrap() * reads.end as f64
    });
    let foretold = (all_hits - cold_hits) / 4000.0;

    // With no reads, nothing pays.
    dev.edit(&spec(1, "1s"));
    dev.until_steady("it has shrunk", |status| cohorts(status).len() == copies);
    assert_eq!(dev.log().matches("does not pay").count(), 4 - copies);
    // These reads are too few to refill a cohort that had kept the wrong entries.
    let measured = hit_ratio(&dev, &keys[10_000..].concat());
    println!("{copies} copies: {foretold:.4} foretold, {measured:.4} measured");
    assert!((foretold - measured).abs() <= 0.04);
}
