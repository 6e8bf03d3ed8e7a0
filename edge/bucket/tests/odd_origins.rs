//! Reads from S3 origins that are slow, or ignore `Range`.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use axum::{
    Router,
    extract::State,
    http::{HeaderMap, Method, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use parking_lot::Mutex;
use tidecache_bucket::{Bucket, Budget, Config, Id, OriginConfig, Stripe};

const CHUNK_BYTES: usize = 1 << 20;

/// Enough of S3 for chunks.
#[derive(Default)]
struct Store {
    objects: Mutex<HashMap<String, Bytes>>,
    ignores_range: AtomicBool,
    /// Reads of a stripe's first chunk never end.
    hangs: AtomicBool,
}

async fn answer(
    State(store): State<Arc<Store>>,
    (method, uri, headers): (Method, Uri, HeaderMap),
    body: Bytes,
) -> Response {
    let etag = [("etag", "\"1\"")];
    if method == Method::PUT {
        store.objects.lock().insert(uri.path().to_owned(), body);
        return etag.into_response();
    }
    if store.hangs.load(SeqCst) && uri.path().ends_with(".00-03") {
        std::future::pending::<()>().await;
    }
    let object = store.objects.lock()[uri.path()].clone();
    let Some(range) = headers.get("range").filter(|_| !store.ignores_range.load(SeqCst)) else {
        return (etag, object).into_response();
    };
    let (first, last) = range.to_str().unwrap()["bytes=".len()..].split_once('-').unwrap();
    let place = [("content-range", format!("bytes {first}-{last}/{}", object.len()))];
    let part = object.slice(first.parse::<usize>().unwrap()..=last.parse().unwrap());
    (StatusCode::PARTIAL_CONTENT, etag, place, part).into_response()
}

/// One full stripe of a 2 + 1 code.
async fn written() -> (Arc<Store>, Arc<Bucket>, Stripe, Vec<u8>) {
    let store = Arc::<Store>::default();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let router = Router::new().fallback(answer).with_state(store.clone());
    tokio::spawn(axum::serve(listener, router).into_future());
    let origin = |n| OriginConfig {
        url: format!("s3://origin-{n}"),
        endpoint: endpoint.clone(),
        region: "test".into(),
        secret: None,
    };
    let origins = (0..3).map(origin).collect();
    let bucket = Bucket::open(&Config { name: "b".into(), data: 2, parity: 1, origins }).unwrap();
    let data: Vec<_> = (0..2 * CHUNK_BYTES).map(|at| (at % 251) as u8).collect();
    let mut writer = bucket.write(Id(1), data.len() as u64, Budget::new(8 << 20), None);
    writer.push(&data).await.unwrap();
    let stripe = writer.finish().await.unwrap().stripe(0);
    (store, bucket, stripe, data)
}

#[tokio::test]
async fn an_origin_that_ignores_range_is_found_out_and_gives_no_wrong_bytes() {
    let (store, bucket, stripe, data) = written().await;
    let range = 70_000..70_010;
    let mut part = None;
    // On a busy machine, a glance may be given up as too slow.
    for _ in 0..100 {
        if part.is_none() {
            part = bucket.fetch_part(&stripe, 0, range.clone()).await;
        }
    }
    assert_eq!(part.unwrap(), data[range.clone()]);

    store.ignores_range.store(true, SeqCst);
    for _ in 0..100 {
        assert_eq!(bucket.fetch_part(&stripe, 0, range.clone()).await, None);
    }
    let found: Vec<_> = bucket.health().filter(|(_, health)| health.ignores_range).collect();
    assert!(found.len() == 1 && found[0].1.failure.is_none(), "{found:?}");
    let fetched = bucket.fetch(&stripe, &[0], []).await.unwrap();
    assert!(fetched.chunks[0].as_ref().unwrap() == &data[..CHUNK_BYTES]);
}

#[tokio::test]
async fn a_chunk_that_does_not_come_is_recovered_from_parity_before_its_call_times_out() {
    let (store, bucket, stripe, data) = written().await;
    store.hangs.store(true, SeqCst);
    let fetched = bucket.fetch(&stripe, &[0, 1], []).await.unwrap();
    assert!(fetched.is_degraded && !fetched.needs_mending);
    assert!(fetched.chunks[0].as_ref().unwrap() == &data[..CHUNK_BYTES]);
    assert!(bucket.health().all(|(_, health)| health.failure.is_none()));
}
