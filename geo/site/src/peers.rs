//! The way to every site, this one included, and what was last heard from each.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidecache_api::internal::{Envelope, site_client::SiteClient};
use tidecache_geo::{Network, Plan, Request, Response, decode, encode};
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::Channel;

use crate::{
    Config,
    meter::Period,
    store::{Store, now},
};

pub const MAX_MESSAGE_BYTES: usize = 16 << 20;
/// A site that has not given its report for this long is not waited for.
const SILENCE: Duration = Duration::from_secs(3);
/// The round trip is the least of so many, which leaves out connecting and queueing.
const SAMPLES: usize = 8;

/// For each group, the revision of the asker's plan.
pub type Revisions = BTreeMap<String, u64>;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Report {
    pub site: String,
    pub disk: u64,
    pub round_trips_ms: BTreeMap<String, f64>,
    /// Each group's period, by its prefix.
    pub periods: BTreeMap<String, Period>,
    /// Each group's problem by its prefix, from the planner site.
    pub problems: BTreeMap<String, String>,
    /// The plans that the asker lacks.
    pub plans: Vec<Plan>,
    /// Under `dev`, the site's process, and where it serves clients.
    pub local: Option<(u32, String)>,
}

#[derive(Clone, Default)]
pub struct Heard {
    pub last: Option<(Instant, Report)>,
    pub failure: String,
    trips: VecDeque<Duration>,
}

impl Heard {
    /// The last report, if it is recent.
    pub fn report(&self) -> Option<&Report> {
        self.last.as_ref().filter(|(at, _)| at.elapsed() < SILENCE).map(|(_, report)| report)
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.report().and(self.trips.iter().min().copied())
    }
}

pub struct Peer {
    /// `None` for this site.
    client: Option<SiteClient<Channel>>,
    /// Added in each direction.
    delay: Duration,
    pub heard: Mutex<Heard>,
}

pub struct Peers {
    pub all: BTreeMap<String, Arc<Peer>>,
    pub store: Store,
    /// The bytes of this site's requests and their replies.
    pub bytes: Arc<AtomicU64>,
}

impl Peer {
    async fn delayed<T>(&self, call: impl Future<Output = T>) -> T {
        if self.delay.is_zero() {
            return call.await;
        }
        // A timer is late by up to a millisecond, which the second wait makes up for.
        let started = Instant::now();
        sleep(self.delay).await;
        let rest = (2 * self.delay).saturating_sub(started.elapsed() + Duration::from_micros(500));
        let answer = call.await;
        sleep(rest).await;
        answer
    }

    /// Returns the plans that came with the report. `own` gives that of this site.
    pub async fn ask_for_report(
        &self,
        name: &str,
        revisions: &Revisions,
        own: impl FnOnce() -> Report,
    ) -> Vec<Plan> {
        let ask = async {
            let Some(mut client) = self.client.clone() else { return Ok(own()) };
            let answer = client.report(Envelope { body: encode(revisions).into() }).await;
            let answer = answer.map_err(|status| {
                std::error::Error::source(&status).map_or(status.message().to_owned(), root_cause)
            })?;
            let report: Report =
                decode(&answer.get_ref().body).map_err(|error| error.to_string())?;
            if report.site == name {
                Ok(report)
            } else {
                Err(format!("its endpoint is that of the site {}", report.site))
            }
        };
        let started = Instant::now();
        let outcome = timeout(SILENCE, self.delayed(ask)).await;
        let mut heard = self.heard.lock();
        let mut report = match outcome.unwrap_or_else(|_| Err("it does not answer".to_owned())) {
            Ok(report) => report,
            Err(failure) => {
                heard.failure = failure;
                return Vec::new();
            }
        };
        let plans = std::mem::take(&mut report.plans);
        heard.trips.truncate(SAMPLES - 1);
        heard.trips.push_front(started.elapsed());
        heard.last = Some((Instant::now(), report));
        heard.failure = String::new();
        plans
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

impl Peers {
    pub fn new(config: &Config, store: Store) -> Result<Self, String> {
        let geo = &config.geo;
        let mut all = BTreeMap::new();
        for site in &geo.sites {
            let channel = (site.name != geo.site)
                .then(|| config.peer_network.named_channel(&site.endpoint))
                .transpose();
            let client =
                channel.map_err(|reason| format!("the endpoint of {} {reason}", site.name))?;
            let delay =
                geo.round_trip_ms(&geo.site, &site.name).filter(|_| config.is_local).unwrap_or(0.0)
                    / 2000.0;
            let client = client.map(|channel| {
                SiteClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES)
            });
            all.insert(
                site.name.clone(),
                Arc::new(Peer {
                    client,
                    delay: Duration::from_secs_f64(delay),
                    heard: Mutex::default(),
                }),
            );
        }
        Ok(Self { all, store, bytes: Arc::default() })
    }
}

impl Network for Peers {
    fn call(&self, site: &str, request: Request) -> BoxFuture<'static, Option<Response>> {
        let peer = self.all.get(site).cloned();
        let store = self.store.clone();
        let bytes = self.bytes.clone();
        let count = move |body: Vec<u8>| (bytes.fetch_add(body.len() as u64, Relaxed), body).1;
        async move {
            let peer = peer?;
            let body = count(encode(&request));
            let send = async {
                match peer.client.clone() {
                    Some(mut client) => Some(
                        client
                            .call(Envelope { body: body.into() })
                            .await
                            .ok()?
                            .into_inner()
                            .body
                            .into(),
                    ),
                    None => Some(encode(
                        &store.run(|replica, table| replica.handle(table, request, now())).await?,
                    )),
                }
            };
            decode(&count(peer.delayed(send).await?)).ok()
        }
        .boxed()
    }

    fn round_trip(&self, site: &str) -> Option<Duration> {
        self.all.get(site)?.heard.lock().round_trip()
    }

    fn sleep(&self, time: Duration) -> BoxFuture<'static, ()> {
        sleep(time).boxed()
    }

    fn random(&self) -> u64 {
        rand::random()
    }
}
