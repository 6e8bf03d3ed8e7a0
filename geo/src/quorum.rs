//! One round: the planned servers first, and all the others once one of those fails or is slow.

use std::time::Duration;

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};

use crate::{Action, Client, Layout, Plan, Request, Response, message::Answer};

const RETRY_AFTER: Duration = Duration::from_millis(200);
/// Beside half as much again as the round trip: the time of a sync, and of a busy moment.
const SLACK: Duration = Duration::from_millis(100);

/// One site's view of the world.
pub trait Network: Send + Sync {
    /// `None` if the call has failed. It may have had its effect, or yet have it.
    fn call(&self, site: &str, request: Request) -> BoxFuture<'static, Option<Response>>;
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

impl<'r> Round<'r> {
    /// A round in the epoch before the plan's, whose layout this is. It asks every server.
    pub fn of_previous(plan: &'r Plan, layout: &'r Layout, key: &'r [u8]) -> Self {
        Self { plan, layout, key, planned: &[], needed: layout.handover_size() }
    }
}

impl<N: Network> Client<N> {
    /// A server that is behind is asked again with the plan. That is rare, so the request is built
    /// a second time, and no copy of a value is kept for it.
    async fn call(
        &self,
        round: &Round<'_>,
        place: usize,
        request: &(dyn Fn(usize) -> Request + Sync),
        delay: Option<Duration>,
    ) -> (usize, Option<Response>) {
        let site = &round.layout.servers[place].site;
        if let Some(delay) = delay {
            self.network.sleep(delay).await;
        }
        let reply = match self.network.call(site, request(place)).await {
            Some(Response::Behind) => {
                let plan = Some(Box::new(round.plan.clone()));
                self.network.call(site, Request { plan, ..request(place) }).await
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
        let fingerprint = round.plan.layout.fingerprint();
        let request = |place: usize| Request {
            prefix: round.plan.prefix.clone(),
            revision: round.plan.revision(),
            fingerprint,
            disk: round.layout.servers[place].disk,
            plan: None,
            key: round.key.to_vec().into(),
            action: action(place),
        };
        let mut calls = FuturesUnordered::new();
        let mut answers = Vec::new();
        let call =
            |place: usize, delay| self.call(&round, place, &request, delay).map(Some).boxed();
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
                Some((place, Some(Response::Done(answer)))) => answers.push((place, answer)),
                Some((_, Some(Response::Moved(plan)))) => {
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
