//! Keeps a stream of changes going to each replica, and takes those of owners.

use std::{
    collections::{HashMap, VecDeque},
    convert::Infallible,
    io,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tidecache_api::{
    hop::Purpose,
    internal::{ReplicateRequest, cohort_client::CohortClient},
    ring::Member,
};
use tidecache_frontend::{HopSocket, net::SILENCE_TIMEOUT};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    batches, node,
    shared::{Shared, now},
};

/// The batches that may be on their way at once. Changes gather into one batch behind them.
const WINDOW_BATCHES: usize = 8;
const FIRST_RETRY: Duration = Duration::from_millis(1);
const LONGEST_RETRY: Duration = Duration::from_millis(100);

/// Runs until it is dropped.
pub async fn run(shared: &Arc<Shared>) {
    let mut rings = shared.ring.subscribe();
    let mut streams = HashMap::new();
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

/// After any failure it begins again with the oldest change that is unconfirmed.
async fn stream(shared: Arc<Shared>, replica: Member) {
    let address = replica.address(replica.ports.hop);
    let mut retry = FIRST_RETRY;
    loop {
        match batches::open(&shared, address, replica.incarnation, Purpose::Replication).await {
            Ok(socket) => _ = send(&shared, &replica, socket, &mut retry).await,
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                return send_by_calls(&shared, &replica).await;
            }
            Err(_) => {}
        }
        back_off(&mut retry).await;
    }
}

async fn back_off(retry: &mut Duration) {
    sleep(*retry).await;
    *retry = (2 * *retry).min(LONGEST_RETRY);
}

async fn send(
    shared: &Shared,
    replica: &Member,
    (mut answers, mut writer): HopSocket,
    retry: &mut Duration,
) -> io::Result<Infallible> {
    // The last sequence number of each batch on its way.
    let in_flight = Mutex::new(VecDeque::new());
    let has_room = tokio::sync::Notify::new();
    let sending = async {
        let mut changes = shared.changed.subscribe();
        loop {
            while in_flight.lock().len() >= WINDOW_BATCHES {
                has_room.notified().await;
            }
            changes.mark_unchanged();
            let after = in_flight.lock().back().copied().unwrap_or(0);
            let Some(mut batch) = shared.node.changes_after(replica.incarnation, after) else {
                let _ = changes.changed().await;
                // Every client that is ready to run adds its writes to the batch first.
                tokio::task::yield_now().await;
                continue;
            };
            in_flight.lock().push_back(batch.last_sequence);
            let records = std::mem::take(&mut batch.records);
            batches::send(&mut writer, &batch, records).await?;
        }
    };
    let listening = async {
        loop {
            let is_owed = !in_flight.lock().is_empty();
            match timeout(SILENCE_TIMEOUT, batches::next_answer(&mut answers)).await {
                Ok(sequence) => shared.node.confirm(replica.incarnation, sequence?),
                Err(late) if is_owed => return Err(late.into()),
                Err(_) => continue,
            }
            in_flight.lock().pop_front();
            has_room.notify_one();
            shared.note_confirmed();
            *retry = FIRST_RETRY;
        }
    };
    tokio::select! {
        failed = listening => failed,
        failed = sending => failed,
    }
}

/// A replica of release 0.1.0 takes one batch at a time, and only while both have the same ring.
async fn send_by_calls(shared: &Shared, replica: &Member) {
    let mut client = CohortClient::new(shared.network.bulk_channel(replica.control()));
    let mut changes = shared.changed.subscribe();
    let mut retry = FIRST_RETRY;
    loop {
        changes.mark_unchanged();
        let Some(batch) = shared.node.changes_for(replica.incarnation) else {
            let _ = changes.changed().await;
            continue;
        };
        let last_sequence = batch.last_sequence;
        let batch =
            ReplicateRequest { records: node::for_first_release(&batch.records).into(), ..batch };
        if client.replicate(batch).await.is_ok() {
            shared.node.confirm(replica.incarnation, last_sequence);
            shared.note_confirmed();
            retry = FIRST_RETRY;
        } else {
            back_off(&mut retry).await;
        }
    }
}

/// Applies one owner's changes, until it closes the stream or a batch is refused.
pub async fn receive(shared: &Shared, mut socket: HopSocket) -> io::Result<()> {
    loop {
        let (batch, records) = batches::receive(&mut socket).await?;
        let batch = ReplicateRequest { records, ..batch };
        shared.demand.note();
        let taken = shared.node.replicate(&batch, now());
        batches::answer(&mut socket, taken.map(|()| batch.last_sequence)).await?;
    }
}
