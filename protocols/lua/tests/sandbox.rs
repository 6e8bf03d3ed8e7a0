//! What a script cannot do. `e2e/` compares what it can with Valkey.

use std::time::Duration;

use tidecache_api::tenant::TenantId;
use tidecache_lua::{Call, Stopped, run, sha_of};

fn run_as(tenant: &str, source: &str, time_limit: Duration) -> Result<String, String> {
    let source = source.as_bytes();
    let tenant = TenantId::named(tenant);
    let sha = &sha_of(source);
    let call = Call { tenant, sha, source, keys: &[], arguments: &[], resp3: false, time_limit };
    let mut out = Vec::new();
    let server = &mut |_: &[&[u8]], _, out: &mut Vec<u8>| {
        out.extend_from_slice(b":1\r\n");
        Ok(())
    };
    run(&call, server, &mut out).map_err(|Stopped(reason)| reason)?;
    Ok(String::from_utf8_lossy(&out).into_owned())
}

fn says(source: &str) -> Result<String, String> {
    run_as("a", source, Duration::from_secs(60))
}

#[test]
fn a_script_reaches_nothing_of_the_machine_and_loads_no_code() {
    let names = "io os debug package require dofile loadfile load loadstring getfenv setfenv \
                 newproxy collectgarbage coroutine print module";
    for name in names.split_whitespace() {
        let reply = says(&format!("return {name}")).unwrap();
        assert!(reply.contains("nonexistent global variable"), "{name}: {reply}");
    }
    assert_eq!(says("return string.dump or ('').dump"), Ok("$-1\r\n".into()));
    assert!(says("\x1bLuaQ").unwrap().starts_with("-ERR Error compiling"));
}

#[test]
fn a_script_leaves_nothing_for_the_next_or_for_another_tenant() {
    for source in [
        "x = 1",
        "redis.call = nil",
        "rawset(_G, 'x', 1)",
        "setmetatable(_G, {})",
        "getmetatable('').__index.len = 1",
    ] {
        assert!(says(source).unwrap().starts_with("-ERR"), "{source}");
    }
    says("table.insert(_G, 'left')").unwrap();
    assert_eq!(run_as("b", "return rawget(_G, 1)", Duration::from_secs(60)), Ok("$-1\r\n".into()));
}

#[test]
fn no_script_outlasts_its_time() {
    for source in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "while true do xpcall(function() while true do end end, function() while true do end end) end",
        "while true do redis.call('ping') end",
        "return string.rep('a', 10000):find('.-.-.-.-.-b')",
        "return string.rep('a', 10000):gsub('a*a*a*a*[^a]', '')",
        "return string.rep('a', 4000000):find(string.rep('a', 2000000) .. 'b', 1, true)",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
        "local t = {} for i = 1, 60 do t = {t, t} end return cjson.encode(t)",
    ] {
        let reason = run_as("a", source, Duration::from_millis(5)).unwrap_err();
        assert_eq!(reason, "the script ran for over its limit of 5ms", "{source}");
    }
}

#[test]
fn no_script_passes_its_memory() {
    for source in [
        "local s = 'x' while true do s = s .. s end",
        "return pcall(string.rep, 'xxxxxxxxxxxxxxxx', 2^26)",
        "local s = string.rep('x', 2^20) local t = {} for i = 1, 99 do t[i] = s end return t",
    ] {
        assert_eq!(
            says(source),
            Err("the script used over its limit of 32 MiB".into()),
            "{source}"
        );
    }
    assert_eq!(says("return redis.call('ping')"), Ok(":1\r\n".into()));
}

#[test]
fn what_would_overflow_a_stack_or_an_integer_is_an_error() {
    for source in [
        "return string.rep('a', 99999):find(string.rep('a?', 99999))",
        "return unpack({}, -2^31, 2^31 - 1)",
        "table.insert({}, -2^31, 1)",
        "local function f() return 1 + f() end return f()",
        "local function f() return ('a'):gsub('a', f) end return f()",
        "return cjson.decode(string.rep('[', 99999))",
        "return cmsgpack.unpack(string.rep('\\145', 99999))",
        "return struct.unpack('c99999999999', '')",
    ] {
        let small_stack = std::thread::Builder::new().stack_size(1 << 20);
        let reply = small_stack.spawn(|| says(source)).unwrap().join().unwrap();
        assert!(reply.unwrap().starts_with("-ERR"), "{source}");
    }
}

#[test]
fn the_libraries_take_any_bytes_and_what_they_decode_they_encode_again() {
    let source = r#"
        local alphabets = {'[]{}",:\\ud80 1.e-truenl', '\0\1\129\146\161\192\196\203\208\220\223\255',
                           '<>!=bBhiIcsdfx 0189', '%[]^$().*+-?abf1'}
        local function draw(letters)
            local text = ''
            for _ = 1, math.random(0, 9) do
                local at = math.random(#letters)
                text = text .. letters:sub(at, at)
            end
            return text
        end
        math.randomseed(1)
        local decoded = 0
        for _ = 1, 5000 do
            for n, library in ipairs{{cjson.decode, cjson.encode}, {cmsgpack.unpack, cmsgpack.pack}} do
                local ok, value = pcall(library[1], draw(alphabets[n]))
                if ok and value ~= 1/0 and value ~= -1/0 then
                    library[1](library[2](value))
                    decoded = decoded + 1
                end
            end
            local format = draw(alphabets[3])
            pcall(struct.unpack, format, draw(alphabets[2]))
            pcall(struct.pack, format, -1, 2^70, 'text')
            pcall(struct.size, format)
            pcall(string.gsub, draw('ab(1)'), draw(alphabets[4]), '%0')
        end
        return decoded > 500"#;
    assert_eq!(says(source), Ok(":1\r\n".into()));
}

/// Runs a script against a server that gives `reply` to every call, and returns the calls too.
fn answered(source: &str, reply: &[u8]) -> (Result<String, String>, Vec<String>) {
    let source = source.as_bytes();
    let sha = &sha_of(source);
    let call = Call {
        tenant: TenantId::OWN,
        sha,
        source,
        keys: &[b"key"],
        arguments: &[b"", b"a\0b"],
        resp3: true,
        time_limit: Duration::from_secs(60),
    };
    let mut calls = Vec::new();
    let mut out = Vec::new();
    let server = &mut |words: &[&[u8]], _, out: &mut Vec<u8>| {
        calls.push(words.join(&b'|').escape_ascii().to_string());
        out.extend_from_slice(reply);
        Ok(())
    };
    let ran = run(&call, server, &mut out).map_err(|Stopped(reason)| reason);
    (ran.map(|()| String::from_utf8_lossy(&out).into_owned()), calls)
}

#[test]
fn words_and_replies_cross_between_a_script_and_the_server_unchanged() {
    let source = "return redis.call('x', KEYS[1], ARGV[1], ARGV[2], 7, -0, 0.5, 1, 2, 3)";
    for reply in [":-3\r\n", "+OK\r\n", ",1.5\r\n", "*2\r\n%1\r\n$1\r\na\r\n:1\r\n~1\r\n$0\r\n\r\n"]
    {
        let (result, calls) = answered(source, reply.as_bytes());
        assert_eq!(result.as_deref(), Ok(reply));
        assert_eq!(calls, [r"x|key||a\x00b|7|0|0.5|1|2|3"]);
    }
    let (result, calls) = answered("return redis.pcall('x', {})", b"");
    assert!(result.unwrap().starts_with("-ERR Command arguments") && calls.is_empty());
    let (result, calls) = answered("redis.call('x') redis.call('y')", b"-NO way\r\n");
    assert!(result.unwrap().starts_with("-NO way script: ") && calls.len() == 1);
}

#[test]
fn a_malformed_or_huge_reply_stops_a_script_that_tries_to_catch_it() {
    let source = "pcall(redis.call, 'x') return 1";
    let deep = "*1\r\n".repeat(100_000);
    for reply in ["", "?\r\n", "$5\r\nab\r\n", "*9223372036854775807\r\n:1\r\n", &deep] {
        assert_eq!(
            answered(source, reply.as_bytes()).0,
            Err("a cohort's reply is malformed".into())
        );
    }
    let huge = format!("${}\r\n{}\r\n", 40 << 20, "x".repeat(40 << 20));
    assert!(answered(source, huge.as_bytes()).0.unwrap_err().contains("32 MiB"));
}
