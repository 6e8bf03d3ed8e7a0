//! Commands that run as one: a transaction, or a command on several keys of one slot.

use tidecache_api::{
    command::{Action, Command},
    limits::MAX_BATCH_OPERATIONS,
    record,
    slot::{Slot, slot_of},
};

use super::{error::Error, shape::Shape};
use crate::script::{Plan, Script};

#[derive(Default)]
pub struct Group {
    script: Script<Shape>,
    records: Vec<u8>,
    slot: Option<Slot>,
    has_write: bool,
}

impl Group {
    /// Checks that the keys are in the slot of those before them.
    pub fn admit<'k>(&mut self, mut keys: impl Iterator<Item = &'k [u8]>) -> Result<(), Error> {
        let fits = keys.all(|key| *self.slot.get_or_insert(slot_of(key)) == slot_of(key));
        fits.then_some(()).ok_or(Error::CROSS_SLOT)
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
        fits.then_some(()).ok_or_else(|| {
            Error::saying(format_args!("what runs atomically has a limit of {MAX_BATCH_OPERATIONS} keys and {max_bytes} bytes"))
        })
    }

    pub fn bytes(&self) -> usize {
        self.records.len() + self.script.held_bytes()
    }

    /// Plans it as one command, with `header` before its output. If the command is refused, the
    /// refusal is all the output.
    pub fn submit(mut self, header: &[u8], plan: &mut Plan<Shape>) {
        let Some(slot) = self.slot.filter(|_| self.script.gaps() > 0) else {
            plan.script.text().extend_from_slice(header);
            return self.script.finish(plan.script.text());
        };
        let action = Action::Atomic { slot, is_read: !self.has_write, commands: &self.records };
        plan.run_with(&[], action, Shape::Group(Box::new(self.script)), header);
    }
}
