//! The requests of memcached's binary protocol.

use tidecache_api::{
    command::{Action, Concat, Condition, Count, Expiry, Put, Read},
    tenant::TenantId,
};

use super::{
    binary_reply::{Kind, Status, Tag},
    shape::Shape,
    text,
    words::{MAX_KEY_BYTES, expiry_in_seconds},
};
use crate::{Host, MAX_STRANGER_BYTES, SignIn, script::Plan};

/// The first byte of a request, which no text command begins with.
pub const REQUEST_MAGIC: u8 = 0x80;
const HEADER_BYTES: usize = 24;
/// As the expiry of a counter: do not create it.
const NO_INITIAL: u64 = u32::MAX as u64;

/// What the session is to do after a request.
pub enum Then {
    /// Go on after so many bytes, which need not all have arrived.
    Skip(usize),
    Read,
    /// Take the request again once the earlier ones have their replies.
    Wait,
    Flush(Tag, usize),
    Close,
}

struct Request<'a> {
    tag: Tag,
    extras: &'a [u8],
    key: &'a [u8],
    value: &'a [u8],
    cas: u64,
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Takes the request at the start of `input`. `tenant` is settled by the first that needs one.
pub fn plan(
    input: &[u8],
    tenant: &mut Option<TenantId>,
    host: &impl Host,
    plan: &mut Plan<Shape>,
) -> Then {
    let Some(header) = input.first_chunk::<HEADER_BYTES>() else { return Then::Read };
    let tag = Tag { opcode: header[1], opaque: [header[12], header[13], header[14], header[15]] };
    let [key_bytes, extras_bytes, body_bytes] =
        [2..4, 4..5, 8..12].map(|it| number(&header[it]) as usize);
    let length = HEADER_BYTES + body_bytes;
    let is_stranger = tenant.is_none() && host.sign_in().is_required();
    let is_for_strangers = matches!(tag.kind(), Kind::Version | Kind::Mechanisms | Kind::SignIn);
    let refusal = match body_bytes.checked_sub(key_bytes + extras_bytes) {
        _ if header[0] != REQUEST_MAGIC => return Then::Close,
        _ if is_stranger && (!is_for_strangers || body_bytes > MAX_STRANGER_BYTES) => {
            Some((Status::AUTH_FAILURE, Then::Close))
        }
        None => Some((Status::UNKNOWN, Then::Close)),
        _ if key_bytes > MAX_KEY_BYTES => Some((Status::INVALID, Then::Close)),
        _ if tag.kind() == Kind::Unknown => Some((Status::UNKNOWN, Then::Skip(length))),
        Some(value_bytes) if value_bytes > host.max_value_bytes() => {
            Some((Status::TOO_LARGE, Then::Skip(length)))
        }
        Some(_) => None,
    };
    if let Some((status, then)) = refusal {
        tag.fail(status, plan.script.text());
        return then;
    }
    let Some(body) = input.get(HEADER_BYTES..length) else { return Then::Read };
    let (extras, rest) = body.split_at(extras_bytes);
    let (key, value) = rest.split_at(key_bytes);
    let request = Request { tag, extras, key, value, cas: number(&header[16..]) };
    if !is_for_strangers {
        tenant.get_or_insert(TenantId::OWN);
    }
    match request.action() {
        Some(action) => {
            plan.run_with(key, action, Shape::Binary(tag), if tag.shows_key() { key } else { &[] })
        }
        None if plan.script.gaps() > 0 && matches!(tag.kind(), Kind::Flush | Kind::SignIn) => {
            return Then::Wait;
        }
        None => return request.answer(length, tenant, host, plan.script.text()),
    }
    Then::Skip(length)
}

impl Request<'_> {
    /// What a well-formed request on a key does.
    fn action(&self) -> Option<Action<'_>> {
        let Self { extras, value, cas, .. } = *self;
        let unless_cas = |other| if cas == 0 { other } else { Condition::Version(cas) };
        let put = |condition| {
            let flags = number(&extras[..4]) as u32;
            Action::Put(Put {
                value,
                flags,
                expiry: expiry_in_seconds(number(&extras[4..])),
                condition: unless_cas(condition),
            })
        };
        Some(match (self.tag.kind(), extras.len(), value.len()) {
            _ if self.key.is_empty() => return None,
            (Kind::Get, 0, 0) => Action::Fetch,
            (kind @ (Kind::GetAndTouch | Kind::Touch), 4, 0) => {
                let expiry = expiry_in_seconds(number(extras));
                Action::Read(Read {
                    with_value: kind == Kind::GetAndTouch,
                    is_use: true,
                    expiry,
                    claim: None,
                })
            }
            (Kind::Set, 8, _) => put(Condition::Always),
            (Kind::Add, 8, _) => put(Condition::Absent),
            (Kind::Replace, 8, _) => put(Condition::Present),
            (kind @ (Kind::Append | Kind::Prepend), 0, _) => Action::Concat(Concat {
                bytes: value,
                in_front: kind == Kind::Prepend,
                condition: unless_cas(Condition::Present),
            }),
            (Kind::Delete, 0, 0) => Action::Delete(unless_cas(Condition::Always)),
            (kind @ (Kind::Increment | Kind::Decrement), 20, 0) => {
                let [step, initial, seconds] = [0..8, 8..16, 16..20].map(|it| number(&extras[it]));
                Action::Count(Count {
                    step,
                    down: kind == Kind::Decrement,
                    condition: unless_cas(Condition::Always),
                    expiry: Expiry::Keep,
                    initial: (seconds != NO_INITIAL).then(|| (initial, expiry_in_seconds(seconds))),
                })
            }
            _ => return None,
        })
    }

    /// Answers a request that names no entry, or is malformed.
    fn answer(
        &self,
        length: usize,
        tenant: &mut Option<TenantId>,
        host: &impl Host,
        out: &mut Vec<u8>,
    ) -> Then {
        let Self { tag, extras, key, value, .. } = *self;
        match (tag.kind(), extras.len(), key.len(), value.len()) {
            (Kind::Noop, 0, 0, 0) => tag.succeed(&[], &[], out),
            (Kind::Version, 0, 0, 0) => tag.succeed(&[], text::VERSION.as_bytes(), out),
            (Kind::Quit, 0, 0, 0) => {
                tag.succeed(&[], &[], out);
                return Then::Close;
            }
            (Kind::Flush, 0 | 4, 0, 0) if number(extras) == 0 => return Then::Flush(tag, length),
            (Kind::Flush, 4, 0, 0) => {
                tag.fail(Status(Status::INVALID.0, "a flush with a delay is not supported"), out)
            }
            (Kind::Stat, 0, 0, 0) => {
                for (name, figure) in text::figures(host.facts(tenant.unwrap_or_default())) {
                    tag.succeed(name.as_bytes(), figure.as_bytes(), out);
                }
                tag.succeed(&[], &[], out);
            }
            (Kind::Stat, 0, _, 0) => tag.fail(Status::NOT_FOUND, out),
            // As from a memcached without SASL, which clients take to mean that none is needed.
            (Kind::Mechanisms | Kind::SignIn, ..) if !host.sign_in().is_possible() => {
                tag.fail(Status::UNKNOWN, out)
            }
            (Kind::Mechanisms, 0, 0, 0) => tag.succeed(&[], b"PLAIN", out),
            (Kind::SignIn, 0, ..) => {
                let words = Vec::from_iter(value.splitn(3, |&byte| byte == 0));
                let found = match (key, &words[..]) {
                    (b"PLAIN", [_, user, password]) => {
                        host.sign_in().identify(Some(user), password)
                    }
                    _ => None,
                };
                if found.is_none() {
                    tag.fail(Status::AUTH_FAILURE, out);
                    return Then::Close;
                }
                *tenant = found;
                tag.succeed(&[], b"Authenticated", out);
            }
            _ => {
                tag.fail(Status::INVALID, out);
                return Then::Close;
            }
        }
        Then::Skip(length)
    }
}
