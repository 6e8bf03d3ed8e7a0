//! Keeps a stream of changes going to each replica.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tidecache_api::{internal::cohort_client::CohortClient, ring::Member};
use tokio_util::task::AbortOnDropHandle;

use crate::shared::Shared;

/// A replica refuses changes for the moment that it has another ring.
const FIRST_RETRY: Duration = Duration::from_millis(1);
const LONGEST_RETRY: Duration = Duration::from_millis(100);

/// Runs until it is dropped.
pub async fn run(shared: &Arc<Shared>) {
    let (mut rings, mut streams) = (shared.ring.subscribe(), HashMap::new());
    loop {
        let ring = rings.borrow_and_update().clone();
        let ours =
            ring.holdings().filter(|(_, owner, _)| owner.incarnation == shared.node.incarnation());
        let replicas: HashMap<_, _> = ours
            .filter_map(|(.., replica)| replica)
            .map(|member| (member.incarnation, member))
            .collect();
        streams.retain(|incarnation, _| replicas.contains_key(incarnation));
        for (incarnation, member) in replicas {
            let start =
                || AbortOnDropHandle::new(tokio::spawn(stream(shared.clone(), member.clone())));
            streams.entry(incarnation).or_insert_with(start);
        }
        let _ = rings.changed().await;
    }
}

/// One batch is on its way at a time, and takes all that has gathered behind the last.
async fn stream(shared: Arc<Shared>, replica: Member) {
    let mut client = CohortClient::new(shared.network.bulk_channel(replica.control()));
    let (mut changes, mut retry) = (shared.changed.subscribe(), FIRST_RETRY);
    loop {
        changes.mark_unchanged();
        let Some(batch) = shared.node.changes_for(replica.incarnation) else {
            let _ = changes.changed().await;
            continue;
        };
        let last_sequence = batch.last_sequence;
        if client.replicate(batch).await.is_ok() {
            shared.node.confirm(replica.incarnation, last_sequence);
            shared.confirmed.send_replace(());
            retry = FIRST_RETRY;
        } else {
            tokio::time::sleep(retry).await;
            retry = (2 * retry).min(LONGEST_RETRY);
        }
    }
}
