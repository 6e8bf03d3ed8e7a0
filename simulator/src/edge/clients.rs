//! S3 clients, which send each request to any cohort, and check every answer.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Full};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tidecache_s3::{Hasher, xml};
use tokio::time::sleep;

use super::{World, cohorts::Reach, history::Value, setting::BUCKET};

pub const CLIENTS: usize = 3;
/// Clients share a few keys at a time, and move on, so that many keys end in a state worth checking.
const KEYS_AT_ONCE: usize = 3;
const NEXT_KEY_EVERY: Duration = Duration::from_secs(4);
/// More than one stripe of any code in use.
const LARGE_BYTES: usize = 3 << 20;

/// The bytes of the object of this size.
pub fn body_of(size: usize) -> Bytes {
    let mut bytes = vec![0; size];
    SmallRng::seed_from_u64(size as u64).fill_bytes(&mut bytes);
    bytes.into()
}

pub async fn run(world: &Arc<World>, number: usize) {
    let mut client = Client { world, next_size: 1 + number };
    loop {
        sleep(world.span(10..1200)).await;
        if world.is_calm() {
            return;
        }
        let newest = world.now().div_duration_f64(NEXT_KEY_EVERY) as usize;
        // Now and then an old key is used again, long after it has been tidied up.
        let is_old = world.chance(100);
        let number =
            if is_old { world.below(newest + 1) } else { newest + world.below(KEYS_AT_ONCE) };
        let key = &format!("k{number}");
        match world.below(12) {
            0..3 => client.put(key).await,
            3..5 => _ = world.write(key, None, ("DELETE", key, Bytes::new())).await,
            5..8 if world.setting.code.is_some() => _ = client.upload_in_parts(key).await,
            8 => _ = world.list().await,
            _ => _ = world.get(key).await,
        }
    }
}

struct Client<'w> {
    world: &'w World,
    /// No two objects have the same size, unless they are empty.
    next_size: usize,
}

impl Client<'_> {
    fn fresh_size(&mut self) -> usize {
        self.next_size += CLIENTS;
        match self.world.below(400) {
            0 => self.next_size + LARGE_BYTES,
            1..40 => 0,
            _ => self.next_size,
        }
    }

    async fn put(&mut self, key: &str) {
        let size = self.fresh_size();
        let _ = self.world.write(key, Some(size), ("PUT", key, body_of(size))).await;
    }

    /// The object has one part, as any before the last would have to be of 5 MiB.
    async fn upload_in_parts(&mut self, key: &str) -> Result<(), String> {
        let world = self.world;
        let (_, begun) = world.call(("POST", &format!("{key}?uploads"), Bytes::new())).await?;
        let begun = xml::parse(&begun, "InitiateMultipartUploadResult").map_err(|e| e.message)?;
        let id = begun.field("UploadId").unwrap_or_default();
        let upload = &format!("{key}?uploadId={id}");
        let send_part = async |number: u32, size: usize| {
            world.call(("PUT", &format!("{upload}&partNumber={number}"), body_of(size))).await
        };
        let size = self.fresh_size();
        let other_size = self.fresh_size();
        send_part(1, size).await?;
        let complete = || world.write(key, Some(size), ("POST", upload, completion_of(size)));
        let abort = || world.call(("DELETE", upload, Bytes::new()));
        let meanwhile = async {
            sleep(world.span(0..120)).await;
            match world.below(12) {
                0 => send_part(1, other_size).await.map(drop),
                1 => send_part(2, other_size).await.map(drop),
                2 => abort().await.map(drop),
                3 => complete().await,
                _ => Ok(()),
            }
        };
        // If the upload's record cannot be deleted, the completion fails after it has published.
        let record = hex::encode(format!("u{id}"));
        let origins = || world.origins.iter().map(|origin| origin.0.lock());
        if world.strikes(250) {
            origins().for_each(|mut origin| origin.stuck.push(record.clone()));
        }
        let (mut completed, _) = futures::join!(complete(), meanwhile);
        origins().for_each(|mut origin| origin.stuck.retain(|name| *name != record));
        for _ in 0..2 {
            if completed.is_ok() {
                break;
            }
            if world.chance(250) {
                return abort().await.map(drop);
            }
            // The key is overwritten before the retry, which comes about when that is tidied up.
            if world.chance(700) {
                self.put(key).await;
                sleep(world.span(2800..3300)).await;
            }
            completed = complete().await;
        }
        world.count(|counts| counts.completed_uploads += u64::from(completed.is_ok()));
        completed
    }
}

fn completion_of(size: usize) -> Bytes {
    let mut hasher = Hasher::new(None);
    hasher.update(&body_of(size));
    let etag = hasher.finish().etag();
    let part = |xml: &mut xml::Writer| _ = xml.text("PartNumber", 1).text("ETag", etag);
    xml::document("CompleteMultipartUpload", |xml| _ = xml.element("Part", part)).into()
}

/// A method, a key with any query, and a body.
type Call<'a> = (&'a str, &'a str, Bytes);

impl World {
    /// Any answer but a success or `NoSuchKey` is an error.
    async fn call(&self, (method, target, body): Call<'_>) -> Result<(StatusCode, Bytes), String> {
        let running = self.running();
        let cohort = running.get(self.below(running.len().max(1))).ok_or("no cohort runs")?;
        let size = body.len();
        let request = Request::builder()
            .method(method)
            .uri(format!("/{BUCKET}/{target}"))
            .header("content-length", size)
            .body(Full::new(body))
            .map_err(|error| error.to_string())?;
        let sent = format!("{method} {target} of {size} bytes to {}", cohort.host.name);
        self.note(|| sent.clone());
        // No two events of one client are in the same instant, which the history could not order.
        sleep(Duration::from_millis(1)).await;
        let (head, body) = cohort.edge.s3(request).await.into_parts();
        let body = body.collect().await.map(|body| body.to_bytes());
        let answer = match body {
            _ if cohort.host.is(Reach::Crashed) => Err("the cohort has crashed".to_owned()),
            Err(error) => Err(format!("the body broke off: {error}")),
            // A slow request sends its status first, and can still end in an error.
            Ok(body) => match xml::parse(body.trim_ascii_start(), "Error") {
                Ok(error) if error.field("Code") == Some("NoSuchKey") => Ok((head.status, body)),
                Ok(error) => Err(error.field("Message").unwrap_or_default().to_owned()),
                Err(_) => Ok((head.status, body)),
            },
        };
        self.count(|counts| {
            counts.requests += 1;
            counts.failed_requests += u64::from(answer.is_err());
        });
        self.note(|| match &answer {
            Ok((status, body)) => format!("{sent}: {status}, {} bytes", body.len()),
            Err(reason) => format!("{sent}: {reason}"),
        });
        answer
    }

    async fn write(&self, key: &str, value: Value, call: Call<'_>) -> Result<(), String> {
        let number = self.history.lock().begin(key, value, self.now());
        let (status, _) = self.call(call).await?;
        if !status.is_success() {
            self.fail(format!("a write of {key} was answered with {status}"));
        }
        self.history.lock().acknowledge(key, number, self.now());
        Ok(())
    }

    fn check(&self, key: &str, value: Value, began: Duration) {
        let checked = self.history.lock().check(key, value, began, self.now());
        checked.unwrap_or_else(|violation| self.fail(violation));
    }

    pub async fn get(&self, key: &str) -> Result<Value, String> {
        let began = self.now();
        let (status, body) = self.call(("GET", key, Bytes::new())).await?;
        let value = status.is_success().then_some(body.len());
        if value.is_some_and(|size| body != body_of(size)) {
            self.fail(format!("{key} has bytes that nobody wrote"));
        }
        self.check(key, value, began);
        Ok(value)
    }

    /// Returns every key that has been used, with what the listing says of it.
    pub async fn list(&self) -> Result<Vec<(String, Value)>, String> {
        let began = self.now();
        let (_, page) = self.call(("GET", "?list-type=2", Bytes::new())).await?;
        let page = xml::parse(&page, "ListBucketResult").map_err(|error| error.message)?;
        let keys = self.history.lock().keys();
        let listed = keys.into_iter().map(|key| {
            let entry = page.all("Contents").find(|entry| entry.field("Key") == Some(&key));
            let value = entry.and_then(|entry| entry.field("Size")?.parse().ok());
            self.check(&key, value, began);
            (key, value)
        });
        Ok(listed.collect())
    }
}
