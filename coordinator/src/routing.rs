//! The router's decisions for one client's commands, with no I/O and no clock: which cohort gets
//! which, what each reply or failure means, and when to try again. A coordinator's tasks and the
//! fault simulator both drive this.
//!
//! It works in *rounds*: [`Routing::split`], then [`Routing::write`] and [`Routing::receive`] for
//! each part, then [`Routing::next`].

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use tidecache_api::{
    command::{Action, Command},
    hop::{BATCH_BYTES, Header},
    record,
    reply::{Fault, Reply},
    ring::Ring,
};
use tidecache_crds::{CacheClusterSpec, SilentWrites};
use tidecache_frontend::{Exchange, net::SILENCE_TIMEOUT};

const FIRST_RETRY: Duration = Duration::from_millis(1);
/// A move holds a piece, or slows its writers, for tens of milliseconds, so retries begin close
/// together. They thin out to a tenth of the time waited so far, up to the longest.
const EARLY_RETRY: Duration = Duration::from_millis(4);
const LONGEST_RETRY: Duration = Duration::from_millis(100);

/// In a `Reserved` reply: the key's cohort is silent, so the fetched value is not to be stored.
pub const NO_PLACEHOLDER: u64 = 0;

/// What the spec says of silent cohorts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rules {
    pub silent_after: Duration,
    /// Otherwise a replica may have the entry, and a miss would be false.
    pub reads_miss: bool,
    pub writes_fail: bool,
}

impl Rules {
    pub fn of(spec: &CacheClusterSpec) -> Self {
        Self {
            silent_after: spec.coordinators.silent_after.0,
            reads_miss: spec.cohorts.copies == 1,
            writes_fail: spec.coordinators.silent_writes == SilentWrites::Fail,
        }
    }
}

/// Why a request has no reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkError {
    /// The cohort never saw it.
    Unsent,
    /// The cohort may have run it.
    Lost,
    /// The cohort is silent, and the request was one that gives up then.
    Silent { may_have_run: bool },
}

/// Why commands had to wait.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// A move holds their slots or is slowing their writers, a replica lags, or a lease has lapsed.
    Held,
    /// The cohort has another ring than this coordinator.
    Moved,
    /// The connection to the cohort failed.
    Unreachable,
    /// The cohort answered nothing for `silentAfter`.
    Silent,
    /// The cohort answered others, and took that long over these.
    Slow,
}

/// What happened, for the metrics.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub cause: Option<Cause>,
    /// Commands that no cohort answered, and of those the ones that gave up on a silent cohort.
    pub failed: u64,
    pub silent_failures: u64,
    /// Reads that missed because their cohort was silent.
    pub silent_misses: u64,
}

/// The commands of one round that go to one cohort.
pub struct Part {
    /// A place among the ring's members.
    pub owner: usize,
    /// Whether to stop waiting for the reply once the cohort is silent.
    pub gives_up: bool,
    steps: Vec<usize>,
    bytes: usize,
}

/// What follows a round.
#[derive(Debug, PartialEq, Eq)]
pub enum Next {
    /// The first waiting command has its reply, or these steps wait on a read-through. They must be
    /// filled before any later command on their keys is sent.
    Done(Vec<usize>),
    /// Another round, after this long.
    Delay(Duration),
    /// Another round, after this long or as soon as there is a newer ring.
    Retry(Duration),
}

pub struct Routing {
    pub tally: Tally,
    header: Header,
    rules: Rules,
    /// The steps that wait on a read-through.
    fills: Vec<usize>,
    is_contended: bool,
    /// How long a `Delayed` reply said to wait.
    delay: Option<Duration>,
    retry: Duration,
    /// When the wait for an answer began. A delay does not count towards it.
    waiting_since: Duration,
}

impl Routing {
    pub fn new(header: Header, rules: Rules) -> Self {
        Self {
            tally: Tally::default(),
            header,
            rules,
            fills: Vec::new(),
            is_contended: false,
            delay: None,
            retry: FIRST_RETRY,
            waiting_since: Duration::ZERO,
        }
    }

    /// Whether any reply has been `Busy`.
    pub fn is_contended(&self) -> bool {
        self.is_contended
    }

    /// Groups the waiting commands by owner. Each cohort gets a prefix of its own, so order holds.
    pub fn split(&self, exchange: &mut Exchange, ring: &Ring) -> Vec<Part> {
        // With many replies waiting on an earlier one, ask only for that: it bounds their memory.
        let most_parts = if exchange.release_taken() > BATCH_BYTES { 1 } else { usize::MAX };
        let mut parts: Vec<Part> = Vec::new();
        for waiting in exchange.waiting() {
            let Some(owner) = ring.owner_of(waiting.slot) else { break };
            let known = parts.iter().position(|part| part.owner == owner);
            if known.is_none() && parts.len() < most_parts {
                parts.push(Part { owner, gives_up: true, steps: Vec::with_capacity(16), bytes: 0 });
            }
            let place = known.unwrap_or(parts.len() - 1);
            if let part = &mut parts[place]
                && part.owner == owner
                && part.bytes < BATCH_BYTES
            {
                part.steps.push(waiting.step);
                part.bytes += waiting.record.len();
                part.gives_up &=
                    waiting.is_read || self.rules.writes_fail || exchange.is_undoable(waiting.step);
            }
        }
        parts
    }

    /// Appends a part's request.
    #[inline]
    pub fn write(&self, exchange: &Exchange, part: &Part, out: &mut Vec<u8>) {
        out.reserve(part.bytes + 16);
        exchange.scope.push_with(self.header, out);
        part.steps.iter().for_each(|&step| out.extend_from_slice(exchange.step(step).record));
    }

    /// Takes the replies to a part, or the reason that it has none. `ring` is the round's.
    pub fn receive(
        &mut self,
        exchange: &mut Exchange,
        part: &Part,
        result: Result<Bytes, LinkError>,
        ring: &Ring,
    ) {
        let keep = |step, reply: &[u8]| {
            self.fills.extend(Reply::needs_fill(reply).then_some(step));
            self.is_contended |= Reply::is_busy(reply);
            if !Reply::is_refusal(reply) {
                return true;
            }
            match record::decode(reply) {
                Ok(Reply::Delayed(us)) => {
                    self.delay = self.delay.max(Some(Duration::from_micros(us)))
                }
                Ok(Reply::Moved(_)) => self.tally.cause = Some(Cause::Moved),
                _ => self.tally.cause = Some(Cause::Held),
            }
            false
        };
        let result = result.and_then(|replies| {
            exchange.accept(&part.steps, replies, keep).map_err(|_| LinkError::Lost)
        });
        let Err(error) = result else { return };
        self.tally.cause = Some(Cause::Unreachable);
        match error {
            LinkError::Unsent => {}
            LinkError::Lost => self.fail_those_in_doubt(exchange, part),
            LinkError::Silent { may_have_run } => self.give_up(exchange, part, may_have_run, ring),
        }
    }

    /// A read can be sent again. A write that may have happened cannot: it could undo a later one.
    fn fail_those_in_doubt(&mut self, exchange: &mut Exchange, part: &Part) {
        let lost = Reply::Failed(
            Fault::Unavailable,
            "the cohort or its replica stopped answering; a write may or may not have happened",
        );
        // Nor can a read that might now see such a write, though it came before it.
        let mut in_doubt = BTreeSet::new();
        for &step in part.steps.iter().rev() {
            let command = exchange.step(step);
            if exchange.reply(step).is_none()
                && (!command.is_read || in_doubt.contains(&command.slot))
            {
                in_doubt.insert(command.slot);
                exchange.answer(step, &lost);
                self.tally.failed += 1;
            }
        }
    }

    /// Answers for a silent cohort. This is the one place where a failure can read as a miss.
    fn give_up(&mut self, exchange: &mut Exchange, part: &Part, may_have_run: bool, ring: &Ring) {
        self.tally.cause = Some(Cause::Silent);
        let name = &ring.members()[part.owner].name;
        let silent = format!("cohort {name} has been silent for {:?}", self.rules.silent_after);
        let in_doubt = format!("{silent}; a write may or may not have happened");
        for &step in &part.steps {
            let mut many = Vec::new();
            let command = exchange.command(step).filter(|_| self.rules.reads_miss);
            let reply = match command.and_then(|command| self.as_miss(&command, &mut many)) {
                Some(miss) => miss,
                None if may_have_run && !exchange.step(step).is_read => {
                    Reply::Failed(Fault::Unavailable, &in_doubt)
                }
                None => Reply::Failed(Fault::Unavailable, &silent),
            };
            let has_failed = matches!(reply, Reply::Failed(..));
            self.tally.failed += u64::from(has_failed);
            self.tally.silent_failures += u64::from(has_failed);
            self.tally.silent_misses += u64::from(!has_failed);
            self.fills.extend(matches!(reply, Reply::Reserved { .. }).then_some(step));
            exchange.answer(step, &reply);
        }
    }

    /// What a read of keys would give if they had no entries. A count or a scan has no such reply.
    fn as_miss<'a>(&self, command: &Command, many: &'a mut Vec<u8>) -> Option<Reply<'a>> {
        match command.action {
            _ if !command.action.is_read() || command.action.is_after_first_release() => None,
            Action::Fetch if self.header.reserve_ms > 0 => {
                Some(Reply::Reserved { placeholder: NO_PLACEHOLDER })
            }
            Action::Get | Action::Fetch | Action::Read(_) => Some(Reply::Miss),
            Action::Atomic { mut commands, .. } => {
                while record::take(&mut commands).is_ok() {
                    record::push(many, &Reply::Miss);
                }
                Some(Reply::Many(many))
            }
            _ => None,
        }
    }

    /// Ends a round, `elapsed` after the first began.
    pub fn next(&mut self, exchange: &mut Exchange, ring: &Ring, elapsed: Duration) -> Next {
        let waited = elapsed.saturating_sub(self.waiting_since);
        if exchange.is_ready() || !self.fills.is_empty() {
            let slow = (waited >= self.rules.silent_after).then_some(Cause::Slow);
            self.tally.cause = self.tally.cause.or(slow);
            return Next::Done(std::mem::take(&mut self.fills));
        }
        if let Some(delay) = self.delay.take() {
            self.header.has_waited = true;
            self.waiting_since = elapsed + delay;
            return Next::Delay(delay);
        }
        if waited >= SILENCE_TIMEOUT {
            self.tally.failed += fail_with_first(exchange, ring);
            return Next::Done(Vec::new());
        }
        let retry = self.retry;
        self.retry = (2 * retry).min((waited / 10).clamp(EARLY_RETRY, LONGEST_RETRY));
        Next::Retry(retry)
    }
}

/// Fails every waiting command that shares an owner with the first, and counts them.
fn fail_with_first(exchange: &mut Exchange, ring: &Ring) -> u64 {
    let owner = exchange.waiting().next().and_then(|first| ring.owner_of(first.slot));
    let reason = match owner {
        Some(owner) => format!(
            "cohort {} has not been available for {SILENCE_TIMEOUT:?}",
            ring.members()[owner].name
        ),
        None => "no cohort is ready yet".to_owned(),
    };
    let steps: Vec<_> =
        exchange.waiting().filter(|w| ring.owner_of(w.slot) == owner).map(|w| w.step).collect();
    steps
        .iter()
        .for_each(|&step| exchange.answer(step, &Reply::Failed(Fault::Unavailable, &reason)));
    steps.len() as u64
}

#[cfg(test)]
mod tests {
    use tidecache_api::{
        command::{Cursor, Put, Task, Walk},
        ring::{Member, Ports},
        slot::SlotRange,
    };

    use super::*;

    const PUT: Action = Action::Put(Put {
        value: b"",
        expiry: tidecache_api::command::Expiry::Never,
        condition: tidecache_api::command::Condition::Always,
        flags: 0,
    });

    /// Sends the commands to a ring's one cohort, whose link gives this error.
    fn after(error: LinkError, rules: Rules, commands: &[(&[u8], Action)]) -> (Exchange, bool) {
        let host = [127, 0, 0, 1].into();
        let member = Member { name: "c".into(), incarnation: 1, host, ports: Ports::default() };
        let ring = Ring::empty("id").reassigned(&[SlotRange::ALL], &member);
        let mut exchange = Exchange::default();
        commands.iter().for_each(|&(key, action)| exchange.push(&Command { key, action }));
        let mut routing = Routing::new(Header { reserve_ms: 1, ..Header::default() }, rules);
        let part = routing.split(&mut exchange, &ring).remove(0);
        routing.receive(&mut exchange, &part, Err(error), &ring);
        (exchange, part.gives_up)
    }

    fn rules() -> Rules {
        Rules::of(&CacheClusterSpec::default())
    }

    #[test]
    fn after_a_lost_reply_only_reads_that_no_later_write_affects_are_sent_again() {
        let commands: [(&[u8], _); 4] =
            [(b"a", Action::Get), (b"b", Action::Get), (b"a", PUT), (b"a", Action::Get)];
        let (exchange, _) = after(LinkError::Lost, rules(), &commands);
        assert_eq!(Vec::from_iter(exchange.waiting().map(|waiting| waiting.step)), [1, 3]);
    }

    #[test]
    fn a_silent_cohorts_keys_miss_with_one_copy_and_never_with_two() {
        let count = Walk { task: Task::Count, from: Cursor::default(), own_only: false };
        let commands = [Action::Get, Action::Fetch, Action::Walk(count)].map(|it| (&b"a"[..], it));
        let silent = LinkError::Silent { may_have_run: true };
        let failed = Reply::Failed(Fault::Unavailable, "cohort c has been silent for 500ms");
        let (one, _) = after(silent, rules(), &commands);
        let fetch = Reply::Reserved { placeholder: NO_PLACEHOLDER };
        assert_eq!([0, 1, 2].map(|step| one.reply(step).unwrap()), [Reply::Miss, fetch, failed]);
        let (two, _) = after(silent, Rules { reads_miss: false, ..rules() }, &commands);
        assert_eq!([0, 1, 2].map(|step| two.reply(step).unwrap()), [failed; 3]);
    }

    #[test]
    fn a_write_gives_up_on_a_silent_cohort_only_if_the_spec_says_so_and_then_fails() {
        let commands: [(&[u8], _); 1] = [(b"a", PUT)];
        assert!(!after(LinkError::Unsent, rules(), &commands).1);
        let silent = LinkError::Silent { may_have_run: true };
        let (exchange, gives_up) = after(silent, Rules { writes_fail: true, ..rules() }, &commands);
        let Some(Reply::Failed(Fault::Unavailable, reason)) = exchange.reply(0) else { panic!() };
        assert!(gives_up && reason.ends_with("a write may or may not have happened"));
    }
}
