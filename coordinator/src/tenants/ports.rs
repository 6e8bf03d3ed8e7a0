//! The memcached ports on which every client is one tenant.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use tidecache_api::tenant::TenantId;
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::{Backend, net, stream::Streams};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

const BIND_AGAIN_AFTER: Duration = Duration::from_millis(250);

/// Follows the spec until it is dropped. The ports are on the same interface as `beside`.
pub async fn serve(
    streams: Streams<impl Backend>,
    beside: SocketAddr,
    mut specs: watch::Receiver<CacheClusterSpec>,
) {
    let mut open = HashMap::new();
    loop {
        let wanted: Vec<_> = specs
            .borrow_and_update()
            .tenant_ports()
            .map(|(name, port)| (name.to_owned(), port))
            .collect();
        open.retain(|door, _| wanted.contains(door));
        for (name, port) in wanted {
            let serving =
                serve_one(streams.clone(), name.clone(), SocketAddr::new(beside.ip(), port));
            open.entry((name, port))
                .or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(serving)));
        }
        if specs.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

/// The port may still be open for the tenant that had it before.
async fn serve_one(streams: Streams<impl Backend>, name: String, address: SocketAddr) {
    for attempt in 0u64.. {
        match net::bind("a tenant's memcached port", address) {
            Ok((listener, _)) => {
                return streams.serve_tenant(listener, TenantId::named(&name)).await;
            }
            Err(error) if attempt == 1 => tracing::error!("{name}: {}", crate::explain(&error)),
            Err(_) => {}
        }
        tokio::time::sleep(BIND_AGAIN_AFTER).await;
    }
}
