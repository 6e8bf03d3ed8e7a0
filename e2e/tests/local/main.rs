//! The release binary's `dev` cluster, with real traces and real client libraries.

mod clients;
mod console;
mod differential;
mod elastic;
mod examples;
mod existing;
mod faults;
mod flaky;
mod frameworks;
mod geo;
mod import;
mod memory;
mod objects;
mod observability;
mod python;
mod security;
mod simulators;
mod sizing;
mod soak;
mod tenants;
mod traces;
mod volumes;

use tidecache_e2e::{Dev, binary};

fn dev(spec: &str) -> Dev {
    Dev::start(binary(), spec)
}

/// One of the first cohort's addresses, by its name in the status.
fn cohort_address(dev: &Dev, name: &str) -> String {
    dev.status()["cohorts"][0][name].as_str().unwrap().to_owned()
}
