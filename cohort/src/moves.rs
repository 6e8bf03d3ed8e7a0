//! Moves in pieces: the service through which the leader steers them, and the stream between their
//! two cohorts.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tidecache_api::{
    GrpcResult,
    hop::Purpose,
    internal::{
        BeginRequest, ImportRequest, ImportResponse, InPieces, MoveName, SealRequest, SealResponse,
        moves_server::{Moves, MovesServer},
    },
};
use tidecache_frontend::{HopSocket, net::SILENCE_TIMEOUT};
use tokio::{sync::Notify, time::timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Request, Response, Status};

use crate::{
    batches,
    control::target_address,
    node::{Export, Progress},
    pace::Pace,
    shared::{Shared, now},
};

/// No write wakes the source, so with nothing to send it looks for changes this often.
const LOOK_EVERY: Duration = Duration::from_millis(2);
const LOOK_FOR_STALL_EVERY: Duration = Duration::from_secs(1);

pub fn service(shared: Arc<Shared>) -> MovesServer<Service> {
    MovesServer::new(Service { shared, sending: Mutex::default() })
}

pub struct Service {
    shared: Arc<Shared>,
    /// The task that sends the latest move.
    sending: Mutex<Option<AbortOnDropHandle<()>>>,
}

#[tonic::async_trait]
impl Moves for Service {
    async fn begin(&self, request: Request<BeginRequest>) -> GrpcResult<ImportResponse> {
        let request = request.into_inner();
        let asked = request.export.clone().unwrap_or_default();
        let target = (target_address(&asked)?, asked.target_incarnation);
        let export = Export::begin_in_pieces(self.shared.node.clone(), &request)?;
        let shared = self.shared.clone();
        let task = self.shared.workers.spawn(async move {
            shared.report_now.notify_one();
            let export = Mutex::new(export);
            if let Err(error) = send(&shared, &export, target).await {
                export.into_inner().fail(format!("the target failed: {error}"));
            }
            shared.moved.send_replace(());
            shared.report_now.notify_one();
        });
        *self.sending.lock() = Some(AbortOnDropHandle::new(task));
        Ok(Response::new(ImportResponse {}))
    }

    async fn seal(&self, request: Request<SealRequest>) -> GrpcResult<SealResponse> {
        let mut progress = self.shared.moved.subscribe();
        let mut sealed = self.shared.node.seal(request.get_ref())?;
        self.shared.send_now.notify_one();
        loop {
            if let Some(response) = sealed {
                return Ok(Response::new(response));
            }
            progress.changed().await.map_err(|_| Status::unavailable("the cohort is stopping"))?;
            sealed = self.shared.node.seal(request.get_ref())?;
        }
    }

    async fn cancel(&self, request: Request<MoveName>) -> GrpcResult<ImportResponse> {
        if self.shared.node.cancel(request.get_ref())? {
            self.sending.lock().take();
            self.shared.moved.send_replace(());
            self.shared.report_now.notify_one();
        }
        Ok(Response::new(ImportResponse {}))
    }
}

/// Returns once the move is over.
async fn send(
    shared: &Shared,
    export: &Mutex<Export>,
    (address, incarnation): (SocketAddr, u64),
) -> io::Result<()> {
    let (mut answers, mut writer) =
        batches::open(shared, address, incarnation, Purpose::Move).await?;
    let wake: &Notify = &shared.send_now;
    let sending = async {
        let mut pace = Pace::new(&shared.demand);
        let mut has_reported = false;
        loop {
            let progress = export.lock().advance_by(pace.begin_step(), now());
            match progress.map_err(io::Error::other)? {
                Progress::Batch(mut batch) => {
                    let records = std::mem::take(&mut batch.records);
                    batches::send(&mut writer, &batch, records).await?;
                    pace.end_step().await;
                }
                Progress::Waiting => {
                    // A swap is sealed with no batch.
                    shared.moved.send_replace(());
                    let _ = timeout(LOOK_EVERY, wake.notified()).await;
                }
                Progress::Done => return Ok(()),
            }
            if !has_reported && export.lock().has_copied_all() {
                has_reported = true;
                shared.report_now.notify_one();
            }
        }
    };
    let listening = async {
        loop {
            match timeout(LOOK_FOR_STALL_EVERY, batches::next_answer(&mut answers)).await {
                Ok(sequence) => export.lock().acknowledge(sequence?, now()),
                Err(_) if export.lock().longest_wait(now()) < SILENCE_TIMEOUT => {}
                Err(_) => return Err(io::Error::other("it does not answer")),
            }
            shared.moved.send_replace(());
            wake.notify_one();
        }
    };
    tokio::select! {
        biased;
        failed = listening => failed,
        sent = sending => sent,
    }
}

/// Stores the batches of one move, until its source closes the stream.
pub async fn receive(shared: &Shared, mut socket: HopSocket) -> io::Result<()> {
    let mut stream: Option<InPieces> = None;
    let mut pace = Pace::new(&shared.demand);
    let receiving = async {
        loop {
            let (batch, records) = batches::receive(&mut socket).await?;
            let batch = ImportRequest { records, ..batch };
            pace.begin_step();
            let taken = shared.node.import(&batch, now());
            if batch.sequence == 0 && taken.is_ok() {
                stream = batch.in_pieces;
                shared.report_now.notify_one();
            }
            batches::answer(&mut socket, taken.map(|()| batch.sequence)).await?;
            pace.end_step().await;
        }
    };
    let ended = receiving.await;
    if let Some(stream) = stream {
        shared.node.end_import(&stream);
        shared.free_now.notify_one();
    }
    ended
}
