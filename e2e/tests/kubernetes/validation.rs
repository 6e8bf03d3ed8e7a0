use tidecache_e2e::{Namespace, Run, manifest, repository};

fn cases(list: &str) -> Vec<String> {
    std::fs::read_to_string(repository(list)).unwrap().lines().skip(1).map(String::from).collect()
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn the_api_server_and_dev_judge_manifests_alike() {
    let namespace = Namespace::create("validation");
    let try_out =
        |text: &str| namespace.kubectl("apply --dry-run=server -o json -f -").attempt(text);
    for case in cases("crds/tests/refused.txt") {
        let (path, spec) = case.split_once(' ').unwrap();
        let refusal = try_out(&manifest(spec)).expect_err(spec);
        assert!(refusal.contains(path), "{spec} gave {refusal}");
    }
    assert!(
        try_out(&manifest("{}").replace("demo", "9.lives"))
            .unwrap_err()
            .contains("metadata.name must be")
    );

    for spec in cases("crds/tests/accepted.txt").iter().map(String::as_str).chain([""]) {
        let defaulted = try_out(&manifest(spec)).unwrap();
        assert!(defaulted.contains(r#""targetRatePerCohort": 50000"#), "{defaulted}");
        let read = |text: &str| tidecache_crds::manifest::parse(text).unwrap().spec;
        assert_eq!(read(&defaulted), read(&manifest(spec)));
    }
}
