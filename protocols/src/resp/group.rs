//! Commands that run as one: a transaction, a script, or a command on several keys.

use tidecache_api::{
    command::{Action, Command},
    limits::MAX_BATCH_OPERATIONS,
    record, scratch,
    slot::{Slot, slot_of},
};

use super::{
    error::Error,
    shape::{QUEUED, Shape},
};
use crate::{
    Host,
    script::{Plan, Script},
};

#[derive(Default)]
pub struct Group {
    script: Script<Shape>,
    records: Vec<u8>,
    slot: Option<Slot>,
    is_spread: bool,
    has_write: bool,
}

impl Group {
    pub fn note_slots<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) {
        self.is_spread |= !keys.map(slot_of).all(|slot| *self.slot.get_or_insert(slot) == slot);
    }

    /// Notes the keys' slots. A cohort refuses a second slot, as Redis Cluster does.
    pub fn admit<'k>(
        &mut self,
        keys: impl Iterator<Item = &'k [u8]>,
        host: &impl Host,
    ) -> Result<(), Error> {
        self.note_slots(keys);
        if self.is_spread && host.cohort().is_some() { Err(Error::CROSS_SLOT) } else { Ok(()) }
    }

    pub fn has_one_slot(&self) -> bool {
        !self.is_spread
    }

    /// Whether it is for a coordinator to run, with no command before it or after it in its batch.
    /// A script that declares no key may touch any.
    pub fn is_spread(&self, host: &impl Host) -> bool {
        self.is_spread || (self.slot.is_none() && self.script.gaps() > 0 && host.cohort().is_none())
    }

    /// Adds whatever `request` plans.
    pub fn add<T>(&mut self, request: impl FnOnce(&mut Plan<Shape>) -> T) -> T {
        let Self { script, records, has_write, .. } = self;
        let commands = &mut |command: &Command| {
            *has_write |= !command.action.is_read();
            record::push(records, command);
        };
        request(&mut Plan { script, commands })
    }

    pub fn check_size(&self, max_bytes: usize) -> Result<(), Error> {
        let fits = self.script.gaps() <= MAX_BATCH_OPERATIONS && self.bytes() <= max_bytes;
        fits.then_some(()).ok_or_else(|| too_large(max_bytes))
    }

    pub fn bytes(&self) -> usize {
        self.records.len() + self.script.held_bytes()
    }

    /// Plans it as one command. `requests` is their number if it is a `MULTI`.
    pub fn submit(mut self, requests: Option<usize>, host: &impl Host, plan: &mut Plan<Shape>) {
        let header = requests.map(|requests| format!("*{requests}\r\n")).unwrap_or_default();
        if self.script.gaps() == 0 {
            plan.script.text().extend_from_slice(header.as_bytes());
            return self.script.finish(plan.script.text());
        }
        let queued = plan.script.retract(QUEUED, requests.unwrap_or(0)) as u32;
        let commands = &self.records;
        let action = if self.is_spread(host) {
            Action::Spread { commands }
        } else {
            let slot = self.slot.unwrap_or_else(|| own_slot(host));
            Action::Atomic { slot, is_read: !self.has_write, commands }
        };
        plan.run_with(&[], action, Shape::Group(Box::new(self.script), queued), header.as_bytes());
    }
}

/// Plans a compound command whose keys are all in the slot of `key`. The key goes along only so that
/// the cohort can start to load its entry early.
pub fn submit_alone(
    key: &[u8],
    action: Action,
    max_bytes: usize,
    plan: &mut Plan<Shape>,
) -> Result<(), Error> {
    scratch::with(|commands| {
        record::push(commands, &Command { key: &[], action });
        if commands.len() > max_bytes {
            return Err(too_large(max_bytes));
        }
        let atomic = Action::Atomic { slot: slot_of(key), is_read: action.is_read(), commands };
        plan.run(key, atomic, Shape::Alone);
        Ok(())
    })
}

fn too_large(max_bytes: usize) -> Error {
    Error::saying(format_args!(
        "what runs atomically has a limit of {MAX_BATCH_OPERATIONS} keys and {max_bytes} bytes"
    ))
}

/// A slot of the cohort's own, for what names no key.
pub fn own_slot(host: &impl Host) -> Slot {
    let ring = host.ring();
    let own = ring.holdings().find(|(_, owner, _)| Some(owner.incarnation) == host.cohort());
    own.map_or(0, |(range, ..)| range.first)
}
