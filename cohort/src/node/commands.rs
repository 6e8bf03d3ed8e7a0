//! Runs commands against the store.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed};

use tidecache_api::{
    command::{Action, Command},
    hop::{Header, Scope},
    record::{self, Malformed},
    reply::{Fault, Reply, Sink},
    slot::Slot,
    tenant::{OVER_RATE, TenantId},
    transaction::NOBODY,
};
use tidecache_store::{Access, KeyGuard, Place, SlotGuard, Tenant};

use super::{Node, Now, Ticket, Transfer, actions, outbox::Change, requests, throttle::Throttle};

/// How many commands have their memory fetched together.
const LOOKAHEAD: usize = 16;

enum Ran {
    Whole,
    /// A read that is not over until the coordinator has filled its miss.
    UpToFill,
}

/// What the commands of one call share.
pub(super) struct Context<'a> {
    pub now: Now,
    pub scope: Scope,
    is_leased: bool,
    /// Without a ticket, a slot that has a replica is refused as held.
    pub ticket: Option<&'a mut Ticket>,
    pub tenant: Tenant,
    throttle: Option<&'a Throttle>,
    /// The requests that have been admitted.
    requests: u64,
    /// What a hit on an entry that only others hold must wait first.
    delay_us: u64,
}

impl Context<'_> {
    /// Whether the tenant's rate allows all these commands. If not, `replies` is given one failure.
    #[inline]
    pub fn admit(&mut self, commands: &[Command], replies: &mut impl Sink) -> bool {
        let requests = commands.len() as u64;
        if let Some(throttle) = self.throttle
            && !throttle.admit(requests, self.now.uptime)
        {
            let reads = commands.iter().filter(|command| command.action.is_lookup()).count();
            throttle.count_refused_reads(reads as u64);
            replies.push(&Reply::Failed(Fault::Limited, OVER_RATE));
            return false;
        }
        self.requests += requests;
        true
    }

    /// Refuses, for now, what would make the tenant a holder of an entry that only others hold.
    #[inline]
    pub fn check_join(&self, key: &KeyGuard, action: &Action) -> Result<(), Reply<'static>> {
        if !key.is_held_by_others() {
            return Ok(());
        }
        let has_value = key.item().is_some_and(|item| !item.is_placeholder());
        match self.delay_us {
            _ if key.is_backlogged() => Err(Reply::Held),
            1.. if has_value && action.uses_value() => Err(Reply::Delayed(self.delay_us)),
            _ => Ok(()),
        }
    }
}

impl Node {
    /// Runs a prefix of the packed `commands`, and gives `replies` one for each. It stops after a
    /// refusal and before a command that might depend on a read-through, so no command overtakes an
    /// earlier one. It also stops once `replies` is full.
    ///
    /// `replies` is called under a shard's lock, except for a refusal. None of them may reach a
    /// client before `ticket` is confirmed. A caller that cannot wait for that gives no ticket.
    pub fn run(
        &self,
        header: Header,
        commands: &[u8],
        replies: &mut impl Sink,
        ticket: Option<&mut Ticket>,
        now: Now,
    ) -> Result<(), Malformed> {
        self.run_in((header, Scope::default()), commands, replies, ticket, now)
    }

    /// The same, with a scope.
    pub fn run_in(
        &self,
        (header, scope): (Header, Scope),
        commands: &[u8],
        replies: &mut impl Sink,
        ticket: Option<&mut Ticket>,
        now: Now,
    ) -> Result<(), Malformed> {
        let seated = match header.tenant {
            TenantId::OWN => None,
            id => self.tenants.find(id),
        };
        let space = seated.as_ref().map(|seated| seated.tenant.space());
        // A change to the tenant may be so new that the coordinator or this cohort has yet to hear.
        if header.tenant != TenantId::OWN
            && space.is_none_or(|space| header.reserve_ms > 0 && space != header.fills)
        {
            replies.push(&Reply::Held);
            return Ok(());
        }
        let delayed =
            seated.as_ref().filter(|seated| seated.terms.delays_shared_hits && !header.has_waited);
        let context = &mut Context {
            now,
            scope,
            is_leased: self.lease.covers(now.uptime),
            ticket,
            tenant: seated
                .as_ref()
                .map_or(Tenant::OWN, |seated| seated.tenant)
                .in_database(scope.database),
            throttle: seated.as_ref().map(|seated| &seated.figures.throttle),
            requests: 0,
            delay_us: delayed.map_or(0, |seated| seated.figures.miss_delay_us.load(Relaxed)),
        };
        let ran = self.run_all(header, commands, replies, context);
        context.throttle.inspect(|throttle| throttle.count(context.requests));
        ran
    }

    #[inline]
    fn run_all(
        &self,
        header: Header,
        mut commands: &[u8],
        replies: &mut impl Sink,
        context: &mut Context,
    ) -> Result<(), Malformed> {
        // The slots of keys that the coordinator has yet to fill.
        let mut filling = BTreeSet::new();
        while !commands.is_empty() {
            let mut group = arrayvec::ArrayVec::<(Command, Place), LOOKAHEAD>::new();
            while !commands.is_empty() && !group.is_full() {
                let command: Command = record::next(&mut commands)?;
                group.push((
                    command,
                    self.store.place(command.slot(), context.tenant.space(), command.key),
                ));
            }
            if group.len() > 1 {
                self.store.prefetch(group.iter().map(|(_, place)| *place));
                if let Action::Request(_) = group[0].0.action {
                    self.prefetch_collections(&group);
                }
            }
            for (command, place) in &group {
                if command.action != Action::Fetch && filling.contains(&place.slot()) {
                    return Ok(());
                }
                match self.run_one(header, command, *place, replies, context) {
                    Ok(Ran::Whole) => {}
                    Ok(Ran::UpToFill) => _ = filling.insert(place.slot()),
                    Err(refusal) => {
                        replies.push(&refusal);
                        return Ok(());
                    }
                }
                if replies.is_full() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn prefetch_collections(&self, group: &[(Command, Place)]) {
        let members = group.iter().filter_map(|(command, place)| match command.action {
            Action::Request(request) => Some((*place, requests::first_member(request)?)),
            _ => None,
        });
        self.store.prefetch_members(members);
        let pushes = group.iter().filter(|(command, _)| requests::always_grows(&command.action));
        self.store.prefetch_neighbours(pushes.map(|(_, place)| *place));
    }

    #[inline]
    fn run_one(
        &self,
        header: Header,
        command: &Command,
        place: Place,
        replies: &mut impl Sink,
        context: &mut Context,
    ) -> Result<Ran, Reply<'static>> {
        match command.action {
            Action::Walk(walk) => return self.walk(walk, replies, context).map(|()| Ran::Whole),
            Action::Step(step) => {
                return self.run_step(step, place.slot(), replies, context).map(|()| Ran::Whole);
            }
            _ => {}
        }
        let may_reserve = header.reserve_ms > 0 && command.action == Action::Fetch;
        let mut slot =
            self.open(place.slot(), || !command.action.is_read(), may_reserve, context)?;
        match command.action {
            Action::Atomic { commands, .. } => {
                return self
                    .run_atomic(&mut slot, place.slot(), commands, replies, context)
                    .map(|()| Ran::Whole);
            }
            Action::Publish { message, is_sharded, .. } => {
                if context.admit(std::slice::from_ref(command), replies) {
                    replies.push(&Reply::Number(self.publish(
                        header.tenant,
                        command.key,
                        message,
                        is_sharded,
                    )));
                }
                return Ok(Ran::Whole);
            }
            _ if context.scope.is_snapshot
                && self.locks.has_just_committed(place.slot(), context.now.uptime) =>
            {
                replies.push(&Reply::Busy(NOBODY));
                return Ok(Ran::Whole);
            }
            _ => {}
        }
        slot.count_request();
        self.hot_key.note(place.slot(), command.key);
        let mut key = slot.key_at(place, command.key, context.now.unix);
        context.check_join(&key, &command.action)?;
        if context.throttle.is_some()
            && !header.is_repeat
            && !command.action.ends_fill()
            && !context.admit(std::slice::from_ref(command), replies)
        {
            return Ok(Ran::Whole);
        }
        let may_join = self.outbox.is_on() && key.is_held_by_others();
        let warms_replica = self.outbox.is_on() && self.warms_replicas.load(Relaxed);
        let heat_before = if warms_replica { key.heat() } else { None };
        let is_watched = self.hub.has_prefixes() && !command.action.is_read();
        let before = if is_watched { state_of(&key) } else { None };
        actions::run(&mut key, &command.action, header, replies);
        if is_watched && state_of(&key) != before {
            self.tell_of_change(key.space(), command.key, context.scope.writer);
        }
        if self.outbox.is_on() && !command.action.is_read() {
            self.log(
                place.slot(),
                &Change::Key(Transfer::for_replica(command.key, &key, &mut None)),
                context,
            );
        } else if may_join {
            self.log_join(place.slot(), command.key, &key, context);
        } else if heat_before.is_some() && key.heat() != heat_before {
            self.log_heat(place.slot(), command.key, &key, context);
        }
        Ok(if may_reserve && key.item().is_some_and(|item| item.is_placeholder()) {
            Ran::UpToFill
        } else {
            Ran::Whole
        })
    }

    /// Locks a slot for a client's command, or says why that cannot run. A placeholder goes along
    /// with a migration, but not to a replica.
    #[inline]
    pub(super) fn open(
        &self,
        slot: Slot,
        writes: impl Fn() -> bool,
        may_reserve: bool,
        context: &mut Context,
    ) -> Result<SlotGuard<'_>, Reply<'static>> {
        let guard = self.open_despite_locks(slot, writes, may_reserve, context)?;
        self.locks.holder(slot, context.tenant.space()).map_or(Ok(guard), |_| Err(Reply::Held))
    }

    /// The same for a step of a transaction, which may be the one that has the slot.
    #[inline]
    pub(super) fn open_despite_locks(
        &self,
        slot: Slot,
        writes: impl Fn() -> bool,
        may_reserve: bool,
        context: &mut Context,
    ) -> Result<SlotGuard<'_>, Reply<'static>> {
        let mut guard = self.store.lock(slot);
        guard.set_has_replica(self.outbox.is_on());
        if !guard.act_for(context.tenant) {
            return Err(Reply::Held);
        }
        let mut replica_admits = || {
            let ticket = context.ticket.as_deref_mut();
            ticket
                .is_some_and(|ticket| self.outbox.admit(slot, writes(), context.now.uptime, ticket))
        };
        match guard.access() {
            Access::Foreign | Access::Replica => Err(Reply::Moved(slot)),
            Access::Held => Err(Reply::Held),
            _ if !context.is_leased => Err(Reply::Held),
            Access::Tracked if (may_reserve || writes()) && guard.is_backlogged() => {
                Err(Reply::Held)
            }
            _ if self.outbox.is_on() && !replica_admits() => Err(Reply::Held),
            Access::Tracked | Access::Owned => Ok(guard),
        }
    }

    /// Queues a change for the slot's replica. Even a write that did nothing here counts: the
    /// replica may have an entry that the owner has evicted.
    #[inline(never)]
    pub(super) fn log(&self, slot: Slot, change: &Change, context: &mut Context) {
        if let Some(ticket) = &mut context.ticket {
            self.outbox.push(slot, context.now.uptime, ticket, |add| add(change, None));
        }
    }

    /// Logs a key after a read that has changed an entry's heat, which happens a few times in each
    /// turnover of the cache. A replica sees no reads, so in a full pool it would evict the hottest
    /// entries as soon as any. It is sent the whole entry, since it may have done so already.
    #[inline(never)]
    fn log_heat(&self, slot: Slot, name: &[u8], key: &KeyGuard, context: &mut Context) {
        if self.outbox.admit(slot, true, context.now.uptime, &mut Ticket::default()) {
            self.log(slot, &Change::Key(Transfer::for_replica(name, key, &mut None)), context);
        }
    }

    /// Logs a key after a read of an entry that only others held. A replica that lags is not told,
    /// so that the read does not wait for it; the key's next write makes up for that.
    #[inline(never)]
    pub(super) fn log_join(&self, slot: Slot, name: &[u8], key: &KeyGuard, context: &mut Context) {
        if !key.is_held_by_others()
            && self.outbox.admit(slot, true, context.now.uptime, &mut Ticket::default())
        {
            let tenant = context.tenant.id();
            let change = match context.tenant.database() {
                0 => Change::Join { tenant, key: name },
                database => Change::JoinIn(database, tenant, name),
            };
            self.log(slot, &change, context);
        }
    }
}

/// What a client that keeps a copy of the entry would see change.
pub(super) fn state_of(key: &KeyGuard) -> Option<(u64, u64)> {
    actions::value_of(key).map(|item| (item.version, item.expires_at_ms))
}
