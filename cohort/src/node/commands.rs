//! Runs commands against the store.

use tidecache_api::{
    command::{Action, Command},
    hop::Header,
    limits::MAX_VALUE_BYTES,
    record::{self, Malformed},
    reply::{Fault, Packer, Reply, Sink},
    slot::{Slot, slot_of},
};
use tidecache_store::{Access, Place, SlotGuard, Time};

use super::{Node, actions};

/// How many commands have their memory fetched together.
const LOOKAHEAD: usize = 16;

impl Node {
    /// Runs a prefix of the packed `commands`, and gives `replies` one for each. It stops after a
    /// refusal, so no command overtakes an earlier one, and once `replies` is full.
    ///
    /// `replies` is called under a shard's lock, except for a refusal.
    pub fn run(
        &self,
        header: Header,
        mut commands: &[u8],
        replies: &mut impl Sink,
        now: Time,
    ) -> Result<(), Malformed> {
        while !commands.is_empty() {
            let mut group = arrayvec::ArrayVec::<(Command, Place), LOOKAHEAD>::new();
            while !commands.is_empty() && !group.is_full() {
                let command: Command = record::next(&mut commands)?;
                group.push((command, self.store.place(command.slot(), command.key)));
            }
            if group.len() > 1 {
                self.store.prefetch(group.iter().map(|(_, place)| *place));
            }
            for (command, place) in &group {
                if let Err(refusal) = self.run_one(header, command, *place, replies, now) {
                    replies.push(&refusal);
                    return Ok(());
                }
                if replies.is_full() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn run_one(
        &self,
        header: Header,
        command: &Command,
        place: Place,
        replies: &mut impl Sink,
        now: Time,
    ) -> Result<(), Reply<'static>> {
        if let Action::Walk(walk) = command.action {
            return self.walk(walk, replies, now);
        }
        let writes = || {
            !command.action.is_read() || (header.reserve_ms > 0 && command.action == Action::Fetch)
        };
        let mut slot = self.open(place.slot(), writes)?;
        if let Action::Atomic { commands, .. } = command.action {
            run_atomic(&mut slot, place.slot(), commands, replies, now);
        } else {
            slot.count_request();
            actions::run(
                &mut slot.key_at(place, command.key, now),
                &command.action,
                header,
                replies,
            );
        }
        Ok(())
    }

    /// Locks a slot for a client's command, or says why that cannot run.
    #[inline]
    pub(super) fn open(
        &self,
        slot: Slot,
        writes: impl FnOnce() -> bool,
    ) -> Result<SlotGuard<'_>, Reply<'static>> {
        let guard = self.store.lock(slot);
        match guard.access() {
            Access::Foreign => Err(Reply::Moved(slot)),
            Access::Held => Err(Reply::Held),
            Access::Tracked if writes() && guard.is_backlogged() => Err(Reply::Held),
            Access::Tracked | Access::Owned => Ok(guard),
        }
    }
}

fn run_atomic(
    guard: &mut SlotGuard,
    slot: Slot,
    mut packed: &[u8],
    replies: &mut impl Sink,
    now: Time,
) {
    let commands =
        std::iter::from_fn(|| (!packed.is_empty()).then(|| record::next::<Command>(&mut packed)));
    let in_slot = |command: Result<_, _>| {
        command.ok().filter(|command: &Command| slot_of(command.key) == slot)
    };
    let Some(commands) = commands.map(in_slot).collect::<Option<Vec<_>>>() else {
        return replies.push(&Reply::Failed(Fault::Invalid, "the transaction is malformed"));
    };
    let mut packed = Vec::new();
    let mut limited = Limited(Packer { out: &mut packed, full_at: MAX_VALUE_BYTES });
    for command in commands {
        guard.count_request();
        actions::run(
            &mut guard.key(command.key, now),
            &command.action,
            Header::default(),
            &mut limited,
        );
    }
    replies.push(&Reply::Many(&packed));
}

/// A transaction cannot stop halfway, so values past the limit of one reply are left out of it.
struct Limited<'a>(Packer<'a>);

impl Sink for Limited<'_> {
    fn push(&mut self, reply: &Reply) {
        let value = match reply {
            Reply::Hit(item) => item.value,
            Reply::Found(found) => found.item.value,
            _ => &[],
        };
        let fits = value.is_empty() || self.0.out.len() + value.len() <= self.0.full_at;
        self.0.push(if fits {
            reply
        } else {
            &Reply::Failed(Fault::NoRoom, "the values of one reply have a limit of 64 MiB")
        });
    }

    fn is_full(&self) -> bool {
        false
    }
}
