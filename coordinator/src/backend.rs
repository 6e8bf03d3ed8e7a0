//! The whole cluster, as the client-facing servers see it.

use std::sync::Arc;

use tidecache_api::{
    limits::MAX_VALUE_BYTES,
    ring::Ring,
    tenant::{KeySpace, TenantId},
    v1::CohortStatus,
};
use tidecache_frontend::{Backend, Clients, Exchange, stream};
use tidecache_protocols::{Details, Facts, Host, SignIn, board::Board};

use crate::{events::Events, fleet::Fleet, read_through::Filler};

pub struct WholeCluster {
    pub fleet: Arc<Fleet>,
    pub filler: Filler,
    pub clients: Clients,
    pub events: Arc<Events>,
}

impl Backend for WholeCluster {
    fn clients(&self) -> &Clients {
        &self.clients
    }

    fn advance(&self, exchange: &mut Exchange) -> impl Future<Output = ()> + Send {
        self.filler.advance(exchange)
    }

    fn settle(&self) -> impl Future<Output = ()> + Send {
        self.events.settling.settle(&self.events.board)
    }
}

impl Host for WholeCluster {
    fn cohort(&self) -> Option<u64> {
        None
    }

    fn ring(&self) -> Arc<Ring> {
        self.fleet.current_ring()
    }

    fn reads_through(&self) -> bool {
        self.filler.is_on()
    }

    fn max_value_bytes(&self) -> usize {
        MAX_VALUE_BYTES
    }

    fn sign_in(&self) -> &impl SignIn {
        &self.clients
    }

    fn burst(&self, tenant: TenantId) -> Option<u64> {
        self.clients.requests_per_second(tenant)
    }

    fn board(&self) -> Option<&Arc<Board>> {
        Some(&self.events.board)
    }

    fn key_space(&self, tenant: TenantId) -> KeySpace {
        self.clients.space_of(tenant)
    }

    fn details(&self, tenant: TenantId) -> Details {
        let status = self.fleet.status.borrow();
        let rate = match status.tenants.iter().find(|it| TenantId::named(&it.name) == tenant) {
            Some(own) => own.requests_per_second,
            None if tenant == TenantId::OWN => {
                status.cohorts.iter().map(|it| it.requests_per_second).sum()
            }
            None => 0.0,
        };
        stream::details(tenant, self.key_space(tenant), rate, &self.fleet.database_counts.borrow())
    }

    fn facts(&self, tenant: TenantId) -> Facts {
        let status = self.fleet.status.borrow();
        if tenant != TenantId::OWN {
            return stream::tenant_facts(
                status.tenants.iter().find(|t| TenantId::named(&t.name) == tenant),
            );
        }
        let total = |figure: fn(&CohortStatus) -> u64| {
            status.cohorts.iter().filter(|cohort| cohort.is_member()).map(figure).sum()
        };
        Facts {
            entries: total(|cohort| cohort.entries),
            used_bytes: total(|cohort| cohort.used_bytes),
            capacity_bytes: total(|cohort| cohort.capacity_bytes),
            hits: total(|cohort| cohort.hits),
            misses: total(|cohort| cohort.misses),
            evictions: total(|cohort| cohort.evictions),
            ..stream::process_facts()
        }
    }
}
