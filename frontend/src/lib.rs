//! The client-facing servers, shared by coordinators and cohorts.
//!
//! ```text
//! client ─▶ protocol server ─▶ Exchange ─▶ Backend: a cohort's store, or a coordinator's router
//! ```
//!
//! A server translates all the requests that have arrived into one [`Exchange`], and renders the
//! replies as the [`Backend`] produces them.
//!
//! This crate may depend on `api/` and `protocols/`, and knows nothing of storage. Read
//! `exchange.rs` first.

mod clients;
pub mod events;
mod exchange;
pub mod flights;
mod frames;
pub mod grpc;
pub mod keepers;
pub mod net;
pub mod samples;
pub mod serving;
pub mod stream;
pub mod tagged;
mod tenants;
pub mod thread;
pub mod traces;

pub use clients::{Clients, Credentials};
pub use exchange::{Answer, Exchange, Waiting};
pub use frames::{FrameReader, HopSocket, open_hop};
pub use tenants::password_digest;
use tidecache_api::{hop::Scope, reply::Sink, tenant::TenantId};

/// Runs commands.
pub trait Backend: tidecache_protocols::Host + Send + Sync + 'static {
    fn clients(&self) -> &Clients;

    /// Answers at least one waiting command, and as many more as is convenient. Commands on one
    /// slot take effect in order.
    fn advance(&self, exchange: &mut Exchange) -> impl Future<Output = ()> + Send;

    /// Runs a prefix of the packed commands, if that needs no waiting.
    fn run_now(&self, _: TenantId, _commands: &[u8], _replies: &mut impl Sink) {}

    /// The same, with a scope.
    #[inline]
    fn run_now_in(&self, tenant: TenantId, scope: Scope, commands: &[u8], replies: &mut impl Sink) {
        if scope == Scope::default() {
            self.run_now(tenant, commands, replies);
        }
    }

    /// Completes once the peers of its board have heard of all changes to that.
    fn settle(&self) -> impl Future<Output = ()> + Send {
        async {}
    }
}
