//! Object stores in memory, which fail, answer late and act late.

use std::{
    collections::BTreeMap,
    ops::{Bound, Range},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use tidecache_origin::{
    Code, Content, Download, Error, Expect, Headers, Info, Page, Promises, Query, Result, Store,
    Target,
};
use tokio::time::sleep;

use super::{MAX_LATENESS, World, cohorts::Host};

#[derive(Default)]
pub struct Origin(pub Mutex<State>);

#[derive(Default)]
pub struct State {
    pub objects: BTreeMap<String, (Info, Bytes)>,
    /// How often each key has been written.
    changes: BTreeMap<String, u64>,
    pub is_down: bool,
    /// Writes fail under the names that contain this.
    pub read_only: Option<&'static str>,
    /// Writes also fail under the names that contain any of these.
    pub stuck: Vec<String>,
}

impl State {
    fn info(&self, key: &str) -> Option<&Info> {
        self.objects.get(key).map(|(info, _)| info)
    }

    fn changes_of(&self, key: &str) -> u64 {
        self.changes.get(key).copied().unwrap_or(0)
    }

    fn is_read_only(&self, key: &str) -> bool {
        let mut parts = self.stuck.iter().map(String::as_str).chain(self.read_only);
        parts.any(|part| key.contains(part))
    }

    fn object(&self, key: &str) -> Result<(Info, Bytes)> {
        let missing = || Error::refused(Code::NoSuchKey, "there is no such key");
        self.objects.get(key).cloned().ok_or_else(missing)
    }

    /// S3 cannot tell a key that is as expected *again*, such as absent once more, from one that has
    /// not changed. That is a stated limit of existing buckets, so this store does tell, by `since`.
    fn change(
        &mut self,
        key: &str,
        (expect, since): (&Expect, u64),
        object: Option<(Info, Bytes)>,
    ) -> Result<()> {
        let has_changed = *expect != Expect::Anything && self.changes_of(key) != since;
        if has_changed || !expect.is_met_by(self.info(key)) {
            return Err(Error::unmet());
        }
        *self.changes.entry(key.to_owned()).or_default() += 1;
        match object {
            Some(object) => self.objects.insert(key.to_owned(), object),
            None => self.objects.remove(key),
        };
        Ok(())
    }

    fn list(&self, query: &Query) -> Page {
        let from = (Bound::Included(query.prefix.max(query.after)), Bound::Unbounded);
        let mut found = self
            .objects
            .range::<str, _>(from)
            .take_while(|(key, _)| key.starts_with(query.prefix))
            .filter(|(key, _)| query.name_for(key).is_some());
        let entry = |(key, (info, _)): (&String, &(Info, Bytes))| {
            (key.clone(), Some(Info { headers: Headers::new(), ..info.clone() }))
        };
        let entries = found.by_ref().take(query.most).map(entry).collect();
        Page { entries, is_truncated: found.next().is_some(), token: None }
    }
}

/// One process's way to one origin.
#[derive(Clone)]
pub struct Link {
    pub world: Arc<World>,
    pub host: Arc<Host>,
    pub position: usize,
}

impl Link {
    fn state(&self) -> &Mutex<State> {
        &self.world.origins[self.position].0
    }

    fn latency(&self) -> Duration {
        self.world.span(1..8 * (self.position as u64 + 1))
    }

    async fn connect(&self) -> Result<()> {
        let is_refused = !self.host.reaches_origins() || self.state().lock().is_down;
        self.world.count(|counts| counts.origin_calls += u64::from(!is_refused));
        if is_refused || self.world.strikes(self.world.setting.origin_faults) {
            sleep(self.latency()).await;
            return Err(Error::not_done("the connection was refused"));
        }
        Ok(())
    }

    async fn answer<T>(&self, outcome: Result<T>) -> Result<T> {
        let rate = self.world.setting.origin_faults;
        let is_late = self.world.strikes(rate / 4);
        sleep(if is_late { self.world.span(200..8000) } else { self.latency() }).await;
        if !self.host.reaches_origins() || self.world.strikes(rate) {
            return Err(Error::unknown("the connection was cut"));
        }
        outcome
    }

    async fn read<T>(&self, read: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        self.connect().await?;
        sleep(self.latency()).await;
        let outcome = read(&self.state().lock());
        self.answer(outcome).await
    }

    /// A write that has been sent is carried out whatever becomes of its sender.
    async fn write(&self, key: &str, expect: &Expect, object: Option<(Info, Bytes)>) -> Result<()> {
        let world = &self.world;
        self.connect().await?;
        if self.state().lock().is_read_only(key) {
            return self.answer(Err(Error::slow_down("the origin is busy"))).await;
        }
        let is_late = self.position < world.setting.late_origins
            && world.strikes(3 * world.setting.origin_faults);
        let most_ms = MAX_LATENESS.as_millis() as u64;
        let delay = if is_late { world.span(500..most_ms) } else { self.latency() };
        let link = self.clone();
        let key = key.to_owned();
        let expect = expect.clone();
        let since = self.state().lock().changes_of(&key);
        let mut act = tokio::spawn(async move {
            sleep(delay).await;
            let verb = if object.is_some() { "puts" } else { "deletes" };
            let outcome = link.state().lock().change(&key, (&expect, since), object);
            link.world.count(|counts| counts.late_writes += u64::from(is_late));
            link.world.note(|| {
                let how = if outcome.is_err() { "refuses" } else { verb };
                let when = if is_late { ", late" } else { "" };
                format!("  origin {} {how} {key} for {}{when}", link.position, link.host.name)
            });
            outcome
        });
        match tokio::time::timeout(world.span(100..2000), &mut act).await {
            Ok(Ok(outcome)) => self.answer(outcome).await,
            _ => Err(Error::unknown("no answer came")),
        }
    }
}

#[async_trait::async_trait]
impl Store for Link {
    async fn head(&self, key: &str) -> Result<Info> {
        self.read(|state| Ok(state.object(key)?.0)).await
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Download> {
        let (info, mut bytes) = self.read(|state| state.object(key)).await?;
        let range = range.map(|range| range.start..range.end.min(info.size));
        if let Some(range) = &range {
            if range.is_empty() {
                return Err(Error::refused(Code::InvalidRange, "the range is outside the object"));
            }
            bytes = bytes.slice(range.start as usize..range.end as usize);
        }
        Ok(Download { info, range, body: futures::stream::iter([Ok(bytes)]).boxed() })
    }

    async fn put(&self, key: &str, target: &Target, content: &Content) -> Result<String> {
        let Target::Object { headers, expect } = target else {
            return Err(Error::refused(Code::NotImplemented, "the origin takes no parts"));
        };
        let etag = hex::encode(content.md5().await?);
        let info = Info {
            size: content.size(),
            etag: etag.clone(),
            modified: tidecache_machine::now(),
            headers: headers.clone(),
        };
        let bytes = content.read(0..content.size()).await?;
        self.write(key, expect, Some((info, bytes))).await.map(|()| etag)
    }

    async fn delete(&self, key: &str, expect: &Expect) -> Result<()> {
        self.write(key, expect, None).await
    }

    /// The clients list without a delimiter, and no page has a token.
    async fn list(&self, query: &Query<'_>, _token: Option<&str>) -> Result<Page> {
        self.read(|state| Ok(state.list(query))).await
    }

    fn promises(&self) -> Promises {
        Promises { enforces_conditions: true, lists_in_order: true }
    }
}
