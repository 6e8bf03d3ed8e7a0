//! Runs Redis's scripts: Lua 5.1, with `redis`, `cjson`, `cmsgpack`, `struct` and `bit`.
//!
//! A script sees nothing of the machine, and each tenant has interpreters of its own. One that
//! passes its limit of time or memory is stopped, and cannot catch that.
//!
//! This crate may depend on `api/`, and knows nothing of sockets or storage. Read `interpreter.rs`
//! first, and `sandbox.lua` for what a script can reach.

mod bits;
mod bridge;
mod interpreter;
mod json;
mod meter;
mod msgpack;
mod native;
mod pattern;
mod replies;
mod structs;

use std::time::Duration;

pub use interpreter::{check, run};
use tidecache_api::tenant::TenantId;

/// What one interpreter may use, garbage included. A script's reply has the same limit.
pub const MAX_MEMORY_BYTES: usize = 32 << 20;
/// How deep tables may be nested in a reply, in JSON and in MessagePack.
const MAX_DEPTH: usize = 100;

/// A script's name: the SHA-1 of its source, in lower-case hexadecimal.
pub type Sha = [u8; 40];

pub fn sha_of(source: &[u8]) -> Sha {
    let digest = sha1_smol::Sha1::from(source).digest().bytes();
    std::array::from_fn(|n| b"0123456789abcdef"[usize::from(digest[n / 2] >> (4 - n % 2 * 4) & 15)])
}

/// One run of a script.
pub struct Call<'a> {
    pub tenant: TenantId,
    pub sha: &'a Sha,
    pub source: &'a [u8],
    pub keys: &'a [&'a [u8]],
    pub arguments: &'a [&'a [u8]],
    /// The client's protocol.
    pub resp3: bool,
    pub time_limit: Duration,
}

/// Why a script was stopped. What it has changed must be undone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stopped(pub String);

/// Runs a command for a script, and appends its reply in RESP2, or in RESP3 if that is asked for.
pub type Server<'a> = &'a mut dyn FnMut(&[&[u8]], bool, &mut Vec<u8>) -> Result<(), Stopped>;
