use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    process::Command,
};

use serde_json::Value;
use tidecache_e2e::repository;

const KUBERNETES: [&str; 2] = ["kube", "k8s-openapi"];
const SOCKETS: [&str; 4] = ["tokio", "hyper", "socket2", "mio"];
const STORAGE: [&str; 5] = ["cohort/", "edge/", "geo/", "libs/durable", "redb"];

/// Each crate's dependencies, but for those of its tests. One of the project goes by its folder
/// and a slash, and any other by its name.
fn graph() -> BTreeMap<String, Vec<String>> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--no-deps", "--offline", "--format-version=1"]);
    let output = cargo.current_dir(repository("")).output().unwrap();
    let metadata: Value = serde_json::from_slice(&output.stdout).unwrap();
    let root = Path::new(metadata["workspace_root"].as_str().unwrap());
    let folder = |path: &Path| format!("{}/", path.strip_prefix(root).unwrap().display());
    let mut graph = BTreeMap::new();
    for package in metadata["packages"].as_array().unwrap() {
        let all = package["dependencies"].as_array().unwrap();
        let used =
            all.iter().filter(|it| it["kind"] != "dev").map(|it| match it["path"].as_str() {
                Some(path) => folder(Path::new(path)),
                None => it["name"].as_str().unwrap().to_owned(),
            });
        let file = Path::new(package["manifest_path"].as_str().unwrap());
        graph.insert(folder(file.parent().unwrap()), used.collect());
    }
    graph
}

/// All that the crates in a folder use, themselves or through others of the project.
fn reach(graph: &BTreeMap<String, Vec<String>>, folder: &str) -> BTreeSet<String> {
    let mut to_visit = Vec::from_iter(graph.keys().filter(|name| name.starts_with(folder)));
    assert!(!to_visit.is_empty(), "{folder} has no crate");
    let mut reached = BTreeSet::new();
    while let Some(name) = to_visit.pop() {
        let used = graph.get(name).into_iter().flatten();
        to_visit.extend(used.filter(|&name| reached.insert(name.clone())));
    }
    reached
}

#[test]
fn no_folder_depends_on_what_it_should_know_nothing_of() {
    let graph = graph();
    let servers = ["cohort/", "coordinator/", "edge/", "frontend/", "geo/", "operator/"];
    let rules: [(&str, &[&[&str]]); 11] = [
        ("api/", &[&KUBERNETES, &STORAGE]),
        ("client/", &[&servers]),
        ("operator/", &[&["client/", "coordinator/"], &STORAGE]),
        ("coordinator/", &[&["cohort/", "edge/", "geo/", "libs/eviction"]]),
        ("cohort/", &[&KUBERNETES, &["edge/", "geo/", "protocols/s3", "libs/erasure"]]),
        ("edge/", &[&KUBERNETES, &["cohort/", "geo/"]]),
        ("geo/", &[&["cohort/", "edge/", "protocols/s3"]]),
        ("libs/", &[&KUBERNETES, &servers]),
        ("protocols/", &[&STORAGE, &["frontend/"]]),
        ("frontend/", &[&STORAGE]),
        ("crds/", &[&Vec::from_iter(graph.keys().map(String::as_str))]),
    ];
    for (folder, forbidden) in rules {
        for name in reach(&graph, folder) {
            let is_forbidden = forbidden.concat().iter().any(|start| name.starts_with(start));
            assert!(!is_forbidden, "{folder} depends on {name}");
        }
    }
    assert!(reach(&graph, "cli/").contains("libs/erasure/"), "the walk goes through other crates");
}

/// These two reach tokio through `api/`, whose stubs need it, so the graph alone cannot tell.
#[test]
fn protocols_and_the_simulator_open_no_socket() {
    for (name, used) in graph().iter().filter(|(name, _)| name.starts_with("protocols/")) {
        assert!(!used.iter().any(|it| SOCKETS.contains(&it.as_str())), "{name} uses {used:?}");
    }
    for file in
        ["protocols", "simulator"].into_iter().flat_map(|it| super::sources(&repository(it)))
    {
        let text = std::fs::read_to_string(&file).unwrap();
        for socket in ["TcpListener", "TcpStream", "UdpSocket", "net::bind"] {
            assert!(!text.contains(socket), "{} has a {socket}", file.display());
        }
    }
}
