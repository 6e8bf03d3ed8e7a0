//! Fuzzes what a script can parse. The first byte picks a script, and the rest is its input: two
//! arguments with a zero byte between them, and also the reply to each of its calls.
#![no_main]

use std::time::Duration;

use tidecache_api::tenant::TenantId;
use tidecache_lua::{Call, run, sha_of};
use tidecache_protocols::resp::Value;

const SCRIPTS: [&str; 7] = [
    "return cjson.encode(cjson.decode(ARGV[1]))",
    "return cmsgpack.pack(cmsgpack.unpack(KEYS[1]))",
    "return {struct.unpack(ARGV[1], ARGV[2])}",
    "return struct.pack(ARGV[1], tonumber(ARGV[2]) or ARGV[2], 1, 'text')",
    "return {string.gsub(ARGV[2], ARGV[1], '%0')}",
    "return redis.pcall('get', ARGV[1])",
    "redis.setresp(3) return redis.call('get', ARGV[1])",
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, input)) = data.split_first() else { return };
    // Past the list, the input is itself the script.
    let source = SCRIPTS.get(usize::from(choice % 8)).map_or(input, |script| script.as_bytes());
    let call = Call {
        tenant: TenantId::OWN,
        sha: &sha_of(source),
        source,
        keys: &[input],
        arguments: &Vec::from_iter(input.splitn(2, |&byte| byte == 0)),
        resp3: false,
        time_limit: Duration::from_millis(5),
    };
    let server = &mut |_: &[&[u8]], _, out: &mut Vec<u8>| {
        out.extend_from_slice(input);
        Ok(())
    };
    let mut out = Vec::new();
    let ran = run(&call, server, &mut out);
    let mut rest = &out[..];
    assert_eq!(Value::take(&mut rest).is_some(), ran.is_ok());
    assert!(rest.is_empty());
});
