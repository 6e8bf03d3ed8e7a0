//! Fuzzes both parsers. The first byte picks the protocol, the host and how the input is cut.
#![no_main]

#[path = "../tests/wire/harness.rs"]
mod harness;

use tidecache_protocols::{memcached, resp};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, input)) = data.split_first() else { return };
    let check = match choice & 1 {
        0 => harness::check_any_input::<resp::Session>,
        _ => harness::check_any_input::<memcached::Session>,
    };
    let host = harness::FakeHost { is_cohort: choice & 2 == 0, has_password: choice & 4 != 0 };
    check(input, usize::from(choice >> 3) + 1, host);
});
