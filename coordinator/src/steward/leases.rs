//! Renews cohorts' leases. Every coordinator does, so any one is enough.
//!
//! A *round* begins with the stamps that have come so far, and asks every cohort for its epoch. If a
//! majority of the members answer with none later than ours, or the store has none, then no fence
//! that we lack was in force when those stamps were taken, and they are granted. A majority that is
//! all on this coordinator's node is not enough, unless no other node has a coordinator.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::SocketAddr,
    time::Duration,
};

use tidecache_api::{
    internal::{RenewRequest, RenewResponse},
    ring::Member,
};

use super::{Call, Order};
use crate::view::View;

const ROUND_EVERY: Duration = Duration::from_millis(400);
/// When some cohort may be waiting for its first lease.
const HURRIED_ROUND_AFTER: Duration = Duration::from_millis(20);
/// How long a round waits for a majority before the store is asked.
const ASK_STORE_AFTER: Duration = Duration::from_millis(200);
/// An older round's grants would have run out.
const MAX_ROUNDS: usize = 5;

#[derive(Default)]
pub struct Leases {
    /// Each address's answer to the latest round that it has answered.
    answers: BTreeMap<SocketAddr, (u64, RenewResponse)>,
    /// The rounds that have not been granted, oldest first.
    rounds: VecDeque<Round>,
    last_round: u64,
    next_round_at: Duration,
    /// The last rounds that had begun when a load began, and when one began that has succeeded.
    asked_store: u64,
    heard_store: u64,
}

struct Round {
    number: u64,
    began_at: Duration,
    stamps: Vec<(SocketAddr, RenewResponse)>,
}

impl Leases {
    pub fn hurry(&mut self, now: Duration) {
        self.next_round_at = self.next_round_at.min(now + HURRIED_ROUND_AFTER);
    }

    pub fn note(&mut self, address: SocketAddr, round: u64, stamp: RenewResponse, now: Duration) {
        let last = self.answers.get(&address).copied();
        if last.is_none_or(|(last, _)| last <= round) {
            self.answers.insert(address, (round, stamp));
            if last.is_none_or(|(_, last)| {
                (last.incarnation, last.epoch) != (stamp.incarnation, stamp.epoch)
            }) {
                self.hurry(now);
            }
        }
    }

    /// Returns what to give [`Self::note_loaded`], if the load succeeds.
    pub fn begin_load(&mut self) -> u64 {
        self.asked_store = self.last_round;
        self.last_round
    }

    /// The view must have the ring that was loaded.
    pub fn note_loaded(&mut self, round: u64) {
        self.heard_store = round;
    }

    pub fn needs_load(&self, view: &View) -> bool {
        let mut unasked = self.rounds.iter().filter(|round| round.number > self.asked_store);
        unasked.any(|round| view.now >= round.began_at + ASK_STORE_AFTER)
    }

    pub fn next_poll(&self, now: Duration) -> Duration {
        let asks = self.rounds.iter().map(|round| round.began_at + ASK_STORE_AFTER);
        asks.filter(|&at| at > now).fold(self.next_round_at, Duration::min)
    }

    pub fn poll(&mut self, view: &View, orders: &mut Vec<Order>) {
        let call = |address, round, grant| {
            let cluster_id = view.ring.cluster_id().to_owned();
            Order::Call(address, round, Call::Renew(RenewRequest { cluster_id, grant }))
        };
        if let Some(newest) = self.rounds.iter().rposition(|round| self.is_vouched_for(round, view))
        {
            let members: BTreeSet<_> = view.ring.members().iter().map(|m| m.incarnation).collect();
            // One that is behind and no member may be about to serve ranges that it has lost.
            let deserves = |(_, stamp): &(_, RenewResponse)| {
                let is_current = stamp.epoch == view.ring.epoch()
                    || (stamp.epoch < view.ring.epoch() && members.contains(&stamp.incarnation));
                is_current && !view.ring.is_fenced(stamp.incarnation)
            };
            let stamps =
                self.rounds.drain(..=newest).next_back().into_iter().flat_map(|r| r.stamps);
            orders.extend(
                stamps
                    .filter(deserves)
                    .map(|(address, stamp)| call(address, self.last_round, Some(stamp))),
            );
        }
        if view.now >= self.next_round_at {
            self.last_round += 1;
            self.next_round_at = view.now + ROUND_EVERY;
            self.answers.retain(|address, _| view.contacts.contains_key(address));
            let stamps: Vec<_> =
                self.answers.iter().map(|(&address, &(_, stamp))| (address, stamp)).collect();
            if !stamps.is_empty() {
                self.rounds.push_back(Round {
                    number: self.last_round,
                    began_at: view.now,
                    stamps,
                });
            }
            self.rounds.drain(..self.rounds.len().saturating_sub(MAX_ROUNDS));
            orders
                .extend(view.contacts.keys().map(|&address| call(address, self.last_round, None)));
        }
    }

    fn is_vouched_for(&self, round: &Round, view: &View) -> bool {
        let votes = view.ring.members().iter().filter(|member| {
            self.answers.get(&member.control()).is_some_and(|(answered, stamp)| {
                *answered >= round.number
                    && stamp.incarnation == member.incarnation
                    && stamp.epoch <= view.ring.epoch()
            })
        });
        let is_witness = |member: &Member| {
            !view.roster.iter().any(|peer| peer.is_no_witness && peer.name == member.name)
        };
        round.number <= self.heard_store
            || (votes.clone().count() >= view.ring.majority() && votes.clone().any(is_witness))
    }
}
