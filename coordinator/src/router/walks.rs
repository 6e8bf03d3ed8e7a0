//! Counts or flushes the whole ring by asking every cohort at once.
//!
//! A step of a walk goes on until it meets another cohort's slot, and says where that is. So one
//! step is sent for the start of each range, and their replies are then chained from slot 0. If a
//! range has moved meanwhile, a step ends where none began, and another is sent from there.

use std::collections::BTreeMap;

use tidecache_api::{
    command::{Action, Command, Cursor, Task, Walk},
    hop::Header,
    reply::{Fault, Reply},
};
use tidecache_frontend::Exchange;

use super::Router;

/// A walk's record is shorter than this, so most commands need not be decoded to rule it out.
const MAX_WALK_BYTES: usize = 24;

/// Where a step ended and what it counted, or why it failed.
type Stepped = Result<(Option<Cursor>, u64), (Fault, String)>;

impl Router {
    /// The first waiting command, if it counts or flushes the rest of the ring.
    #[inline]
    pub(super) fn whole_ring_walk(&self, exchange: &Exchange) -> Option<(usize, Walk)> {
        let first = exchange.waiting().next().filter(|it| it.record.len() < MAX_WALK_BYTES)?;
        let Action::Walk(walk) = exchange.command(first.step)?.action else { return None };
        // The first step is the one that a tenant's rate can refuse, and then no other may run.
        let is_limited = self.clients.requests_per_second(exchange.tenant).is_some();
        let may_be_refused = is_limited && walk.from == Cursor::default();
        (matches!(walk.task, Task::Count | Task::Flush) && !may_be_refused)
            .then_some((first.step, walk))
    }

    pub(super) async fn walk_at_once(&self, exchange: &mut Exchange, step: usize, walk: Walk) {
        let mut starts = vec![walk.from];
        let ring = self.routes.read().ring.clone();
        let mut last_owner = ring.owner_of(walk.from.slot());
        for (range, owner) in ring.ranges().filter(|(range, _)| range.first > walk.from.slot()) {
            if last_owner.replace(owner) != Some(owner) {
                starts.push(Cursor::new(range.first, 0));
            }
        }
        let mut steps = self.take_steps(exchange, walk, &starts).await;
        let mut next = Some(walk.from);
        let mut count = 0;
        while let Some(from) = next {
            match steps.remove(&from.0) {
                None => steps.extend(self.take_steps(exchange, walk, &[from]).await),
                Some(Ok((end, counted))) => {
                    next = end;
                    count += counted;
                }
                Some(Err((fault, reason))) => {
                    return exchange.answer(step, &Reply::Failed(fault, &reason));
                }
            }
        }
        exchange.answer(step, &Reply::Walked { next: None, count, keys: &[] });
    }

    /// The outcome of one step from each start, by start.
    async fn take_steps(
        &self,
        client: &Exchange,
        walk: Walk,
        starts: &[Cursor],
    ) -> BTreeMap<u64, Stepped> {
        let mut exchange = Exchange::of(client.tenant);
        exchange.scope = client.scope;
        for &from in starts {
            exchange.push(&Command { key: &[], action: Action::Walk(Walk { from, ..walk }) });
        }
        let mut steps = BTreeMap::new();
        for from in starts {
            while !exchange.is_ready() {
                self.route_in_rounds(&mut exchange, Header::default()).await;
            }
            let stepped = match exchange.take().map(|answer| answer.reply) {
                Some(Reply::Walked { next, count, .. }) => Ok((next, count)),
                Some(Reply::Failed(fault, reason)) => Err((fault, reason.to_owned())),
                _ => Err((Fault::Unavailable, "the cohort's reply is malformed".to_owned())),
            };
            steps.insert(from.0, stepped);
        }
        steps
    }
}
