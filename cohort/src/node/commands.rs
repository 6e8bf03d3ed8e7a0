//! Runs commands against the store.

use tidecache_api::{
    command::{Action, Command, Condition, Expiry, Fault, Item, Put, Reply},
    hop::{BATCH_BYTES, Header},
    record::{self, Malformed},
    slot::slot_of,
};
use tidecache_store::{Access, KeyGuard, Time, WriteError};

use super::Node;

impl Node {
    /// Runs a prefix of the packed `commands`, and appends a reply to `out` for each. It stops
    /// after a refusal, so no command overtakes an earlier one, and once the replies are long.
    pub fn run(
        &self,
        header: Header,
        mut commands: &[u8],
        out: &mut Vec<u8>,
        now: Time,
    ) -> Result<(), Malformed> {
        let full = out.len() + BATCH_BYTES;
        while !commands.is_empty() && out.len() < full {
            if let Err(refusal) = self.run_one(header, record::next(&mut commands)?, out, now) {
                record::push(out, &refusal);
                break;
            }
        }
        Ok(())
    }

    #[inline]
    fn run_one(
        &self,
        header: Header,
        command: Command,
        out: &mut Vec<u8>,
        now: Time,
    ) -> Result<(), Reply<'static>> {
        let mut slot = self.store.lock(slot_of(command.key));
        let reserves = command.action == Action::Fetch && header.reserve_ms > 0;
        match slot.access() {
            Access::Foreign => return Err(Reply::Moved),
            Access::Held => return Err(Reply::Held),
            Access::Tracked if (reserves || !command.action.is_read()) && slot.is_backlogged() => {
                return Err(Reply::Held);
            }
            Access::Tracked | Access::Owned => slot.count_request(),
        }
        let mut key = slot.key(command.key, now);
        let written = match command.action {
            Action::Get | Action::Fetch => {
                let hit = value_of(&key).map(|item| record::push(out, &Reply::Hit(item))).is_some();
                let missed = match hit {
                    true => {
                        key.touch();
                        None
                    }
                    false if reserves => {
                        Some(reserve(&mut key, now.ms() + u64::from(header.reserve_ms)))
                    }
                    false => Some(Ok(Reply::Miss)),
                };
                slot.count_read(hit);
                let Some(missed) = missed else { return Ok(()) };
                missed
            }
            Action::Put(put) => write(&mut key, put, now),
            Action::Delete(condition) => Ok(delete(&mut key, condition)),
        };
        match written {
            Ok(reply) => record::push(out, &reply),
            Err(error) => {
                let fault = if let WriteError::TooLarge(_) = error {
                    Fault::Invalid
                } else {
                    Fault::NoRoom
                };
                record::push(out, &Reply::Failed(fault, &error.to_string()));
            }
        }
        Ok(())
    }
}

type Outcome = Result<Reply<'static>, WriteError>;

#[inline]
fn value_of<'k>(key: &'k KeyGuard) -> Option<Item<'k>> {
    key.item().filter(|item| !item.is_placeholder())
}

/// The reply to give if the condition does not hold.
#[inline]
fn unmet(key: &KeyGuard, condition: Condition) -> Option<Reply<'static>> {
    let version = || value_of(key).map(|item| item.version);
    let holds = match condition {
        Condition::Always => true,
        Condition::Absent => version().is_none(),
        Condition::Version(expected) => version() == Some(expected),
        Condition::Placeholder(expected) => {
            key.item().is_some_and(|item| item.is_placeholder() && item.version == expected)
        }
    };
    (!holds).then(|| Reply::Unmet { version: version().unwrap_or(0) })
}

/// A placeholder is an entry, so any write or delete replaces it, and a migration carries it.
fn reserve(key: &mut KeyGuard, expires_at_ms: u64) -> Outcome {
    if let Some(item) = key.item() {
        return Ok(Reply::Pending { placeholder: item.version });
    }
    let placeholder =
        key.write(Item { expires_at_ms, marks: Item::PLACEHOLDER, ..Item::default() })?;
    Ok(Reply::Reserved { placeholder })
}

#[inline]
fn write(key: &mut KeyGuard, put: Put, now: Time) -> Outcome {
    if let Some(unmet) = unmet(key, put.condition) {
        return Ok(unmet);
    }
    let expires_at_ms = match put.expiry {
        Expiry::Never => 0,
        Expiry::AfterMs(ttl_ms) => now.ms().saturating_add(ttl_ms),
    };
    let version = key.write(Item { value: put.value, expires_at_ms, ..Item::default() })?;
    Ok(Reply::Stored { version, expires_at_ms })
}

fn delete(key: &mut KeyGuard, condition: Condition) -> Reply<'static> {
    unmet(key, condition).unwrap_or_else(|| {
        let found = value_of(key).is_some();
        key.remove();
        if found { Reply::Done } else { Reply::Miss }
    })
}
