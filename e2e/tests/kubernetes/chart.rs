use tidecache_e2e::{Namespace, Run, helm, http, kubectl, repository, until};

#[test]
#[ignore = "needs helm: run e2e/run"]
fn the_chart_passes_lint_and_refuses_a_misspelt_value() {
    helm("lint --strict charts/tidecache").succeed();
    assert!(
        helm("template charts/tidecache --set=image.tga=1")
            .attempt("")
            .unwrap_err()
            .contains("tga")
    );
}

#[test]
#[ignore = "needs helm: run e2e/run"]
fn on_openshift_the_operators_pod_names_no_user() {
    let names_user = |more: &str| {
        helm(&format!("template charts/tidecache {more}")).succeed().contains("runAsUser")
    };
    assert!(names_user("") && !names_user("--api-versions=security.openshift.io/v1"));
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn the_api_server_takes_each_example_that_is_not_for_dev_alone() {
    let namespace = Namespace::create("examples");
    for name in ["demo", "tenants", "read-through", "production"] {
        let manifest =
            std::fs::read_to_string(repository(&format!("examples/{name}.yaml"))).unwrap();
        namespace.kubectl("apply --dry-run=server -f -").attempt(&manifest).unwrap();
    }
}

/// It runs alone, after the others, since every cluster has the same operator.
#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn an_upgrade_of_the_chart_rolls_a_cluster_and_an_uninstall_leaves_it_serving() {
    let namespace = Namespace::create("chart");
    namespace.apply("{coordinators: {replicas: 1}}");
    namespace.wait_for("Ready");
    let checker = namespace.checker();

    kubectl("apply -f").arg(repository("crds/cachecluster.yaml")).succeed();
    helm(
        "upgrade tidecache charts/tidecache --reuse-values --set=image.tag=next,replicas=1 --wait",
    )
    .succeed();
    until("every pod runs the new image", || {
        (namespace.get("pods", ".items[*].spec.containers[0].image")
            == "tidecache:next tidecache:next")
            .then_some(())
    });
    namespace.until_size(|cohorts| cohorts == 1);
    assert_eq!(checker.take("helm upgrade").lost, 0);

    // The new coordinator knows of what the old operator decided, and of what the new one did.
    let admin = namespace.expose("demo", 7401).to_string();
    let signed = format!("GET /api/console\nauthorization: Bearer {}", namespace.password());
    until("the console gives the reasons", || {
        let shown = http::call(&admin, &signed, b"").ok().text();
        (shown.contains("fewer cohorts than min") && shown.contains("has outdated settings"))
            .then_some(())
    });
    assert_eq!(http::call(&admin, "GET /api/console", b"").status, 401);

    // Confined to this namespace, it still scales the cluster, and can read no Secret elsewhere.
    helm("upgrade tidecache charts/tidecache --reuse-values --set=namespaces={chart} --wait")
        .succeed();
    namespace.apply("{coordinators: {replicas: 1}, cohorts: {min: 2}}");
    namespace.until_size(|cohorts| cohorts == 2);
    let reads_secrets = |of: &str| {
        let who = "--as=system:serviceaccount:tidecache:tidecache-operator";
        kubectl(&format!("auth can-i {who} get secrets --namespace={of}")).attempt("").is_ok()
    };
    assert_eq!(["chart", "default", "tidecache"].map(reads_secrets), [true, false, false]);

    helm("uninstall tidecache --wait").succeed();
    let left = "get deployments,serviceaccounts,configmaps,roles,rolebindings,clusterroles,clusterrolebindings \
        --all-namespaces -l app.kubernetes.io/managed-by=Helm -o name";
    assert_eq!(kubectl(left).succeed(), "");
    let tally = checker.take("helm uninstall");
    assert_eq!((tally.lost, tally.failed), (0, 0));
    namespace.kubectl("delete cachecluster demo --timeout=60s").succeed();
}
