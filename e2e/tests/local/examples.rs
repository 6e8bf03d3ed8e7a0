//! The Python service is in `python.rs`.

use std::process::Command;

use tidecache_e2e::{Run, repository, total};

fn computes_once_and_then_hits(mut service: Command, place: &str) {
    let dev = crate::dev("{}");
    service
        .env("TIDECACHE_ADDRESS", dev.address("grpc"))
        .env("TIDECACHE_RESP_ADDRESS", dev.address("resp"));
    assert_eq!(service.succeed().matches(&format!("the shoreline of {place}")).count(), 2);
    dev.until_steady("it has missed once and hit once", |status| {
        ["hits", "misses"].map(|n| total(status, n)) == [1, 1]
    });
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn the_rust_service_computes_once_and_then_hits() {
    // `cargo test` builds it, as this package's example.
    let built = std::env::current_exe().unwrap().with_file_name("../examples/rust-service");
    computes_once_and_then_hits(Command::new(built), "Huron");
}

#[test]
#[ignore = "needs Go: run e2e/run"]
fn the_go_service_computes_once_and_then_hits() {
    let mut service = Command::new("go");
    service.current_dir(repository("examples/go")).args(["run", "."]);
    computes_once_and_then_hits(service, "Ontario");
}
