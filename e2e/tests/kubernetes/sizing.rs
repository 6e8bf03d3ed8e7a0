use tidecache_e2e::{Namespace, Run, cohorts, curve_at, measured_reads, until};

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn with_a_break_even_a_flood_launches_nothing_a_loop_grows_the_pool_and_silence_shrinks_it() {
    let namespace = Namespace::create("break-even");
    namespace.apply(
        "{cohorts: {capacity: 16Mi, eviction: Lru, spare: 1}, scaling: {breakEven: 10s, scaleInAfter: 3s}}",
    );
    namespace.wait_for("Ready");
    let launches = || namespace.kubectl("get events --field-selector=reason=Launched").succeed();

    // 3 MB of hot keys, and 30% of reads for new keys, which would fill three cohorts.
    let flood = "load aside --keys=750 --value-size=4Ki --one-time=30 --rate=2500 --duration=15s";
    namespace.run_client("flood", flood);
    let status = namespace.until_size(|_| true);
    assert_eq!(status["sizing"][0]["cohorts"], 1);
    assert!(!launches().contains("threshold"), "{}", launches());
    assert_eq!(namespace.condition("Saturated", "status"), "False");
    assert_eq!(namespace.condition("Scaling", "reason"), "Steady");

    // Under LRU, a loop over four cohorts' worth gets no hit from one, two or three.
    let again = "load aside --keys=12000 --value-size=4Ki --rate=4000 --duration=10m";
    namespace.start_client("loop", again);
    let hits_at = |size| curve_at(&namespace.status(), size).unwrap_or(0.0);
    namespace.until_size(|cohorts| cohorts >= 4);
    let hit_percent = || namespace.get("cachecluster demo", ".status.sizing[0].hitPercent");
    until("the loop hits", || hit_percent().parse().ok().filter(|&percent: &f64| percent > 90.0));
    // For one window after the moves, the curve can still give smaller sizes some hits.
    until("the curve shows the cliff", || (hits_at(3.0) < 0.3).then_some(()));
    println!("{}", namespace.status()["sizing"][0]["curve"]);
    assert!(launches().contains("more memory pays"), "{}", launches());
    println!("{}", launches());
    let peak = namespace.until_size(|cohorts| (4..=5).contains(&cohorts));
    assert_eq!(cohorts(&peak).iter().filter(|cohort| cohort["spare"] == true).count(), 1);
    namespace.kubectl("delete pod loop --grace-period=1").succeed();

    namespace.until_size(|cohorts| cohorts == 1);
    let drains = namespace.kubectl("get events --field-selector=reason=Draining").succeed();
    assert!(drains.contains("its memory does not pay"), "{drains}");
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn the_curve_outlasts_every_coordinator() {
    let namespace = Namespace::create("curve");
    namespace.apply("{cohorts: {min: 2, capacity: 64Mi}, coordinators: {replicas: 1}}");
    namespace.wait_for("Ready");
    namespace.until_size(|cohorts| cohorts == 2);
    namespace.run_client("fill", "load fill --keys=300");
    namespace.run_client("read", "load aside --keys=400");
    let curve = || {
        until("the curve has every read", || {
            let status = namespace.status();
            curve_at(&status, 2.0).filter(|_| measured_reads(&status).round() == 700.0)
        })
    };
    assert!((curve() - 6.0 / 7.0).abs() < 1e-6);
    namespace.kubectl("delete pod --selector=tidecache.dev/role=coordinator").succeed();
    assert!((curve() - 6.0 / 7.0).abs() < 1e-6);
}
