//! Manifests as users write them. `e2e/` gives the same two lists to a real API server.

use tidecache_crds::{CacheClusterSpec, definition_yaml, manifest};

fn with_spec(spec: &str) -> String {
    format!(
        "apiVersion: tidecache.dev/v1alpha1\nkind: CacheCluster\nmetadata: {{name: demo}}\nspec: {spec}\n"
    )
}

fn refusal(text: &str) -> String {
    manifest::parse(text).map(|_| ()).expect_err(text).to_string()
}

#[test]
fn a_wrong_field_is_refused_by_its_path() {
    for (path, spec) in
        include_str!("refused.txt").lines().skip(1).map(|line| line.split_once(' ').unwrap())
    {
        let refusal = refusal(&with_spec(spec));
        assert!(refusal.starts_with(&format!("{path}: ")), "{spec} gave {refusal}");
    }
}

#[test]
fn a_misspelt_field_gets_the_name_that_belongs_in_its_place() {
    for (spec, said) in [
        (
            "{cohorts: {capcity: 1Gi}}",
            "spec.cohorts.capcity: unknown field; did you mean capacity?",
        ),
        (
            "{tenants: [{name: a, share: 1Mi, keyspace: b}]}",
            "spec.tenants[0].keyspace: unknown field; did you mean keySpace?",
        ),
        ("{zzz: 1}", "spec.zzz: unknown field"),
    ] {
        assert_eq!(refusal(&with_spec(spec)), said);
    }
}

#[test]
fn every_spelling_of_a_right_field_is_accepted() {
    for spec in include_str!("accepted.txt").lines().skip(1) {
        assert!(manifest::parse(&with_spec(spec)).is_ok(), "{}", refusal(&with_spec(spec)));
    }
    assert_eq!(manifest::parse(&with_spec("")).unwrap().spec, CacheClusterSpec::default());
}

#[test]
fn the_document_itself_is_checked() {
    let good = with_spec("{}");
    assert!(refusal(&good.replace("demo", "Demo")).starts_with("metadata.name: "));
    let misspelt = good.clone() + "---\n" + &good.replace("CacheCluster", "CacheClusters");
    assert_eq!(refusal(&misspelt), r#"kind: must be CacheCluster, not "CacheClusters""#);
    assert!(refusal(&good.replace("v1alpha1", "v2")).starts_with("apiVersion: "));
    assert!(refusal(&format!("{good}---\n{good}")).ends_with("there are 2, at lines [2, 7]"));
    assert_eq!(refusal("[1, 2]"), "no document is of kind CacheCluster");
    assert!(refusal(&with_spec("{cohorts: {min: 1, min: 2}}")).contains("min"));
    assert!(refusal(&with_spec(&"[".repeat(100_000))).starts_with("not valid YAML"));
    assert!(manifest::parse(&format!("kind: Namespace\n---\n{good}---\n")).is_ok());
}

#[test]
fn each_cluster_of_several_documents_or_a_list_is_checked() {
    let good = with_spec("{}");
    let bad = with_spec("{paused: 1}");
    let count = |text: String| {
        manifest::parse_all(&text).map(|(all, _)| all.len()).map_err(|error| error.to_string())
    };
    assert_eq!(count(format!("{good}---\n{good}")), Ok(2));
    assert_eq!(count(format!("kind: List\nitems:\n- {}", good.replace('\n', "\n  "))), Ok(1));
    let refusal = count(format!("{good}---\n{bad}")).unwrap_err();
    assert!(refusal.starts_with("CacheCluster number 2: spec.paused: "), "{refusal}");
}

#[test]
fn a_wrong_secret_is_refused_without_its_values() {
    for (fields, expected) in [
        ("stringdata: {password: hush}", "the unknown field stringdata"),
        ("data: {password: hush-hush}", "a wrong data.password;"),
    ] {
        let secret = format!("---\nkind: Secret\nmetadata: {{name: users}}\n{fields}");
        let refusal = refusal(&(with_spec("{}") + &secret));
        assert!(refusal.contains(expected) && !refusal.contains("hush"), "{refusal}");
    }
}

#[test]
fn the_committed_crds_match_the_types() {
    for path in ["crds/cachecluster.yaml", "charts/tidecache/crds/cachecluster.yaml"] {
        let committed = std::fs::read_to_string(format!("../{path}"));
        assert!(committed.unwrap() == definition_yaml(), "run `cargo run -- crd > {path}`");
    }
}
