use std::{fs, process::Command};

use tidecache_e2e::{Dev, Run, repository};

/// Runs a script with stubs generated from the `.proto` files, as the README says to.
fn with_stubs(dev: &Dev, script: &str) -> String {
    let stubs = dev.folder.path();
    Command::new("python3")
        .current_dir(repository(""))
        .args([
            "-m",
            "grpc_tools.protoc",
            "-Iapi/proto",
            "tidecache/v1/cache.proto",
            "tidecache/v1/cluster.proto",
            "tidecache/v1/geo.proto",
            "tidecache/v1/objects.proto",
        ])
        .args(["python_out", "grpc_python_out"].map(|kind| format!("--{kind}={}", stubs.display())))
        .succeed();
    Command::new("python3")
        .arg(repository(script))
        .env("PYTHONPATH", stubs)
        .env("TIDECACHE_ADDRESS", dev.address("grpc"))
        .succeed()
}

#[test]
#[ignore = "needs Python's grpcio: run e2e/run"]
fn the_readmes_service_computes_once_and_then_hits() {
    let dev = crate::dev("{}");
    assert_eq!(
        with_stubs(&dev, "examples/python/service.py").matches("the shoreline of Erie").count(),
        2
    );
    dev.until_steady("it has missed once and hit once", |status| {
        status["cohorts"][0]["hits"] == 1 && status["cohorts"][0]["misses"] == 1
    });

    let [readme, example] = ["README.md", "examples/python/service.py"]
        .map(|path| fs::read_to_string(repository(path)).unwrap());
    let shown = readme.split("```python\n").nth(1).unwrap().split("```").next().unwrap();
    assert!(example.contains(shown), "the README's example differs from the one that is tested");
}

#[test]
#[ignore = "needs Python's grpcio: run e2e/run"]
fn a_generated_client_can_use_the_whole_api() {
    assert_eq!(with_stubs(&crate::dev("{}"), "e2e/python/grpc_api.py"), "ok\n");
}

#[test]
#[ignore = "needs Python's grpcio: run e2e/run"]
fn a_generated_client_can_stream_objects_through_a_coordinator() {
    let dev = crate::objects::on_folders(serde_json::json!({}), serde_json::json!({}), "");
    assert_eq!(with_stubs(&dev, "e2e/python/grpc_objects.py"), "ok\n");
}
