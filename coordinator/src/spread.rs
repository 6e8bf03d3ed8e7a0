//! Serves gRPC so that long-lived clients spread over new coordinators.
//!
//! A client keeps to the coordinator that its Service first gave it. So when another becomes ready,
//! every client is asked to connect again. Calls in progress go on. It is not done by age, since
//! some libraries fail a call that is made at that very moment.

use std::{pin::pin, sync::Arc, time::Duration};

use futures::{Stream, StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tidecache_frontend::{grpc::Connection, net};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::{service::Routes, transport::Error};

/// The time for every node to add the newcomer to the Service.
const SERVICE_LAG: Duration = Duration::from_secs(3);

/// Returns once it is `stopping` and every call has ended.
pub async fn serve(
    routes: Routes,
    incoming: impl Stream<Item = std::io::Result<Connection>>,
    mut coordinators: watch::Receiver<usize>,
    stopping: &CancellationToken,
) -> Result<(), Error> {
    let incoming = Arc::new(Mutex::new(Box::pin(incoming)));
    let mut servers = FuturesUnordered::new();
    while !stopping.is_cancelled() {
        let incoming = incoming.clone();
        let retired = stopping.child_token();
        let incoming =
            futures::stream::poll_fn(move |context| incoming.lock().poll_next_unpin(context));
        let server = net::grpc_server().add_routes(routes.clone());
        servers
            .push(server.serve_with_incoming_shutdown(incoming, retired.clone().cancelled_owned()));
        let mut is_due =
            pin!(retired.run_until_cancelled(until_newcomers_are_listed(&mut coordinators)));
        loop {
            tokio::select! {
                Some(ended) = servers.next() => ended?,
                _ = &mut is_due => break,
            }
        }
        retired.cancel();
    }
    while servers.next().await.transpose()?.is_some() {}
    Ok(())
}

async fn until_newcomers_are_listed(coordinators: &mut watch::Receiver<usize>) {
    until_there_are_more(coordinators).await;
    while tokio::time::timeout(SERVICE_LAG, until_there_are_more(coordinators)).await.is_ok() {}
}

async fn until_there_are_more(coordinators: &mut watch::Receiver<usize>) {
    loop {
        let before = *coordinators.borrow_and_update();
        if coordinators.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
        if *coordinators.borrow() > before.max(1) {
            return;
        }
    }
}
