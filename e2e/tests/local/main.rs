//! The release binary's `dev` cluster, with real traces and real client libraries.

mod python;
mod traces;

use tidecache_e2e::Dev;

fn dev(spec: &str) -> Dev {
    Dev::start(
        std::env::var_os("TIDECACHE_BINARY").expect("TIDECACHE_BINARY must name a release build"),
        spec,
    )
}
