//! memcached's authentication for text clients: a `set` of any key, whose value is the username, a
//! space, and the password.

use tidecache_api::tenant::TenantId;

use super::words::Words;
use crate::{MAX_STRANGER_BYTES, SignIn};

pub const UNAUTHENTICATED: &[u8] = b"CLIENT_ERROR unauthenticated\r\n";
const WRONG: &[u8] = b"CLIENT_ERROR authentication failure\r\n";

/// What a connection's first command turns out to be.
pub enum Attempt {
    Incomplete,
    /// An ordinary one, where no credentials are needed.
    Anonymous,
    /// The credentials are right. This says how much of what follows the line they took.
    Right {
        tenant: TenantId,
        taken: usize,
    },
    Refused(&'static [u8]),
}

/// Where no credentials are needed, only a value that begins with a tenant's name is an attempt.
pub fn attempt(line: &[u8], rest: &[u8], sign_in: &impl SignIn) -> Attempt {
    let other =
        if sign_in.is_required() { Attempt::Refused(UNAUTHENTICATED) } else { Attempt::Anonymous };
    let mut words = Words(line);
    let length = words.next().filter(|&name| name == b"set").and_then(|_| words.nth(3));
    let length = length.and_then(|word| str::from_utf8(word).ok()?.parse::<usize>().ok());
    let Some(length) =
        length.filter(|&length| length <= MAX_STRANGER_BYTES && sign_in.is_possible())
    else {
        return other;
    };
    let Some(block) = rest.get(..length + 2) else { return Attempt::Incomplete };
    let mut parts = block[..length].splitn(2, |&byte| byte == b' ');
    match parts.next().zip(parts.next()) {
        Some((user, password)) if sign_in.is_required() || sign_in.is_tenant(user) => {
            let tenant = sign_in.identify(Some(user), password);
            tenant.map_or(Attempt::Refused(WRONG), |tenant| Attempt::Right {
                tenant,
                taken: block.len(),
            })
        }
        _ => other,
    }
}
