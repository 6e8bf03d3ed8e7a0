//! Fetches a value from the read-through service.

use std::{sync::Arc, time::Duration};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use reqwest::{StatusCode, Url, header::CACHE_CONTROL};
use tidecache_api::reply::Fault;
use tokio::sync::Semaphore;

use super::{
    Failure,
    body::{Body, Buffers},
    encoding::{self, Encoding},
};

/// The most requests to the service at once. Others wait, within their timeout.
const MAX_CALLS: usize = 256;
/// The most values being unpacked at once, since each takes a thread and a decoder's window.
const MAX_UNPACKING: usize = 2;
const KEY_MARK: &str = "{key}";
/// All but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The service's answer for a key that it has.
pub struct Fetched {
    pub body: Body,
    /// The answer did not say `Cache-Control: no-store`.
    pub may_store: bool,
}

pub struct Service {
    client: Result<reqwest::Client, Failure>,
    calls: Semaphore,
    unpacking: Arc<Semaphore>,
    buffers: Buffers,
}

impl Service {
    pub fn new() -> Self {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        // A redirect or a proxy would send keys to a host that the spec does not name.
        let builder =
            || reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).no_proxy();
        // An image with no CA certificates can still speak plain HTTP.
        let client = builder()
            .build()
            .or_else(|_| builder().tls_certs_only([]).build())
            .map_err(unavailable);
        Self {
            client,
            calls: Semaphore::new(MAX_CALLS),
            unpacking: Arc::new(Semaphore::new(MAX_UNPACKING)),
            buffers: Buffers::new(),
        }
    }

    /// The key's value, or `None` if the service has none.
    pub async fn fetch(
        &self,
        template: &str,
        key: &[u8],
        timeout: Duration,
    ) -> Result<Option<Fetched>, Failure> {
        let late = |_| {
            (Fault::Timeout, format!("the read-through service did not answer within {timeout:?}"))
        };
        tokio::time::timeout(timeout, self.get(url_for(template, key)?)).await.map_err(late)?
    }

    async fn get(&self, url: Url) -> Result<Option<Fetched>, Failure> {
        let _turn = self.calls.acquire().await;
        let mut response = self.client.clone()?.get(url).send().await.map_err(unavailable)?;
        match response.status() {
            StatusCode::OK | StatusCode::NO_CONTENT => {}
            StatusCode::NOT_FOUND | StatusCode::GONE => return Ok(None),
            status => {
                return Err((
                    Fault::Unavailable,
                    format!("the read-through service answered {status}"),
                ));
            }
        }
        let may_store = !encoding::members(response.headers(), CACHE_CONTROL)
            .any(|directive| directive.eq_ignore_ascii_case(b"no-store"));
        let mut body = self.buffers.empty_body();
        if response.status() == StatusCode::NO_CONTENT {
            return Ok(Some(Fetched { body, may_store }));
        }
        let encodings = Encoding::all_in(response.headers())?;
        while let Some(chunk) = response.chunk().await.map_err(unavailable)? {
            body.extend(&chunk)?;
        }
        for encoding in encodings.into_iter().rev() {
            body = self.unpack(encoding, body).await?;
        }
        Ok(Some(Fetched { body, may_store }))
    }

    async fn unpack(&self, encoding: Encoding, packed: Body) -> Result<Body, Failure> {
        // The turn goes with the work, which a timeout does not stop.
        let turn = self.unpacking.clone().acquire_owned().await;
        let buffers = self.buffers.clone();
        let work = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            encoding.unpack(&packed.bytes, &buffers)
        });
        work.await.map_err(|_| (Fault::Unavailable, "the coordinator is stopping".to_owned()))?
    }
}

/// The URL may hold credentials, so errors leave it out.
fn unavailable(error: reqwest::Error) -> Failure {
    (
        Fault::Unavailable,
        format!("the read-through service failed: {}", crate::explain(&error.without_url())),
    )
}

fn url_for(template: &str, key: &[u8]) -> Result<Url, Failure> {
    let escaped = percent_encode(key, ESCAPED).to_string();
    // URLs treat these two segments as steps through the path, escaped or not.
    let path = template.split_once('?').map_or(template, |(path, _)| path);
    let mut keyed = path.split('/').filter(|segment| segment.contains(KEY_MARK));
    if keyed.any(|segment| matches!(&*segment.replace(KEY_MARK, &escaped), "" | "." | "..")) {
        return Err((
            Fault::Invalid,
            "an empty key, \".\" or \"..\" cannot be a segment of the read-through URL".to_owned(),
        ));
    }
    Url::parse(&template.replace(KEY_MARK, &escaped)).map_err(|error| {
        (Fault::Unavailable, format!("spec.readThrough.url is not a valid URL: {error}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_stays_one_piece_of_text_in_the_url() {
        let url =
            |template, key| url_for(template, key).map(String::from).map_err(|(fault, _)| fault);
        assert_eq!(
            url("http://h/v/{key}", b"../a b?c#d%2F\xff").unwrap(),
            "http://h/v/..%2Fa%20b%3Fc%23d%252F%FF"
        );
        assert_eq!(
            url("http://h/?k={key}&x=1", b"a&x=2+").unwrap(),
            "http://h/?k=a%26x%3D2%2B&x=1"
        );
        assert_eq!(url("http://h/?k={key}", b"..").unwrap(), "http://h/?k=..");
        assert_eq!(
            [url("http://h/v/{key}", b".."), url("http://h/.{key}/x", b".")],
            [Err(Fault::Invalid), Err(Fault::Invalid)]
        );
    }
}
