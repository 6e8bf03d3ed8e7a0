//! A bucket's origins together: where chunks are, and calls to all of them.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tidecache_origin::Opener;
use tokio::time::Instant;

use super::{Fault, Listing, Origin, OriginConfig};
use crate::{Error, format::piece::Place};

const MAX_ORIGINS: usize = 64;
/// Once all but R have answered, the rest get this much longer, and twice that time again.
const STRAGGLER_SLACK: Duration = Duration::from_secs(1);

pub struct Origins {
    all: Vec<Arc<Origin>>,
    parity: usize,
}

/// What came of a call to every origin.
pub struct Answers<T> {
    /// The answers, with each origin's position, in the order of arrival.
    pub given: Vec<(usize, T)>,
    pub failures: Vec<String>,
}

impl<T> Answers<T> {
    fn add(&mut self, position: usize, origin: &Origin, result: Result<T, Fault>) {
        match result {
            Ok(answer) => self.given.push((position, answer)),
            Err(fault) => self.failures.push(origin.blame(&fault)),
        }
    }

    pub fn at_least(self, count: usize, action: impl FnOnce() -> String) -> Result<Self, Error> {
        if self.given.len() < count {
            return Err(Error::origins(action(), self.failures));
        }
        Ok(self)
    }
}

impl std::ops::Deref for Origins {
    type Target = [Arc<Origin>];

    fn deref(&self) -> &Self::Target {
        &self.all
    }
}

impl Origins {
    pub fn open(
        bucket: &str,
        configs: &[OriginConfig],
        parity: usize,
        open: Opener,
    ) -> Result<Self, Error> {
        if configs.len() > MAX_ORIGINS {
            return Err(Error::Config(format!("a bucket has at most {MAX_ORIGINS} origins")));
        }
        let mut all: Vec<Arc<Origin>> = Vec::new();
        for config in configs {
            let origin = Origin::open(bucket, config, open)?;
            if all.iter().any(|other| other.id == origin.id) {
                return Err(Error::Config(format!("the origin {} is named twice", origin.label)));
            }
            all.push(Arc::new(origin));
        }
        Ok(Self { all, parity })
    }

    /// A manifest on this many origins survives the loss of R, and is missing from at most R.
    pub fn write_quorum(&self) -> usize {
        (self.len() - self.parity).max(self.parity + 1)
    }

    /// Any this many origins include one of a write quorum.
    pub fn read_quorum(&self) -> usize {
        self.len() + 1 - self.write_quorum()
    }

    pub fn place(&self, position: usize) -> Place {
        Place(self.all[position].id, position as u8)
    }

    /// The positions of these places' origins, no two alike. An origin that is no longer listed is
    /// taken to be the one now in its position: that has either moved or replaced it.
    pub fn locate(&self, places: &[Place]) -> Vec<Option<usize>> {
        let by_id = |place: &Place| match self.get(usize::from(place.1)) {
            Some(origin) if origin.id == place.0 => Some(usize::from(place.1)),
            _ => self.iter().position(|origin| origin.id == place.0),
        };
        let mut positions: Vec<_> = places.iter().map(by_id).collect();
        for (index, place) in places.iter().enumerate() {
            let guess = Some(usize::from(place.1)).filter(|&position| position < self.len());
            if positions[index].is_none() && !positions.contains(&guess) {
                positions[index] = guess;
            }
        }
        positions
    }

    /// Calls every origin, and returns once the answers are `enough` or no more are worth waiting
    /// for. Calls that it leaves behind run to their end, which keeps their connections.
    pub async fn ask<T, F>(
        &self,
        call: impl Fn(Arc<Origin>) -> F,
        enough: impl Fn(&[(usize, T)]) -> bool,
    ) -> Answers<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Fault>> + Send + 'static,
    {
        let start = |(position, origin): (usize, &Arc<Origin>)| {
            let task = tokio::spawn(call(origin.clone()));
            async move { (position, task.await.unwrap_or_else(|e| Err(Fault::Failed(e.to_string())))) }
        };
        let mut calls: FuturesUnordered<_> = self.iter().enumerate().map(start).collect();
        let mut waiting: Vec<_> = (0..self.len()).collect();
        let mut answers = Answers { given: Vec::new(), failures: Vec::new() };
        let started = Instant::now();
        let mut deadline = None;
        while !enough(&answers.given) && !waiting.is_empty() {
            let has_quorum = answers.given.len() >= self.write_quorum();
            let are_down = waiting.iter().all(|&position| self.all[position].is_down());
            if has_quorum && are_down {
                deadline = Some(started);
            } else if has_quorum || (are_down && answers.given.len() >= self.read_quorum()) {
                deadline.get_or_insert_with(|| started + 3 * started.elapsed() + STRAGGLER_SLACK);
            }
            let next = match deadline {
                Some(deadline) => {
                    tokio::time::timeout_at(deadline, calls.next()).await.ok().flatten()
                }
                None => calls.next().await,
            };
            let Some((position, result)) = next else {
                let silent = waiting.iter().map(|&position| &self.all[position]);
                answers.failures.extend(silent.map(|origin| {
                    let known = origin.health().failure.map(Fault::Failed);
                    origin.blame(&known.unwrap_or_else(|| origin.note_silence()))
                }));
                break;
            };
            waiting.retain(|&other| other != position);
            answers.add(position, &self.all[position], result);
        }
        answers
    }

    /// Asks every origin for up to `most` names with this prefix that come after `after`.
    pub async fn list(
        &self,
        prefix: &str,
        after: &str,
        most: usize,
        enough: impl Fn(&[(usize, Listing)]) -> bool,
    ) -> Answers<Listing> {
        let list = |origin: Arc<Origin>| {
            let prefix = prefix.to_owned();
            let after = after.to_owned();
            async move { origin.list(&prefix, &after, most).await }
        };
        self.ask(list, enough).await
    }

    /// Calls every origin, and waits for all of them, however long each takes.
    pub async fn ask_patiently<'a, T, F>(
        &'a self,
        call: impl Fn(usize, &'a Origin) -> F,
    ) -> Answers<T>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let calls = self.iter().enumerate().map(|(position, origin)| call(position, origin));
        let mut answers = Answers { given: Vec::new(), failures: Vec::new() };
        for (position, result) in futures::future::join_all(calls).await.into_iter().enumerate() {
            answers.add(position, &self.all[position], result);
        }
        answers
    }
}
