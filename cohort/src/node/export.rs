//! The source's side of a migration: beginning it, sealing its pieces, and ending it.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use tidecache_api::{
    internal::{
        Addressee, BeginRequest, ExportRequest, ImportRequest, MoveName, SealRequest, SealResponse,
    },
    ring::{Member, Ring},
    slot::{SLOT_COUNT, SlotRange},
};
use tidecache_store::{Access, Store, Time};

use super::{Node, Refusal, Role, State, outgoing::Outgoing, window::Window};

/// The batch of a move in one piece, which nothing paces. Building it takes about 100 µs.
const BATCH_BYTES: usize = 32 << 10;

/// What a migration needs next.
pub enum Progress {
    /// Deliver this after the earlier ones. In a move of one piece, do so before asking again.
    Batch(ImportRequest),
    /// There is nothing to send until a key changes, a piece is held, or a peer confirms something.
    Waiting,
    Done,
}

/// Produces the batches of one migration. Dropping it ends the migration, and reopens every slot
/// that is not in a sealed piece.
pub struct Export {
    node: Arc<Node>,
    attempt: u64,
    /// For a move in one piece, the epoch that it belongs to.
    source: Option<Addressee>,
    records: u64,
}

impl Export {
    /// Begins a move in one piece, which any next ring ends.
    pub fn begin(node: Arc<Node>, request: &ExportRequest) -> Result<Self, Refusal> {
        let source = request.source.clone().unwrap_or_default();
        let mut state = node.state.lock();
        node.check_in(&state, &source)?;
        let attempt = node.begin_move(&mut state, 0, request)?;
        state.has_moved_whole = true;
        drop(state);
        Ok(Self { node, attempt, source: Some(source), records: 0 })
    }

    /// Begins a move in pieces, which goes on through rings that leave its other slots alone.
    pub fn begin_in_pieces(node: Arc<Node>, request: &BeginRequest) -> Result<Self, Refusal> {
        let export = request.export.clone().unwrap_or_default();
        let source = export.source.clone().unwrap_or_default();
        node.check_identity(&source.cluster_id, source.incarnation)?;
        let attempt = node.begin_move(&mut node.state.lock(), request.id.max(1), &export)?;
        Ok(Self { node, attempt, source: None, records: 0 })
    }

    /// The entries and changes in the batches so far.
    pub fn records(&self) -> u64 {
        self.records
    }

    /// Whether only changes are left to send.
    pub fn has_copied_all(&self) -> bool {
        self.node.state.lock().outgoing(self.attempt).is_none_or(|out| out.has_copied_all())
    }

    /// A move in one piece fails if the ring has changed.
    pub fn advance(&mut self, now: Time) -> Result<Progress, Refusal> {
        self.advance_by(BATCH_BYTES, now)
    }

    /// Advances the move with a batch of about `most_bytes`.
    pub fn advance_by(&mut self, most_bytes: usize, now: Time) -> Result<Progress, Refusal> {
        let node = &*self.node;
        let mut state = node.state.lock();
        self.source.iter().try_for_each(|source| node.check_epoch(&state, source))?;
        let epoch = state.ring.epoch();
        let Some(outgoing) = state.outgoing(self.attempt) else { return Ok(Progress::Done) };
        let is_whole = self.source.is_some();
        let is_over = |outgoing: &Outgoing| outgoing.is_sealed() || outgoing.ranges.is_empty();
        if is_whole && is_over(outgoing) {
            return Ok(Progress::Done);
        }
        if is_whole && outgoing.has_copied_all() {
            outgoing.hold_copied(node);
        }
        let could_hold = outgoing.has_copied_all();
        let progress = outgoing.advance(node, epoch, most_bytes, now);
        self.records = outgoing.records;
        // No peer will say anything more, so the caller of a move in one piece must not wait.
        if is_whole && matches!(progress, Progress::Waiting) && (is_over(outgoing) || !could_hold) {
            drop(state);
            return self.advance_by(most_bytes, now);
        }
        Ok(progress)
    }

    /// The target of a move in pieces has stored this batch and all before it.
    pub fn acknowledge(&self, sequence: u64, now: Time) {
        if let Some(outgoing) = self.node.state.lock().outgoing(self.attempt) {
            outgoing.window.acknowledge(sequence, now);
            // A held piece waits for the backlog too, so that gets as long to clear as the window.
            self.node.store.limit_backlog(outgoing.window.limit_bytes());
        }
    }

    /// How long the oldest batch has gone unacknowledged.
    pub fn longest_wait(&self, now: Time) -> Duration {
        let mut state = self.node.state.lock();
        state.outgoing(self.attempt).map_or(Duration::ZERO, |out| out.window.longest_wait(now))
    }

    /// Ends the move, with the reason to give the leader when it next asks for a piece.
    pub fn fail(self, reason: String) {
        let mut state = self.node.state.lock();
        if let Some(id) = state.outgoing(self.attempt).map(|outgoing| outgoing.id) {
            state.last_failure = Some((id, reason));
        }
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        let mut state = self.node.state.lock();
        if state.outgoing(self.attempt).is_some() {
            self.node.end_move(&mut state);
        }
    }
}

impl State {
    fn outgoing(&mut self, attempt: u64) -> Option<&mut Outgoing> {
        match &mut self.role {
            Role::Source(outgoing) if outgoing.attempt == attempt => Some(outgoing),
            _ => None,
        }
    }
}

impl Outgoing {
    /// Whether a ring leaves these ranges as the move needs them: with the source, and with the
    /// target as their replica in a swap and in no other move.
    pub(super) fn can_move(&self, ranges: &[SlotRange], ring: &Ring, source: u64) -> bool {
        let is_target = |member: &Member| member.incarnation == self.target;
        ranges.iter().flat_map(|&range| ring.holdings_in(range)).all(|(_, owner, replica)| {
            owner.incarnation == source && replica.is_some_and(is_target) == self.is_swap
        })
    }
}

impl Node {
    /// Returns the number of the attempt.
    fn begin_move(
        &self,
        state: &mut State,
        id: u64,
        request: &ExportRequest,
    ) -> Result<u64, Refusal> {
        state.check_free()?;
        state.attempts += 1;
        let outgoing = Outgoing {
            id,
            attempt: state.attempts,
            target: request.target_incarnation,
            is_swap: request.is_swap,
            may_evict: request.may_evict,
            ranges: self.ranges_with(&request.ranges, Access::Owned)?,
            first: 0,
            hold: None,
            copied_before: if request.is_swap { SLOT_COUNT } else { 0 },
            cursor: 0,
            unfinished: VecDeque::new(),
            is_slot_scanned: false,
            next_sequence: 0,
            window: Window::new(),
            records: 0,
        };
        if !outgoing.can_move(&outgoing.ranges, &state.ring, self.incarnation) {
            return Err(Refusal::Ownership);
        }
        self.store.forget_changes();
        self.store.limit_backlog(match id {
            0 => Store::DEFAULT_BACKLOG_BYTES,
            _ => outgoing.window.limit_bytes(),
        });
        state.role = Role::Source(outgoing);
        Ok(state.attempts)
    }

    /// Holds the slots that have been copied, and gives them once the target has all of them. Until
    /// then it gives `None`: advance the [`Export`], and ask again.
    pub fn seal(&self, request: &SealRequest) -> Result<Option<SealResponse>, Refusal> {
        let MoveName { cohort, id } = request.name.clone().unwrap_or_default();
        let state = &mut *self.state.lock();
        self.check_epoch(state, &cohort.unwrap_or_default())?;
        let asked = (id.max(1), request.target_incarnation, request.is_swap);
        let outgoing = match &mut state.role {
            Role::Source(outgoing) if (outgoing.id, outgoing.target, outgoing.is_swap) == asked => {
                outgoing
            }
            _ => {
                let failure = state.last_failure.clone().filter(|(failed, _)| *failed == id);
                return Err(failure.map_or(Refusal::NoMove, |(_, reason)| Refusal::Failed(reason)));
            }
        };
        outgoing.hold_copied(self);
        let is_delivered = |seal| outgoing.window.has_delivered(seal);
        let is_ready =
            outgoing.hold.as_ref().is_none_or(|hold| hold.sealed_by.is_some_and(is_delivered));
        let piece = outgoing.piece().into_iter().map(Into::into).collect();
        Ok(is_ready.then_some(SealResponse { piece, records: outgoing.records }))
    }

    /// Ends its part in a move, if it has one, and says whether it had.
    pub fn cancel(&self, name: &MoveName) -> Result<bool, Refusal> {
        let cohort = name.cohort.clone().unwrap_or_default();
        self.check_identity(&cohort.cluster_id, cohort.incarnation)?;
        let mut state = self.state.lock();
        let takes_part = name.id != 0 && state.role.move_id() == name.id;
        if takes_part {
            self.end_move(&mut state);
        }
        Ok(takes_part)
    }

    /// Gives up its role. A sealed piece stays held, since a ring may be on its way to commit it.
    pub(super) fn end_move(&self, state: &mut State) {
        match std::mem::replace(&mut state.role, Role::Bystander) {
            Role::Bystander => {}
            Role::Source(outgoing) => {
                let mut reopened = outgoing.tracked();
                let held = if outgoing.is_sealed() { &mut state.sealed } else { &mut reopened };
                held.extend(outgoing.piece());
                for range in reopened {
                    self.store.change_access(range, |_| Access::Owned);
                }
                self.store.forget_changes();
            }
            Role::Target(import) => {
                state.sealed.extend(import.piece());
                state.leftovers.must_search = true;
            }
        }
    }
}
