//! Counting, listing and flushing keys, a bounded step at a time.
//!
//! A count or a flush takes a whole slot at once, without visiting its entries. The exception is a
//! flush of a slot that a move is copying: the target must hear of each key.

use tidecache_api::{
    command::{Action, Command, Cursor, Task, Walk},
    events::Event,
    hop::{BATCH_BYTES, Scope},
    record,
    reply::{Reply, Sink},
    slot::{Slot, SlotRange},
    tenant::{DATABASES, KeySpace},
};
use tidecache_store::{Access, Scanned, SlotGuard, SpacedKey, Time};

use super::{Node, actions::kind_number, commands::Context, outbox::Change};

/// The most keys that one step lists or flushes.
const MAX_STEP_KEYS: u64 = 1024;

/// The most that it looks at, in every key space together.
const MAX_STEP_VISITS: u64 = 8192;

#[derive(Default)]
struct Progress {
    space: KeySpace,
    scope: Scope,
    visits: u64,
    count: u64,
    keys: Vec<u8>,
}

impl Node {
    /// Goes on until the step is full, or a slot cannot be entered. If that is the first, the
    /// command is refused.
    pub(super) fn walk(
        &self,
        walk: Walk,
        replies: &mut impl Sink,
        context: &mut Context,
    ) -> Result<(), Reply<'static>> {
        let scope = context.scope;
        let space = context.tenant.space();
        let mut progress = Progress { space, scope, ..Progress::default() };
        let mut next = None;
        let request = [Command { key: &[], action: Action::Walk(walk) }];
        let mut is_request = walk.from == Cursor::default() || matches!(walk.task, Task::List(_));
        for slot in walk.from.slot()..=SlotRange::ALL.last {
            let is_first = slot == walk.from.slot();
            let hash = if is_first { walk.from.hash() } else { 0 };
            let stopped_at = match self.open(slot, || walk.task == Task::Flush, false, context) {
                Err(Reply::Moved(_)) if walk.own_only => None,
                Err(refusal) if is_first => return Err(refusal),
                Err(_) => Some(hash),
                // One count or flush is one request, however many steps it takes.
                Ok(_) if std::mem::take(&mut is_request) && !context.admit(&request, replies) => {
                    return Ok(());
                }
                Ok(guard) if walk.task == Task::Count && hash == 0 => {
                    progress.count += guard.entries_in(space);
                    None
                }
                Ok(mut guard) if walk.task == Task::Flush && guard.access() == Access::Owned => {
                    progress.count += guard.entries_in(space);
                    self.flush_slot(slot, &mut guard, context);
                    None
                }
                Ok(mut guard) => {
                    let before = progress.visit(walk.task, &mut guard, hash, context.now.unix);
                    if walk.task == Task::Flush && self.outbox.is_on() {
                        for sibling in 0..if scope.flushes_all { DATABASES } else { 1 } {
                            let space = space.in_database(sibling);
                            self.log(
                                slot,
                                &Change::Clear { slot, space, from: hash, before },
                                context,
                            );
                        }
                    }
                    before
                }
            };
            if let Some(hash) = stopped_at {
                next = Some(Cursor::new(slot, hash));
                break;
            }
        }
        if walk.task == Task::Flush {
            self.state.lock().leftovers.must_search = true;
            self.hub.deliver(&Event::AllChanged(Some(space.family())));
        }
        replies.push(&Reply::Walked { next, count: progress.count, keys: &progress.keys });
        Ok(())
    }

    fn flush_slot(&self, slot: Slot, guard: &mut SlotGuard, context: &mut Context) {
        let space = context.tenant.space();
        if context.scope.flushes_all {
            let first = space.in_database(context.tenant.database());
            let version = guard.last_version();
            guard.flush_databases(first, version);
            if self.outbox.is_on() {
                self.log(slot, &Change::ClearDatabases(slot, first, version), context);
            }
            return;
        }
        let version = guard.flush(space);
        if let Some(ticket) = context.ticket.as_mut().filter(|_| self.outbox.is_on()) {
            let change = Change::Clear { slot, space, from: 0, before: None };
            self.outbox.push(slot, context.now.uptime, ticket, |add| add(&change, Some(version)));
        }
    }
}

impl Progress {
    /// Returns the hash at which it stopped, unless it finished the slot.
    fn visit(&mut self, task: Task, slot: &mut SlotGuard, from: u32, now: Time) -> Option<u32> {
        let most = match task {
            Task::Count => u64::MAX,
            Task::Flush => MAX_STEP_KEYS,
            Task::List(most) => u64::from(most).clamp(1, MAX_STEP_KEYS),
        };
        let has_room = |progress: &Self| {
            progress.count < most
                && progress.visits < MAX_STEP_VISITS
                && progress.keys.len() < BATCH_BYTES
        };
        if !has_room(self) {
            return Some(from);
        }
        let mut doomed = Vec::<SpacedKey>::new();
        let next = slot.scan(from, now, |found| {
            self.visits += 1;
            if self.covers(task, &found) {
                match task {
                    Task::List(_) => {
                        record::push_with(&mut self.keys, |out| out.extend_from_slice(found.key))
                    }
                    Task::Flush => doomed.push((found.space, found.key.into())),
                    Task::Count => {}
                }
                self.count += 1;
            }
            has_room(self)
        });
        for (space, key) in doomed {
            slot.enter(space);
            slot.key(&key, now).remove();
        }
        next
    }

    fn covers(&self, task: Task, found: &Scanned) -> bool {
        match task {
            // Flushing a placeholder keeps a fill that began earlier from being stored.
            Task::Flush => {
                found.space == self.space
                    || (self.scope.flushes_all && found.space.is_sibling_of(self.space))
            }
            _ => {
                let is_of_kind = |kind| kind_number(found.item, found.large()) == kind;
                found.space == self.space
                    && !found.item.is_placeholder()
                    && self.scope.lists_kind.is_none_or(is_of_kind)
            }
        }
    }
}
