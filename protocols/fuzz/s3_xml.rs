//! Fuzzes the parser of S3's XML.
#![no_main]

#[expect(dead_code, reason = "each target uses one of its checks")]
#[path = "../s3/tests/any_input/harness.rs"]
mod harness;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    harness::check_xml(data);
});
