use std::collections::BTreeSet;

use tidecache_e2e::{Namespace, Run, cohorts, kubectl, total, until};

const OWNED_KINDS: &str = "all,secrets,poddisruptionbudgets,serviceaccounts,roles,rolebindings,configmaps,leases,endpointslices";

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn rising_load_launches_cohorts_in_time_and_they_leave_when_it_falls() {
    kubectl("apply -f -").attempt(include_str!("slow-start.yaml")).unwrap();
    let namespace = Namespace::create("rising");
    let objects = || namespace.kubectl(&format!("get {OWNED_KINDS} -o name")).succeed();
    let before = until("the namespace is set up", || {
        Some(objects()).filter(|names| names.lines().count() == 2)
    });
    // The policy fails on a pod with no probe, which shows that it has come into force.
    let unprobed = "run probe --image=none --labels=tidecache.dev/role=cohort --dry-run=server";
    until("pods start slowly", || {
        namespace.kubectl(unprobed).attempt("").err().filter(|error| error.contains("slow-start"))
    });
    namespace.apply("{cohorts: {capacity: 16Mi, max: 6}, scaling: {scaleInAfter: 10s}}");
    namespace.wait_for("Ready");
    namespace.until_size(|cohorts| cohorts == 1);
    assert!(
        namespace
            .kubectl("get pod demo-cohort-0 -o yaml")
            .succeed()
            .contains("initialDelaySeconds: 5")
    );

    namespace.start_client("fill", "load fill --keys=40000 --value-size=1Ki --rate=200 --rise=20");
    let mut seen = BTreeSet::new();
    let mut fullest_percent = 0;
    until("the load has been sent", || {
        for cohort in cohorts(&namespace.status()) {
            seen.insert(cohort["state"].to_string());
            fullest_percent =
                fullest_percent.max(100 * cohort["usedBytes"].as_u64().unwrap() / (16 << 20));
        }
        namespace.client_output("fill")
    });
    namespace.run_client("read-all", "load read --keys=40000 --rate=20000");
    let peak = namespace.until_size(|cohorts| cohorts >= 4);
    println!("{} cohorts; the fullest ever was {fullest_percent}% full", cohorts(&peak).len());
    assert_eq!((total(&peak, "entries"), total(&peak, "evictions")), (40_000, 0));
    assert!(fullest_percent < 95 && seen.contains("\"Starting\""));

    namespace.run_client("delete", "load delete --keys=40000 --rate=20000");
    namespace.run_client("refill", "load fill --keys=2000 --rate=2000");
    while cohorts(&namespace.status()).len() != 1 {
        namespace.run_client("read-while-draining", "load read --keys=2000 --rate=200");
    }
    namespace.run_client("read-rest", "load read --keys=2000 --rate=2000");
    let events =
        namespace.kubectl("get events --field-selector=involvedObject.kind=CacheCluster").succeed();
    assert!(
        ["past its threshold", "Draining", "Removed"].iter().all(|words| events.contains(words)),
        "{events}"
    );
    println!("{}", namespace.kubectl("get cachecluster demo -o wide").succeed());

    namespace.kubectl("delete cachecluster demo").succeed();
    until("nothing is left behind", || (objects() == before).then_some(()));
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn reads_alone_scale_it_out_and_their_end_scales_it_in() {
    let namespace = Namespace::create("reads");
    namespace.apply("{scaling: {targetRatePerCohort: 2000, scaleInAfter: 5s}}");
    namespace.wait_for("Ready");
    namespace.run_client("fill", "load fill --keys=1000 --value-size=100 --rate=500");
    namespace.until_size(|cohorts| cohorts == 1);

    namespace
        .start_client("read", "load read --keys=1000 --value-size=100 --rate=6000 --duration=25s");
    let peak = namespace.until_size(|cohorts| cohorts >= 4);
    namespace.finish_client("read");
    assert!(total(&peak, "entryBytes") < 1 << 20);
    let events = namespace.kubectl("get events --field-selector=reason=Launched").succeed();
    let launches =
        ["past targetRatePerCohort", "past its threshold"].map(|why| events.matches(why).count());
    assert!(launches[0] >= 3 && launches[1] == 0, "{events}");

    namespace.until_size(|cohorts| cohorts == 1);
    namespace.run_client("read-rest", "load read --keys=1000 --value-size=100");
}
