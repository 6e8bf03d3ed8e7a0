use std::process::Command;

use serde_json::Value;
use tidecache_e2e::{Run, is_full_run};

fn simulate(args: &str) -> Result<String, String> {
    Command::new(crate::binary()).arg("simulate").args(args.split(' ')).attempt("")
}

/// With `flag`, one of the seeds must fail, and fail in the same way when it is run alone.
fn assert_a_failure_replays(simulator: &str, seeds: u32, flag: &str) {
    let failures = simulate(&format!("{simulator} --seeds={seeds} {flag}")).unwrap_err();
    let first = failures.lines().find(|line| line.starts_with("--seed")).expect(&failures);
    let seed = first.split(':').next().unwrap();
    let replayed = simulate(&format!("{simulator} {seed} {flag}")).unwrap_err();
    assert!(replayed.contains(first), "{replayed}");
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn no_seed_gives_a_stale_read_unless_epochs_go_unchecked_and_then_it_replays() {
    let seeds = if is_full_run() { 100_000 } else { 300 };
    let counts: Value = simulate(&format!("faults --seeds={seeds}")).unwrap().parse().unwrap();
    println!("{counts}");
    for reached in ["concurrentMigrations", "preemptedMigrations", "slowedRequests", "silentMisses"]
    {
        assert!(counts[reached].as_u64() > Some(0), "{reached}");
    }

    assert_a_failure_replays("faults", 100, "--without-epoch-check");
    // A run ends at its first violation, which is more often a lost write than a stale read.
    let failure = |seed| simulate(&format!("faults --seed={seed} --without-epoch-check")).err();
    let is_stale = |seed| failure(seed).is_some_and(|text| text.contains("stale value"));
    let stale = (0..2000).find(|&seed| is_stale(seed)).expect("no seed gives a stale read");
    assert_eq!(failure(stale), failure(stale));
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn no_seed_loses_or_revives_an_object_unless_a_guard_is_taken_away_and_then_it_replays() {
    let seeds = if is_full_run() { 10_000 } else { 300 };
    println!("{}", simulate(&format!("edge --seeds={seeds}")).unwrap());

    // The races that the other two guards prevent come up less often.
    let rare = [("no-floor", 3000), ("no-tickets", 1000)].into_iter().filter(|_| is_full_run());
    for (shortcut, seeds) in [("retire-unlocked", 300)].into_iter().chain(rare) {
        assert_a_failure_replays("edge", seeds, &format!("--shortcut={shortcut}"));
    }
}

fn rows(args: &str) -> Vec<Value> {
    serde_json::from_str(&simulate(&format!("scaling --json {args}")).unwrap()).unwrap()
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn prelaunch_cuts_the_time_spent_overflowing_fourteenfold_on_the_papers_workload() {
    let [threshold, forecast, late] = ["threshold", "forecast", "on-overflow"].map(|policy| {
        let rows = rows(&format!("--workload=paper-50,paper-255 --policy={policy}"));
        rows.iter().map(|row| row["overflowSeconds"].as_f64().unwrap()).sum::<f64>()
    });
    println!(
        "overflow: {threshold} s with Threshold, {forecast} s with Forecast, {late} s on overflow"
    );
    assert!(late > 0.0 && 14.0 * forecast <= late);
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn on_ramps_and_daily_cycles_forecast_evicts_nothing_within_1_3_times_the_ideal_cohort_hours() {
    for row in rows("--workload=ramp,daily --policy=forecast") {
        let [evictions, hours, ideal] = ["evictions", "cohortHours", "idealCohortHours"]
            .map(|name| row[name].as_f64().unwrap());
        assert!(evictions == 0.0 && hours <= 1.3 * ideal, "{row}");
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn threshold_takes_at_most_1_6_times_the_ideal_and_overflows_14_times_less_than_launching_late() {
    // A day takes the longest to simulate.
    let start_ups =
        |workload| if workload == "ramp" || is_full_run() { "5,30,60,120" } else { "120" };
    for workload in ["ramp", "daily"] {
        let [threshold, late] = ["threshold", "on-overflow"].map(|policy| {
            rows(&format!(
                "--workload={workload} --policy={policy} --start-up={}",
                start_ups(workload)
            ))
        });
        let figure = |row: &Value, name: &str| row[name].as_f64().unwrap();
        for row in &threshold {
            assert!(figure(row, "cohortHours") <= 1.6 * figure(row, "idealCohortHours"), "{row}");
        }
        let [early, late] = [threshold, late]
            .map(|rows| rows.iter().map(|row| figure(row, "overflowSeconds")).sum::<f64>());
        assert!(late > 0.0 && 14.0 * early <= late, "{workload}: {early} s and {late} s");
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn with_spares_the_spike_evicts_nothing_at_any_start_up_time() {
    let spike = "--workload=spike --policy=threshold,forecast";
    assert!(rows(&format!("{spike} --start-up=600")).iter().all(|row| row["evictions"] != 0.0));
    for row in rows(&format!("{spike} --start-up=5,30,60,120,600 --spare=8")) {
        assert_eq!(row["evictions"], 0.0, "{row}");
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn many_cohorts_stay_balanced_and_their_ring_fits_a_config_map() {
    let cohorts = if is_full_run() { 1000 } else { 300 };
    let balance: Value =
        simulate(&format!("balance --cohorts={cohorts}")).unwrap().parse().unwrap();
    println!("{balance}");
    assert!(balance["cohorts"] == cohorts && balance["ringBytes"].as_u64() < Some(1 << 20));
    assert!(balance["worstFullestOverMean"].as_f64().unwrap() <= 1.3);
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn sharing_gives_the_hit_probabilities_of_exact_lru_within_0_02() {
    for (shares, expected) in [
        ("8,8,8", [[0.368, 0.076, 0.014], [0.126, 0.041, 0.014], [0.716, 0.117, 0.012]]),
        ("8,8,64", [[0.407, 0.088, 0.016], [0.137, 0.045, 0.014], [1.0, 0.757, 0.122]]),
        ("64,8,8", [[0.984, 0.514, 0.128], [0.136, 0.044, 0.014], [0.776, 0.140, 0.014]]),
        ("64,64,64", [[0.993, 0.575, 0.150], [0.726, 0.333, 0.125], [1.0, 0.826, 0.149]]),
    ] {
        let args = format!("sharing --shares={shares} --zipf=0.75,0.5,1 --objects=1000 --json");
        let outcome: Value = simulate(&args).unwrap().parse().unwrap();
        for (tenant, expected) in expected.iter().enumerate() {
            let got = [1, 10, 100]
                .map(|rank| outcome["hitProbability"][tenant][rank - 1].as_f64().unwrap());
            assert!(
                got.iter().zip(expected).all(|(a, b)| (a - b).abs() <= 0.02),
                "{shares}: {got:?}"
            );
        }
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn the_adaptive_split_is_within_5_percent_of_the_best_fixed_one_and_beats_an_even_one() {
    let plot = tempfile::NamedTempFile::with_suffix(".svg").unwrap();
    let said = simulate(&format!("layers --json --plot={}", plot.path().display()));
    let outcomes: Vec<Value> = serde_json::from_str(&said.unwrap()).unwrap();
    assert_eq!(std::fs::read_to_string(plot).unwrap().matches("rack 0").count(), 4);
    assert_eq!(outcomes.len(), 4);
    for outcome in outcomes {
        let [adaptive, even, best] =
            ["adaptiveMs", "evenMs", "bestFixedMs"].map(|name| outcome[name].as_f64().unwrap());
        // docs/performance.md gives the two in which no split gains the 14% that is our target.
        let needed = if best <= 0.86 * even { 0.86 } else { 1.0 };
        assert!(
            adaptive <= needed * even && adaptive <= 1.05 * best,
            "{}: {adaptive}, {even}, {best}",
            outcome["experiment"]
        );
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn the_geo_store_is_linearizable_for_every_seed_unless_an_unsafe_shortcut_is_put_back() {
    println!(
        "{}",
        simulate(&format!("geo --seeds={}", if is_full_run() { 10_000 } else { 1000 })).unwrap()
    );
    for shortcut in ["small-agreement", "unmarked-chunks", "partial-finalize"] {
        let failures = simulate(&format!("geo --seeds=300 --shortcut={shortcut}")).unwrap_err();
        println!("{shortcut}: {}", failures.lines().next().unwrap());
        assert!(failures.contains("an older value"), "{failures}");
    }
}
