//! Lets callers that want the same thing at the same time share one call, or *flight*.
//!
//! A flight is a task of its own, so it runs to its end whichever caller goes away.

use std::{collections::HashMap, hash::Hash, sync::Arc};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;

/// The outcome of a flight. It is `None` only if the runtime is shutting down.
pub type Flight<T> = Shared<BoxFuture<'static, Option<T>>>;

/// Which parts of a key a flight brings, with a bit for each.
type Parts = u32;
type InProgress<K, T> = HashMap<K, Vec<(Parts, Flight<T>)>>;

pub struct Flights<K, T>(Arc<Mutex<InProgress<K, T>>>);

impl<K, T> Default for Flights<K, T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K, T> Flights<K, T>
where
    K: Clone + Eq + Hash + Send + 'static,
    T: Clone + Send + Sync + 'static,
{
    pub fn join(&self, key: &K) -> Option<Flight<T>> {
        first_of(&self.0.lock(), key)
    }

    /// If the key has a flight already, `work` is dropped.
    pub fn join_or_start(
        &self,
        key: K,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Flight<T> {
        let all = &mut self.0.lock();
        first_of(all, &key).unwrap_or_else(|| self.start(all, key, Parts::MAX, work))
    }

    /// As [`Self::join_or_start`], but this starts nothing while `most_keys` have a flight.
    pub fn join_or_start_within(
        &self,
        most_keys: usize,
        key: K,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<Flight<T>> {
        let all = &mut self.0.lock();
        first_of(all, &key)
            .or_else(|| (all.len() < most_keys).then(|| self.start(all, key, Parts::MAX, work)))
    }

    /// The flights that bring the wanted parts of a key. `work` is given the parts that none brings
    /// yet, if there are any. With `0b011` under way, wanting `0b110` starts a flight for `0b100`.
    pub fn join_or_start_parts<F: Future<Output = T> + Send + 'static>(
        &self,
        key: K,
        wanted: Parts,
        work: impl FnOnce(Parts) -> F,
    ) -> Vec<Flight<T>> {
        let all = &mut self.0.lock();
        let mut unclaimed = wanted;
        let mut joined = Vec::new();
        for (parts, flight) in all.get(&key).into_iter().flatten() {
            unclaimed &= !parts;
            joined.extend((parts & wanted != 0).then(|| flight.clone()));
        }
        if unclaimed != 0 {
            joined.push(self.start(all, key, unclaimed, work(unclaimed)));
        }
        joined
    }

    fn start(
        &self,
        all: &mut InProgress<K, T>,
        key: K,
        parts: Parts,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Flight<T> {
        let in_progress = self.0.clone();
        let own_key = key.clone();
        let task = tokio::spawn(async move {
            let outcome = work.await;
            let mut all = in_progress.lock();
            let others = all.entry(own_key.clone()).or_default();
            others.retain(|(theirs, _)| *theirs != parts);
            if others.is_empty() {
                all.remove(&own_key);
            }
            outcome
        });
        let flight = task.map(Result::ok).boxed().shared();
        all.entry(key).or_default().push((parts, flight.clone()));
        flight
    }
}

fn first_of<K: Eq + Hash, T>(all: &InProgress<K, T>, key: &K) -> Option<Flight<T>> {
    all.get(key)?.first().map(|(_, flight)| flight.clone())
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use futures::future::join_all;

    use super::*;

    #[tokio::test]
    async fn callers_share_a_flight_until_it_ends_even_if_the_first_goes_away() {
        let flights = Flights::default();
        drop(flights.join_or_start("key", ready(1)));
        assert!(flights.join_or_start_within(1, "other", ready(0)).is_none());
        assert_eq!(flights.join_or_start("key", ready(2)).await, Some(1));
        assert!(flights.join(&"key").is_none());
        assert_eq!(flights.join_or_start("key", ready(3)).await, Some(3));
    }

    #[tokio::test]
    async fn a_flight_is_started_only_for_the_parts_that_no_other_brings() {
        let flights = Flights::default();
        let ask = |wanted| flights.join_or_start_parts("key", wanted, ready);
        let [first, second, third] = [0b011, 0b110, 0b100].map(ask);
        assert_eq!(join_all(first).await, [Some(0b011)]);
        assert_eq!(join_all(second).await, [Some(0b011), Some(0b100)]);
        assert_eq!(join_all(third).await, [Some(0b100)]);
        assert!(flights.0.lock().is_empty());
    }
}
