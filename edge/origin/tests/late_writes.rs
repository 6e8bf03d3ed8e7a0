//! Writes through a store that fails, loses answers, and carries out requests late.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::UNIX_EPOCH};

use bytes::Bytes;
use parking_lot::Mutex;
use tidecache_machine::{Simulation, random};
use tidecache_origin::{
    Code, Content, Download, Error, Expect, Headers, Info, Origin, Page, Policy, Query, Result,
    Store, Target,
};

/// A key, what is expected of it, and its new bytes, or `None` to delete it.
type Change = (String, Expect, Option<Bytes>);

#[derive(Default)]
struct Unsteady {
    objects: Mutex<BTreeMap<String, Bytes>>,
    late: Mutex<Vec<Change>>,
    ignores_conditions: bool,
    is_down: bool,
    attempts: Mutex<usize>,
}

impl Unsteady {
    /// Its ETags are no MD5s, so a write can be recognised only by reading it back.
    fn find(&self, key: &str) -> Result<(Info, Bytes)> {
        let bytes = self.objects.lock().get(key).cloned();
        let bytes = bytes.ok_or_else(|| Error::refused(Code::NoSuchKey, "absent"))?;
        let etag = format!("{}-1", hex::encode(&bytes));
        Ok((
            Info { size: bytes.len() as u64, etag, modified: UNIX_EPOCH, headers: Headers::new() },
            bytes,
        ))
    }

    fn apply(&self, (key, expect, bytes): Change) -> Result<String> {
        let found = self.find(&key).ok().map(|(info, _)| info);
        if !self.ignores_conditions && !expect.is_met_by(found.as_ref()) {
            return Err(Error::unmet());
        }
        match bytes {
            Some(bytes) => self.objects.lock().insert(key.clone(), bytes),
            None => self.objects.lock().remove(&key),
        };
        Ok(self.find(&key).map(|(info, _)| info.etag).unwrap_or_default())
    }

    fn change(&self, change: Change) -> Result<String> {
        match random() % 15 {
            0 => return Err(Error::slow_down("busy")),
            1 => self.late.lock().push(change),
            2 => _ = self.apply(change),
            _ => return self.apply(change),
        }
        Err(Error::unknown("cut"))
    }

    fn catch_up(&self) {
        let late = std::mem::take(&mut *self.late.lock());
        late.into_iter().for_each(|change| _ = self.apply(change));
    }
}

#[async_trait::async_trait]
impl Store for Unsteady {
    async fn head(&self, key: &str) -> Result<Info> {
        *self.attempts.lock() += 1;
        if self.is_down || random().is_multiple_of(5) {
            return Err(Error::unknown("cut"));
        }
        Ok(self.find(key)?.0)
    }

    async fn get(&self, key: &str, _: Option<Range<u64>>) -> Result<Download> {
        let (info, bytes) = self.find(key)?;
        Ok(Download { info, range: None, body: Content::of(bytes).stream() })
    }

    async fn put(&self, key: &str, target: &Target, content: &Content) -> Result<String> {
        let Target::Object { expect, .. } = target else { unreachable!() };
        self.change((key.to_owned(), expect.clone(), Some(content.read(0..content.size()).await?)))
    }

    async fn delete(&self, key: &str, expect: &Expect) -> Result<()> {
        self.change((key.to_owned(), expect.clone(), None)).map(drop)
    }

    async fn list(&self, _: &Query<'_>, _: Option<&str>) -> Result<Page> {
        unreachable!()
    }
}

async fn put(origin: &Origin, value: &str) -> Result<String> {
    let target = Target::Object { headers: Headers::new(), expect: Expect::Anything };
    origin.put("key", &target, &Content::of(value.to_owned())).await
}

#[tokio::test(start_paused = true)]
async fn a_write_that_was_acknowledged_never_lands_again_over_a_later_one() {
    for seed in 0..300 {
        let _machine = Simulation::begin(seed);
        let store = Arc::new(Unsteady { ignores_conditions: seed % 2 == 1, ..Unsteady::default() });
        let origin = Origin::new(store.clone(), Policy::SOLE_COPY);
        for round in 0..10 {
            let last = format!("last {round}");
            let outcome = async {
                put(&origin, &format!("first {round}")).await?;
                origin.delete("key", &Expect::Anything).await?;
                put(&origin, &last).await
            };
            let outcome = outcome.await;
            store.catch_up();
            match outcome {
                Ok(_) => assert_eq!(store.objects.lock()["key"], last, "seed {seed}"),
                Err(error) => {
                    assert!(store.ignores_conditions, "seed {seed}: {error}");
                    assert!(error.may_have_happened(), "seed {seed}: {error}");
                }
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_origin_that_is_down_gets_one_attempt_a_call_once_the_budget_is_spent() {
    let store = Arc::new(Unsteady { is_down: true, ..Unsteady::default() });
    let origin = Origin::new(store.clone(), Policy::SOLE_COPY);
    origin.head("key").await.unwrap_err();
    assert_eq!(*store.attempts.lock(), 10);
    for _ in 1..100 {
        origin.head("key").await.unwrap_err();
    }
    assert_eq!(*store.attempts.lock(), 100 + 200);
}
