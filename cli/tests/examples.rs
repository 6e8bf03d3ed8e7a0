//! Each manifest in `examples/`, under `dev`.

use std::fs;

use tidecache_e2e::{Dev, Resp, Run, http, repository};

fn check(name: &str, dev: &Dev) {
    let run = |words: &str| {
        dev.command(&Vec::from_iter(words.split(' '))).env_remove("TIDECACHE_PASSWORD").succeed()
    };
    let round_trip = |path: &str| {
        http::call(dev.address("s3"), &format!("PUT {path}"), b"tide").ok();
        http::call(dev.address("s3"), &format!("GET {path}"), b"").text()
    };
    run("put greeting hello");
    assert_eq!(run("get greeting"), "hello");
    match name {
        "demo.yaml" | "read-through.yaml" => {}
        "production.yaml" => {
            _ = dev.until_steady("it has replicas", |status| {
                status["cohorts"][2]["replicaSlots"].as_u64() > Some(0)
            })
        }
        "edge.yaml" => assert_eq!(round_trip("/media/note"), "tide"),
        "bucket.yaml" => {
            assert_eq!(round_trip("/data/note"), "tide");
            run("flush data");
            assert_eq!(fs::read(dev.folder.path().join("data/note")).unwrap(), b"tide");
        }
        "geo.yaml" => {
            assert_eq!(run("geo put flags/tide high") + &run("geo get flags/tide"), "high")
        }
        "tenants.yaml" => {
            let mut tenant = Resp::connect(dev.address("resp")).unwrap();
            assert_eq!(
                ["AUTH billing billing", "GET greeting"].map(|line| tenant.ask(line).unwrap()),
                ["+OK", "$-1"]
            );
        }
        _ => panic!("examples/{name} has no test"),
    }
}

#[test]
fn every_example_manifest_runs_and_does_what_it_is_for() {
    for file in fs::read_dir(repository("examples")).unwrap() {
        let name = file.unwrap().file_name().into_string().unwrap();
        if name.ends_with(".yaml") {
            let text = fs::read_to_string(repository("examples").join(&name)).unwrap();
            let (_, spec) = text.split_once("\nspec:").unwrap();
            check(&name, &Dev::start(env!("CARGO_BIN_EXE_tidecache"), spec));
        }
    }
}
