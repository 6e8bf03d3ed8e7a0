//! Serves clients that come straight to the cohort.

use std::{sync::Arc, time::Duration};

use tidecache_api::{
    hop::{BATCH_BYTES, Header, Scope},
    record,
    reply::{Fault, Packer, Reply, Sink},
    ring::Ring,
    tenant::{KeySpace, TenantId},
};
use tidecache_frontend::{Backend, Clients, Exchange, net::SILENCE_TIMEOUT, stream};
use tidecache_protocols::{Details, Facts, Host, SignIn, board::Board};
use tokio::time::Instant;

use crate::{node::Ticket, shared::Shared};

impl Host for Shared {
    fn cohort(&self) -> Option<u64> {
        Some(self.node.incarnation())
    }

    fn ring(&self) -> Arc<Ring> {
        self.node.ring()
    }

    fn reads_through(&self) -> bool {
        false
    }

    fn max_value_bytes(&self) -> usize {
        self.max_value_bytes
    }

    fn sign_in(&self) -> &impl SignIn {
        &self.clients
    }

    fn board(&self) -> Option<&Arc<Board>> {
        Some(self.node.board())
    }

    fn key_space(&self, tenant: TenantId) -> KeySpace {
        self.clients.space_of(tenant)
    }

    fn details(&self, tenant: TenantId) -> Details {
        let own_rate = || self.report.borrow().requests_per_second;
        let rate =
            self.node.tenant_status(tenant).map_or_else(own_rate, |it| it.requests_per_second);
        let counts = stream::DatabaseCounts {
            entries: self.node.database_entries().collect(),
            expiring: self.node.expiring_entries().collect(),
        };
        stream::details(tenant, self.key_space(tenant), rate, &counts)
    }

    fn facts(&self, tenant: TenantId) -> Facts {
        if tenant != TenantId::OWN {
            return stream::tenant_facts(self.node.tenant_status(tenant).as_ref());
        }
        let tidecache_store::Stats {
            entries,
            foreign_entries,
            used_bytes,
            hits,
            misses,
            evictions,
            ..
        } = self.node.store().stats();
        let capacity_bytes = self.report.borrow().capacity_bytes;
        Facts {
            entries: entries - foreign_entries,
            used_bytes,
            capacity_bytes,
            hits,
            misses,
            evictions,
            ..stream::process_facts()
        }
    }
}

impl Backend for Shared {
    fn clients(&self) -> &Clients {
        &self.clients
    }

    #[inline]
    fn run_now(&self, tenant: TenantId, commands: &[u8], replies: &mut impl Sink) {
        self.run_now_in(tenant, Scope::default(), commands, replies);
    }

    #[inline]
    fn run_now_in(&self, tenant: TenantId, scope: Scope, commands: &[u8], replies: &mut impl Sink) {
        // A malformed command gets no reply here, and `advance` reports it.
        let _ = self.run((Header { tenant, ..Header::default() }, scope), commands, replies, None);
    }

    fn settle(&self) -> impl Future<Output = ()> + Send {
        self.settling.settle(self.node.board())
    }

    async fn advance(&self, exchange: &mut Exchange) {
        let mut header = Header { tenant: exchange.tenant, ..Header::default() };
        let mut held_since = None;
        loop {
            exchange.release_taken();
            let mut steps = Vec::new();
            let mut commands = Vec::new();
            let mut replies = Vec::new();
            for waiting in exchange.waiting() {
                steps.push(waiting.step);
                commands.extend_from_slice(waiting.record);
                if commands.len() >= BATCH_BYTES {
                    break;
                }
            }
            let mut delay = None;
            let is_final = |_, reply: &[u8]| match Reply::is_refusal(reply)
                .then(|| record::decode(reply))
            {
                Some(Ok(Reply::Held)) => false,
                Some(Ok(Reply::Delayed(us))) => delay.replace(Duration::from_micros(us)).is_some(),
                _ => true,
            };
            let mut ticket = Ticket::default();
            let sink = &mut Packer::new(&mut replies);
            let ran = self.run((header, exchange.scope), &commands, sink, Some(&mut ticket));
            if !ticket.is_empty() && !self.confirm(&ticket).await {
                let reason = "the replica does not answer; a write may or may not have happened";
                return steps.iter().for_each(|&step| {
                    exchange.answer(step, &Reply::Failed(Fault::Unavailable, reason))
                });
            }
            let failure = match ran.and_then(|()| exchange.accept(&steps, replies.into(), is_final))
            {
                _ if exchange.is_ready() => return,
                Err(_) => "the command is malformed",
                Ok(_) if !self.clients.is_current(header.tenant) => {
                    return exchange.answer(steps[0], &Reply::NO_TENANT);
                }
                Ok(_)
                    if held_since.get_or_insert_with(Instant::now).elapsed() > SILENCE_TIMEOUT =>
                {
                    "the key's range is held: a migration has not ended, its replica does not answer, or no coordinator renews this cohort's lease"
                }
                Ok(_) => {
                    header.has_waited |= delay.is_some();
                    tokio::time::sleep(delay.unwrap_or(Duration::from_millis(1))).await;
                    continue;
                }
            };
            return exchange.answer(steps[0], &Reply::Failed(Fault::Unavailable, failure));
        }
    }
}
