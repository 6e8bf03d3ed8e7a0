//! Follows a cluster's load, as its coordinators report it.

use std::{net::SocketAddr, time::Duration};

use tidecache_api::v1::{ClusterStatus, StatusRequest, cluster_client::ClusterClient};
use tidecache_frontend::net::Network;
use tokio::sync::watch;

const REDIAL_AFTER: Duration = Duration::from_millis(250);

/// Keeps `report` at the latest status from any of the coordinators, or at `None` while none
/// answers. Runs until it is dropped.
pub async fn follow(
    mut addresses: watch::Receiver<Vec<SocketAddr>>,
    network: watch::Receiver<Network>,
    report: watch::Sender<Option<ClusterStatus>>,
) {
    let mut failures = 0;
    for attempt in 0usize.. {
        let known = addresses.borrow().clone();
        if let Some(&address) = known.get(attempt % known.len().max(1)) {
            let channel = network.borrow().channel(address);
            let follow = async {
                let mut stream =
                    ClusterClient::new(channel).watch_status(StatusRequest {}).await.ok()?;
                loop {
                    report.send_replace(Some(stream.get_mut().message().await.ok()??));
                    failures = 0;
                }
            };
            tokio::select! {
                None::<()> = follow => {}
                _ = async { addresses.wait_for(|all| !all.contains(&address)).await.is_ok() } => {}
            }
        }
        // Losing one coordinator of several is no gap in the reports.
        failures += 1;
        if failures > known.len() {
            report.send_if_modified(|last| last.take().is_some());
            tokio::time::sleep(REDIAL_AFTER).await;
        }
    }
}
