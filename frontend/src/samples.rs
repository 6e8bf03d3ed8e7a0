//! Carries the hit curve's samples from cohort to cohort, in either pool.

use std::time::Duration;

use futures::future::join_all;
use tidecache_api::{
    internal::{
        Addressee, ImportResponse, SampleHandover,
        samples_client::SamplesClient,
        samples_server::{Samples, SamplesServer},
    },
    ring::Member,
};
use tonic::{Request, Response, Status};

use crate::net::Network;

const SEND_TIMEOUT: Duration = Duration::from_secs(2);

/// `inherit` refuses a sample that is addressed to another process.
pub fn service<F>(inherit: F) -> SamplesServer<Heir<F>>
where
    F: Fn(&Addressee, &SampleHandover) -> Result<(), Status> + Send + Sync + 'static,
{
    SamplesServer::new(Heir(inherit))
}

pub struct Heir<F>(F);

#[tonic::async_trait]
impl<F> Samples for Heir<F>
where
    F: Fn(&Addressee, &SampleHandover) -> Result<(), Status> + Send + Sync + 'static,
{
    async fn inherit(
        &self,
        request: Request<SampleHandover>,
    ) -> Result<Response<ImportResponse>, Status> {
        let mut handover = request.into_inner();
        self.0(&handover.target.take().unwrap_or_default(), &handover)?;
        Ok(Response::new(ImportResponse {}))
    }
}

/// Each is sent once, since its counts must not be added twice.
pub async fn send(network: &Network, handovers: Vec<(Member, SampleHandover)>) {
    let send_one = async |(heir, handover): (Member, SampleHandover)| {
        let mut client = SamplesClient::new(network.bulk_channel(heir.control()));
        let sent = tokio::time::timeout(SEND_TIMEOUT, client.inherit(handover)).await;
        if let Err(status) = sent.unwrap_or_else(|_| Err(Status::unavailable("no answer"))) {
            let why = status.message();
            tracing::warn!("{} did not take its part of the hit curve's sample: {why}", heir.name);
        }
    };
    join_all(handovers.into_iter().map(send_one)).await;
}
