//! How each meta command shows its reply: a code, then the flags that were asked for, in order.

use tidecache_api::reply::{Found, Item, Reply};

use super::{failure::failure, words::Words};
use crate::push_number;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Meta {
    Get,
    Store,
    /// A store that compares versions.
    Swap,
    Concat,
    Delete,
    Arithmetic,
    Debug,
}

/// `context` is the key and the flags, as they were sent.
pub fn render(meta: Meta, context: &[u8], reply: &Reply, out: &mut Vec<u8>) {
    let mut flags = Words(context);
    let key = flags.next().unwrap_or_default();
    let has = |letter: u8| flags.into_iter().any(|flag| flag[0] == letter);
    let found = match (meta, reply) {
        (Meta::Debug, Reply::Found(found)) => return debug(key, found, out),
        (Meta::Get | Meta::Arithmetic, Reply::Found(found)) => Some(found),
        _ => None,
    };
    let value = found.filter(|_| has(b'v')).map(|found| found.item.value);
    let code = match (meta, reply) {
        _ if value.is_some() => "VA",
        (_, Reply::Found(_) | Reply::Stored { .. } | Reply::Done) => "HD",
        (Meta::Get | Meta::Debug, Reply::Miss) => "EN",
        (Meta::Store, Reply::Unmet { .. }) | (Meta::Concat, Reply::Unmet { version: 0 }) => "NS",
        (_, Reply::Miss | Reply::Unmet { version: 0 }) => "NF",
        (_, Reply::Unmet { .. }) => "EX",
        _ => return failure(reply, out),
    };
    let is_usual = if meta == Meta::Get { code == "EN" } else { matches!(code, "HD" | "VA") };
    if is_usual && has(b'q') {
        return;
    }

    out.extend_from_slice(code.as_bytes());
    if let Some(value) = value {
        out.push(b' ');
        push_number(out, value.len());
    }
    // The time to live is the new one only after the flag that sets it.
    let mut is_retimed = !has(b'T') && !has(b'N');
    for flag in flags {
        match (flag[0], found) {
            (b'O', _) => out.extend([b" ", flag].concat()),
            (b'k', _) => {
                out.extend([&b" k"[..], key, if has(b'b') { b" b" } else { b"" }].concat())
            }
            (b'T' | b'N', _) => is_retimed = true,
            (letter, Some(found)) => {
                push_figure(letter, figure(meta, letter, found, is_retimed), out)
            }
            (b'c', None) if matches!(meta, Meta::Store | Meta::Swap | Meta::Concat) => {
                push_figure(b'c', Some(stored_version(reply).into()), out)
            }
            _ => {}
        }
    }
    if let Some(found) = found.filter(|_| meta == Meta::Get) {
        let states = [
            (found.item.has(Item::CLAIMED), b" Z"),
            (found.item.has(Item::STALE), b" X"),
            (found.won, b" W"),
        ];
        states
            .iter()
            .filter(|(holds, _)| *holds)
            .for_each(|(_, flag)| out.extend_from_slice(*flag));
    }
    out.extend_from_slice(b"\r\n");
    if let Some(value) = value {
        out.extend_from_slice(value);
        out.extend_from_slice(b"\r\n");
    }
}

fn stored_version(reply: &Reply) -> u64 {
    match reply {
        Reply::Stored { version, .. } | Reply::Found(Found { item: Item { version, .. }, .. }) => {
            *version
        }
        _ => 0,
    }
}

fn figure(meta: Meta, letter: u8, found: &Found, is_retimed: bool) -> Option<i128> {
    Some(match letter {
        b'c' => found.item.version.into(),
        b't' => seconds_left(
            if is_retimed { found.item.expires_at_ms } else { found.previous_expiry_ms },
            found,
        )
        .into(),
        _ if meta != Meta::Get => return None,
        b'f' => found.item.flags.into(),
        b's' => found.length.into(),
        b'h' => found.item.has(Item::USED).into(),
        b'l' => seconds_since_write(found).into(),
        _ => return None,
    })
}

fn push_figure(letter: u8, figure: Option<i128>, out: &mut Vec<u8>) {
    if let Some(figure) = figure {
        out.extend_from_slice(&[b' ', letter]);
        push_number(out, figure);
    }
}

fn seconds_left(expires_at_ms: u64, found: &Found) -> i64 {
    if expires_at_ms == 0 {
        -1
    } else {
        expires_at_ms.saturating_sub(found.now_ms).div_ceil(1000) as i64
    }
}

/// Reads leave no time in an entry, but its version is the microsecond of its write.
fn seconds_since_write(found: &Found) -> u64 {
    found.now_ms.saturating_sub(found.item.version / 1000) / 1000
}

fn debug(key: &[u8], found: &Found, out: &mut Vec<u8>) {
    let left = seconds_left(found.item.expires_at_ms, found);
    let idle = seconds_since_write(found);
    let used = if found.item.has(Item::USED) { "yes" } else { "no" };
    let details = format!(
        " exp={left} la={idle} cas={} fetch={used} cls=1 size={}\r\n",
        found.item.version, found.length
    );
    out.extend([b"ME ", key, details.as_bytes()].concat());
}
