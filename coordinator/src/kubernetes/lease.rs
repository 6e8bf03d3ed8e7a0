//! Holds the Lease only while a ring needs changing, so that an idle cluster writes nothing, and a
//! failover seldom has to wait for a dead leader's term to end.

use std::time::Duration;

use kube::Client;
use kube_lease_manager::{LeaseCreateMode, LeaseManagerBuilder};
use tokio::{sync::watch, task::JoinHandle, time::timeout};

use crate::Election;

const LEASE_SECONDS: u64 = 3;
const RENEW_SECONDS_BEFORE_EXPIRY: u64 = 2;
/// Steps tend to come in runs.
const KEEP_FOR: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_millis(250);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);

/// The task ends once the election has been dropped and the Lease released.
pub fn elect(client: Client, name: String, identity: String) -> (Election, JoinHandle<()>) {
    let (leads, is_leader) = watch::channel(false);
    let (demand, mut demands) = watch::channel([false; 2]);
    let task = tokio::spawn(async move {
        while demands.wait_for(|pools| pools.contains(&true)).await.is_ok() && !leads.is_closed() {
            let lease = LeaseManagerBuilder::new(client.clone(), &name)
                .with_namespace(client.default_namespace())
                .with_identity(&identity)
                .with_create_mode(LeaseCreateMode::UseExistent)
                .with_duration(LEASE_SECONDS)
                .with_grace(RENEW_SECONDS_BEFORE_EXPIRY);
            let Ok(lease) = lease.build().await else {
                tokio::time::sleep(RETRY_AFTER).await;
                continue;
            };
            let compete = async {
                loop {
                    match lease.changed().await {
                        Ok(is_held) => _ = leads.send_replace(is_held),
                        Err(error) => {
                            tracing::debug!(%error, "cannot use the Lease");
                            tokio::time::sleep(RETRY_AFTER).await;
                        }
                    }
                }
            };
            tokio::select! {
                () = compete => {}
                () = until_idle(&mut demands) => {}
            }
            if leads.send_replace(false) {
                let _ = timeout(RELEASE_TIMEOUT, lease.release()).await;
            }
        }
    });
    (Election { is_leader, demand }, task)
}

async fn until_idle(demands: &mut watch::Receiver<[bool; 2]>) {
    while demands.wait_for(|pools| !pools.contains(&true)).await.is_ok() {
        let is_wanted = async { demands.wait_for(|pools| pools.contains(&true)).await.is_ok() };
        if timeout(KEEP_FOR, is_wanted).await != Ok(true) {
            return;
        }
    }
}
