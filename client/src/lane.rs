//! One `Pipeline` stream to one cohort, which carries all that is waiting as one batch.

use std::{collections::VecDeque, time::Duration};

use tidecache_api::{
    access::Connection,
    v1::{self, cache_client::CacheClient, operation, outcome},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status};

use crate::Error;

/// Callers wait once this many operations are queued.
const QUEUED_OPERATIONS: usize = 4096;
const BATCH_OPERATIONS: usize = 512;
/// A batch takes no further operation once it is this large.
const BATCH_BYTES: usize = 128 << 10;
/// More would only make the batches smaller.
const BATCHES_IN_FLIGHT: usize = 4;
/// How long a cohort that cannot be reached is left alone.
const REOPEN_AFTER: Duration = Duration::from_secs(5);

/// Why an operation has no outcome.
pub enum Undelivered {
    /// The cohort never saw it.
    Unsent(Error),
    /// The cohort may have run it.
    Lost(Error),
}

impl From<Undelivered> for Error {
    fn from((Undelivered::Unsent(error) | Undelivered::Lost(error)): Undelivered) -> Self {
        error
    }
}

type Waiter = oneshot::Sender<Result<outcome::Kind, Undelivered>>;

struct Queued {
    operation: operation::Kind,
    bytes: usize,
    waiter: Waiter,
}

/// The stream closes once every clone has been dropped.
#[derive(Clone)]
pub struct Lane(mpsc::Sender<Queued>);

impl Lane {
    /// A lane that connects when it is first used, and again after a failure.
    pub fn open(cohort: CacheClient<Connection>) -> Self {
        let (sender, queue) = mpsc::channel(QUEUED_OPERATIONS);
        tokio::spawn(run(cohort, queue));
        Self(sender)
    }

    pub async fn send(
        &self,
        operation: operation::Kind,
        bytes: usize,
    ) -> Result<outcome::Kind, Undelivered> {
        let stopped = || Error::new(Code::Unavailable, "the runtime is shutting down");
        let (waiter, outcome) = oneshot::channel();
        self.0
            .send(Queued { operation, bytes, waiter })
            .await
            .map_err(|_| Undelivered::Unsent(stopped()))?;
        outcome.await.unwrap_or_else(|_| Err(Undelivered::Lost(stopped())))
    }
}

async fn run(mut cohort: CacheClient<Connection>, mut queue: mpsc::Receiver<Queued>) {
    let mut unreachable: Option<(Instant, Error)> = None;
    while let Some(first) = queue.recv().await {
        if unreachable.as_ref().is_none_or(|(since, _)| since.elapsed() > REOPEN_AFTER) {
            let (requests, stream) = mpsc::unbounded_channel();
            match cohort.pipeline(UnboundedReceiverStream::new(stream)).await {
                Ok(responses) => {
                    let mut stream = Stream {
                        requests,
                        responses: responses.into_inner(),
                        in_flight: VecDeque::new(),
                    };
                    let Err(status) = stream.carry(first, &mut queue).await else { return };
                    let error = Error::new(
                        Code::Unavailable,
                        format!("the cohort stopped answering: {}", status.message()),
                    );
                    stream.in_flight.into_iter().flatten().for_each(|waiter| {
                        drop(waiter.send(Err(Undelivered::Lost(error.clone()))))
                    });
                    continue;
                }
                Err(status) => unreachable = Some((Instant::now(), status.into())),
            }
        }
        if let Some((_, error)) = &unreachable {
            let _ = first.waiter.send(Err(Undelivered::Unsent(error.clone())));
        }
    }
}

struct Stream {
    requests: mpsc::UnboundedSender<v1::BatchRequest>,
    responses: tonic::Streaming<v1::BatchResponse>,
    in_flight: VecDeque<Vec<Waiter>>,
}

impl Stream {
    /// Runs until the queue closes, or the stream fails.
    async fn carry(
        &mut self,
        first: Queued,
        queue: &mut mpsc::Receiver<Queued>,
    ) -> Result<(), Status> {
        self.send(first, queue);
        loop {
            tokio::select! {
                biased;
                response = self.responses.message() => {
                    let outcomes = response?.ok_or_else(|| Status::unavailable("it closed the stream"))?.outcomes;
                    for (waiter, outcome) in self.in_flight.pop_front().into_iter().flatten().zip(outcomes) {
                        let _ = waiter.send(outcome.kind.ok_or_else(|| Undelivered::Lost(Error::mismatch())));
                    }
                }
                queued = queue.recv(), if self.in_flight.len() < BATCHES_IN_FLIGHT => {
                    let Some(queued) = queued else { return Ok(()) };
                    // Let every caller that is ready to run add its operation first.
                    tokio::task::yield_now().await;
                    self.send(queued, queue);
                }
            }
        }
    }

    fn send(&mut self, first: Queued, queue: &mut mpsc::Receiver<Queued>) {
        let mut operations = Vec::new();
        let mut waiters = Vec::new();
        let mut total_bytes = 0;
        let mut next = Some(first);
        while let Some(Queued { operation, bytes, waiter }) = next {
            operations.push(v1::Operation { kind: Some(operation) });
            waiters.push(waiter);
            total_bytes += bytes;
            next = (total_bytes < BATCH_BYTES && waiters.len() < BATCH_OPERATIONS)
                .then(|| queue.try_recv().ok())
                .flatten();
        }
        // If the stream has closed, its responses say why.
        let _ = self.requests.send(v1::BatchRequest { operations });
        self.in_flight.push_back(waiters);
    }
}
