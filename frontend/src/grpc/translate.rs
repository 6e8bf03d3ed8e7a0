//! gRPC operations to commands, and replies to outcomes.

use tidecache_api::{
    command::{Action, Command, Condition, Expiry, Put},
    limits::{self, MAX_VALUE_BYTES},
    reply::{Fault, Reply},
    v1::{self, operation, outcome},
};
use tonic::Code;

use crate::{Answer, Exchange};

/// Which kind of outcome an operation gets.
#[derive(Clone, Copy)]
pub enum Verb {
    Get,
    Put,
    Delete,
    CompareAndSet,
}

/// Adds the operation to the exchange, as a failure if it is not valid.
#[inline]
pub fn push(exchange: &mut Exchange, operation: Option<operation::Kind>) -> Verb {
    let (verb, key, action) = match &operation {
        Some(operation::Kind::Get(get)) => {
            (Verb::Get, &get.key, if get.cache_only { Action::Get } else { Action::Fetch })
        }
        Some(operation::Kind::Put(put)) => {
            (Verb::Put, &put.key, write(&put.value, put.ttl_ms, Condition::Always))
        }
        Some(operation::Kind::Delete(delete)) => {
            (Verb::Delete, &delete.key, Action::Delete(Condition::Always))
        }
        Some(operation::Kind::CompareAndSet(swap)) => {
            let condition = match swap.expected_version {
                0 => Condition::Absent,
                version => Condition::Version(version),
            };
            (Verb::CompareAndSet, &swap.key, write(&swap.value, swap.ttl_ms, condition))
        }
        None => {
            exchange
                .push_failure(Fault::Invalid, "the operation is of no kind that this server knows");
            return Verb::Get;
        }
    };
    let value_bytes = if let Action::Put(put) = action { put.value.len() } else { 0 };
    match limits::check_entry(key.len(), value_bytes) {
        Err(too_large) => exchange.push_failure(Fault::Invalid, &too_large.to_string()),
        Ok(()) if key.is_empty() => exchange.push_failure(Fault::Invalid, "the key is empty"),
        Ok(()) => exchange.push(&Command { key, action }),
    }
    verb
}

fn write(value: &[u8], ttl_ms: u64, condition: Condition) -> Action<'_> {
    Action::Put(Put { value, expiry: Expiry::from_ttl_ms(ttl_ms), condition, flags: 0 })
}

/// The outcome for a reply. `value_bytes` counts the values in the response so far.
#[inline]
pub fn outcome(
    verb: Verb,
    Answer { reply, buffer }: Answer,
    value_bytes: &mut usize,
) -> outcome::Kind {
    use outcome::Kind;
    match (verb, reply) {
        (Verb::Get, Reply::Hit(item)) if *value_bytes + item.value.len() > MAX_VALUE_BYTES => {
            let message = format!(
                "the values of one response have a limit of {MAX_VALUE_BYTES} bytes (64 MiB); read this key in another batch"
            );
            failure(Code::ResourceExhausted, &message)
        }
        (Verb::Get, Reply::Hit(item)) => {
            *value_bytes += item.value.len();
            Kind::Get(v1::GetResponse {
                found: true,
                value: buffer.slice_ref(item.value),
                version: item.version,
                expires_at_ms: item.expires_at_ms,
            })
        }
        (Verb::Get, Reply::Miss) => Kind::Get(v1::GetResponse::default()),
        (Verb::Put, Reply::Stored { version, .. }) => Kind::Put(v1::PutResponse { version }),
        (Verb::Delete, Reply::Done | Reply::Miss) => {
            Kind::Delete(v1::DeleteResponse { found: reply == Reply::Done })
        }
        (Verb::CompareAndSet, Reply::Stored { version, .. }) => {
            Kind::CompareAndSet(v1::CompareAndSetResponse { stored: true, version })
        }
        (Verb::CompareAndSet, Reply::Unmet { version }) => {
            Kind::CompareAndSet(v1::CompareAndSetResponse { stored: false, version })
        }
        (_, Reply::Failed(fault, message)) => failure(code_of(fault), message),
        (_, Reply::WrongType) => {
            failure(Code::FailedPrecondition, "the key has a Redis collection, not a value")
        }
        (_, Reply::Moved(_)) => failure(Code::FailedPrecondition, "another cohort owns the key"),
        _ => failure(Code::Internal, "the cohort's reply does not match the operation"),
    }
}

fn code_of(fault: Fault) -> Code {
    match fault {
        Fault::Invalid => Code::InvalidArgument,
        Fault::NoRoom | Fault::Limited => Code::ResourceExhausted,
        Fault::Denied => Code::PermissionDenied,
        Fault::Unavailable => Code::Unavailable,
        Fault::Timeout => Code::DeadlineExceeded,
    }
}

fn failure(code: Code, message: &str) -> outcome::Kind {
    outcome::Kind::Failure(v1::Failure { code: code.into(), message: message.to_owned() })
}
