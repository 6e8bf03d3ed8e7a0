//! One round: the planned servers first, and all the others once one of those fails or is slow.

use std::time::Duration;

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};

use crate::{Action, Client, Layout, Plan, Reply, Request, message::Answer};

const RETRY_AFTER: Duration = Duration::from_millis(200);
/// Beside half as much again as the round trip: the time of a sync, and of a busy moment.
const SLACK: Duration = Duration::from_millis(100);

/// One site's view of the world.
pub trait Network: Send + Sync {
    /// `None` if the call has failed. It may have had its effect, or yet have it.
    fn call(&self, site: &str, request: Request) -> BoxFuture<'static, Option<Reply>>;
    /// `None` if the site has stopped answering.
    fn round_trip(&self, site: &str) -> Option<Duration>;
    fn sleep(&self, time: Duration) -> BoxFuture<'static, ()>;
    fn random(&self) -> u64;
}

/// The request must begin again, under the plan that is now the newest.
pub struct Again;

pub struct Round<'r> {
    pub plan: &'r Plan,
    pub layout: &'r Layout,
    pub key: &'r [u8],
    pub planned: &'r [usize],
    pub needed: usize,
}

impl<N: Network> Client<N> {
    async fn call(
        &self,
        round: &Round<'_>,
        place: usize,
        action: Action,
        delay: Option<Duration>,
    ) -> (usize, Option<Reply>) {
        let (Round { plan, key, .. }, server) = (round, &round.layout.servers[place]);
        if let Some(delay) = delay {
            self.network.sleep(delay).await;
        }
        let (prefix, revision, key) = (plan.prefix.clone(), plan.revision(), key.to_vec().into());
        let request = Request {
            prefix,
            revision,
            fingerprint: plan.layout.fingerprint(),
            disk: server.disk,
            plan: None,
            key,
            action,
        };
        let reply = match self.network.call(&server.site, request.clone()).await {
            Some(Reply::Behind) => {
                self.network
                    .call(
                        &server.site,
                        Request { plan: Some(Box::new((*plan).clone())), ..request },
                    )
                    .await
            }
            reply => reply,
        };
        (place, reply)
    }

    /// The answers of `needed` servers, with their places. It goes on until it has them.
    pub(crate) async fn ask(
        &self,
        round: Round<'_>,
        action: &(dyn Fn(usize) -> Action + Sync),
    ) -> Result<Vec<(usize, Answer)>, Again> {
        let (mut calls, mut answers) = (FuturesUnordered::new(), Vec::new());
        let call =
            |place: usize, delay| self.call(&round, place, action(place), delay).map(Some).boxed();
        let trips: Option<Vec<_>> = round
            .planned
            .iter()
            .map(|&place| self.network.round_trip(&round.layout.servers[place].site))
            .collect();
        let patience =
            trips.and_then(|trips| trips.into_iter().max()).map(|longest| longest * 3 / 2 + SLACK);
        let mut others: Vec<_> = (0..round.layout.servers.len())
            .filter(|place| !round.planned.contains(place))
            .collect();
        calls.extend(round.planned.iter().map(|&place| call(place, None)));
        match patience {
            Some(patience) => calls.push(self.network.sleep(patience).map(|()| None).boxed()),
            None => calls.extend(others.drain(..).map(|place| call(place, None))),
        }
        while answers.len() < round.needed {
            match calls.next().await.ok_or(Again)? {
                Some((place, Some(Reply::Done(answer)))) => answers.push((place, answer)),
                Some((_, Some(Reply::Moved(plan)))) => {
                    self.plans.learn(&plan);
                    return Err(Again);
                }
                failed => {
                    calls.extend(failed.map(|(place, _)| call(place, Some(RETRY_AFTER))));
                    calls.extend(others.drain(..).map(|place| call(place, None)));
                }
            }
        }
        Ok(answers)
    }
}
