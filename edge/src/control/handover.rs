//! Moving slots to another cohort with all that is cached in them.
//!
//! Chunks and blocks never change, so they are copied while both cohorts serve. Then the source waits for the
//! commits in progress, holds the slots, and copies their manifests.

use bytes::Bytes;
use prost::Message;
use tidecache_api::{
    internal::{self, Addressee, Handover, cohort_client::CohortClient},
    slot::covers,
};
use tidecache_layers::Layer;
use tonic::{Status, transport::Channel};

use super::Control;
use crate::wire;

/// A batch ends with the stripe or manifest that fills it.
const BATCH_BYTES: usize = 1 << 20;

fn refuse(reason: &str) -> Status {
    Status::failed_precondition(reason)
}

/// The source's end of one migration.
struct Sender {
    client: CohortClient<Channel>,
    next: internal::ImportRequest,
    batch: Handover,
    bytes: usize,
    records: u64,
}

impl Sender {
    async fn note(&mut self, bytes: usize) -> Result<(), Status> {
        self.bytes += bytes;
        self.records += 1;
        if self.bytes >= BATCH_BYTES { self.send(false).await } else { Ok(()) }
    }

    async fn send(&mut self, seal: bool) -> Result<(), Status> {
        let records = std::mem::take(&mut self.batch).encode_to_vec().into();
        let sent = self
            .client
            .import(internal::ImportRequest { records, seal, ..self.next.clone() })
            .await;
        self.bytes = 0;
        self.next.sequence += 1;
        sent.map(drop)
            .map_err(|status| Status::aborted(format!("the target failed: {}", status.message())))
    }
}

/// On success the ranges stay held until the next ring. Returns the stripes, blocks and keys sent.
pub async fn export(control: &Control, request: internal::ExportRequest) -> Result<u64, Status> {
    let Control { home, stripes, cache, peers, .. } = control;
    let source = request.source.unwrap_or_default();
    let address = request
        .target_address
        .parse()
        .map_err(|_| refuse("the target's address is not host:port"))?;
    let ranges = &peers.ranges_in(&request.ranges, true)?;
    home.begin_export(&source)?;
    let target = Some(Addressee { incarnation: request.target_incarnation, ..source.clone() });
    let mut sender = Sender {
        client: CohortClient::new(peers.network().bulk_channel(address)),
        next: internal::ImportRequest { target, ranges: request.ranges, ..Default::default() },
        batch: Handover::default(),
        bytes: 0,
        records: 0,
    };
    for stripe in stripes.export(ranges) {
        tokio::task::coop::consume_budget().await;
        let Some(stripe) = stripe else { continue };
        let bytes = stripe.encoded_len();
        sender.batch.stripes.push(stripe);
        sender.note(bytes).await?;
    }
    for id in cache.blocks.select(|slot| covers(ranges, slot)) {
        let Some(data) = cache.blocks.copy(id).await else { continue };
        sender.batch.blocks.push(wire::block(id, data.clone()));
        sender.note(data.len()).await?;
    }
    for key in home.hold(&source, ranges).await? {
        let bytes = key.encoded_len();
        sender.batch.keys.push(key);
        sender.note(bytes).await?;
    }
    sender.send(true).await.map(|()| sender.records)
}

/// What belongs to a bucket that this cohort does not have is passed over.
pub async fn import(control: &Control, request: internal::ImportRequest) -> Result<(), Status> {
    let Handover { stripes, keys, blocks } =
        Handover::decode(request.records.clone()).map_err(|error| refuse(&error.to_string()))?;
    control.home.import(request, keys)?;
    stripes.into_iter().for_each(|stripe| control.stripes.import(stripe));
    for block in &blocks {
        let Some(id) = wire::id_in(block) else { continue };
        control
            .cache
            .blocks
            .keep(id, Layer::Home, Bytes::copy_from_slice(&block.data), false)
            .await;
    }
    Ok(())
}
