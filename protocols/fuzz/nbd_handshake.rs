//! Fuzzes the NBD handshake.
#![no_main]

#[path = "../nbd/tests/any_input/harness.rs"]
mod harness;

libfuzzer_sys::fuzz_target!(|data: &[u8]| harness::check_handshake(data));
