//! Read-through, against an HTTP server whose answers the test gives one by one.

use std::time::Duration;

use axum::http::{StatusCode, Uri};
use tidecache_api::{
    internal::TenantTerms,
    v1::{ClusterStatus, DeleteRequest, GetRequest, GetResponse, operation::Kind, outcome},
};
use tidecache_crds::Span;
use tidecache_frontend::password_digest;
use tokio::{
    net::TcpListener,
    sync::{mpsc, oneshot},
    task::JoinHandle,
};
use tonic::{Code, Status};

use crate::{
    harness::{Cluster, get},
    streams::say,
};

struct Call {
    uri: String,
    answer: oneshot::Sender<(StatusCode, Vec<u8>)>,
}

impl Call {
    fn answer(self, status: StatusCode, body: impl Into<Vec<u8>>) {
        self.answer.send((status, body.into())).unwrap();
    }
}

async fn start() -> (Cluster, mpsc::UnboundedReceiver<Call>) {
    let (sender, calls) = mpsc::unbounded_channel();
    let origin = axum::Router::new().fallback(async move |uri: Uri| {
        let (answer, answered) = oneshot::channel();
        sender.send(Call { uri: uri.to_string(), answer }).ok();
        answered.await.unwrap_or_default()
    });
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let cluster = Cluster::start(8 << 20).await;
    cluster.spec.send_modify(|spec| {
        spec.read_through.url = format!("http://{}/v/{{key}}", listener.local_addr().unwrap());
        spec.read_through.timeout = Span(Duration::from_secs(60));
    });
    tokio::spawn(axum::serve(listener, origin).into_future());
    (cluster, calls)
}

fn read(
    cluster: &Cluster,
    coordinator: usize,
    key: &'static str,
) -> JoinHandle<Result<GetResponse, Status>> {
    let client = cluster.client(coordinator);
    tokio::spawn(async move { client.entry(key).await })
}

#[tokio::test]
async fn many_callers_on_two_coordinators_cause_one_call_even_across_a_migration() {
    let (mut cluster, mut calls) = start().await;
    let impatient = read(&cluster, 0, "a b/../c?d");
    let call = calls.recv().await.unwrap();
    assert_eq!(call.uri, "/v/a%20b%2F..%2Fc%3Fd");
    let readers: Vec<_> = (0..50).map(|n| read(&cluster, n % 2, "a b/../c?d")).collect();
    impatient.abort();
    cluster.until(|status| status.cohorts[0].misses > 50).await;
    cluster.split().await;
    cluster.merge("c0").await;
    call.answer(StatusCode::OK, "value");

    for reader in readers.into_iter().chain([read(&cluster, 1, "a b/../c?d")]) {
        let entry = reader.await.unwrap().unwrap();
        assert!(
            entry.value == "value" && entry.version > 0 && entry.expires_at_ms > 0,
            "{entry:?}"
        );
    }
    assert!(calls.is_empty());
}

#[tokio::test]
async fn a_slow_fill_overwrites_neither_a_write_nor_a_delete() {
    let (cluster, mut calls) = start().await;
    let other = cluster.client(1);

    let slow = read(&cluster, 0, "written");
    let call = calls.recv().await.unwrap();
    other.put("written", "new").await.unwrap();
    call.answer(StatusCode::OK, "old");
    assert_eq!(slow.await.unwrap().unwrap().version, 0);
    assert_eq!(other.text("written").await.unwrap(), "new");

    let slow = read(&cluster, 0, "deleted");
    let stale_call = calls.recv().await.unwrap();
    other.delete("deleted").await;
    let later = read(&cluster, 0, "deleted");
    let fresh_call = calls.recv().await.unwrap();
    stale_call.answer(StatusCode::OK, "old");
    slow.await.unwrap().unwrap();
    fresh_call.answer(StatusCode::OK, "new");
    assert_eq!(later.await.unwrap().unwrap().value, "new");
    assert_eq!(other.text("deleted").await.unwrap(), "new");
}

#[tokio::test]
async fn failures_and_absences_are_not_cached() {
    let (cluster, mut calls) = start().await;
    let cases = [
        (StatusCode::INTERNAL_SERVER_ERROR, 1, Err(Code::Unavailable)),
        (StatusCode::FOUND, 1, Err(Code::Unavailable)),
        (StatusCode::NOT_FOUND, 1, Ok((false, 0))),
        (StatusCode::OK, (64 << 20) + 1, Err(Code::ResourceExhausted)),
        (StatusCode::OK, 9 << 20, Ok((true, 9 << 20))),
        (StatusCode::OK, 1, Ok((true, 1))),
    ];
    for (status, size, expected) in cases {
        let reader = read(&cluster, 0, "key");
        calls.recv().await.unwrap().answer(status, vec![0; size]);
        let result = reader.await.unwrap().map(|entry| (entry.found, entry.value.len()));
        assert_eq!(result.map_err(|status| status.code()), expected);
    }
}

#[tokio::test]
async fn every_coordinator_counts_the_calls_of_all_even_after_its_cohort_is_replaced() {
    let (mut cluster, mut calls) = start().await;
    for (coordinator, status) in
        [(0, StatusCode::BAD_GATEWAY), (1, StatusCode::NOT_FOUND), (1, StatusCode::OK)]
    {
        let reader = read(&cluster, coordinator, "key");
        calls.recv().await.unwrap().answer(status, "");
        assert_eq!(reader.await.unwrap().is_err(), status.is_server_error());
    }
    let has_all = |status: &ClusterStatus| {
        status.read_through.as_ref().is_some_and(|all| all.calls == 3 && all.failures == 1)
    };
    cluster.until(has_all).await;
    cluster.split().await;
    cluster.kill("c0");
    cluster.until(|status| status.cohorts.len() == 1 && has_all(status)).await;
}

#[tokio::test]
async fn an_expiry_through_another_coordinator_holds_for_a_fill_whose_range_then_moves() {
    let (mut cluster, mut calls) = start().await;
    let ended = read(&cluster, 0, "ended");
    let first_call = calls.recv().await.unwrap();
    let shortened = read(&cluster, 0, "shortened");
    let second_call = calls.recv().await.unwrap();
    say(cluster.addresses.resp, "EXPIRE ended 0|EXPIRE shortened 600|").await;
    cluster.split().await;
    cluster.merge("c0").await;
    first_call.answer(StatusCode::OK, "old");
    second_call.answer(StatusCode::OK, "old");
    assert_eq!(ended.await.unwrap().unwrap().version, 0);
    assert!(shortened.await.unwrap().unwrap().version > 0);
    let said = say(cluster.addresses.resp, "EXISTS ended|EXPIRE shortened 601 GT|").await;
    assert_eq!(said, ":0|:1|");
}

#[tokio::test]
async fn a_caller_does_not_wait_for_one_uncached_call_after_another_of_other_coordinators() {
    // An attempt proves nothing in the rare case that the waiting caller asks between the two
    // operations of `renewal`, and so makes the second call itself.
    for key in ["a", "b", "c"] {
        let (mut cluster, mut calls) = start().await;
        let _first_reader = read(&cluster, 0, key);
        let _first_call = calls.recv().await.unwrap();
        let waiting = read(&cluster, 1, key);
        cluster.until(|status| status.cohorts[0].misses > 1).await;
        let client = cluster.client(0);
        let renewal = [Kind::Delete(DeleteRequest { key: key.into() }), Kind::Get(get(key))];
        tokio::spawn(async move { client.batch(renewal).await });
        let second_call = calls.recv().await.unwrap();
        let third_call = tokio::time::timeout(Duration::from_secs(20), calls.recv()).await;
        second_call.answer(StatusCode::OK, "value");
        if let Ok(Some(third_call)) = third_call {
            third_call.answer(StatusCode::OK, "value");
            return assert_eq!(waiting.await.unwrap().unwrap().value, "value");
        }
    }
    panic!("the waiting caller never made a call of its own");
}

#[tokio::test]
async fn a_service_that_never_answers_times_out() {
    let (cluster, _calls) = start().await;
    cluster.spec.send_modify(|spec| spec.read_through.timeout = Span(Duration::from_millis(50)));
    let status = cluster.client(0).entry("key").await.unwrap_err();
    assert_eq!(
        (status.code(), status.message()),
        (Code::DeadlineExceeded, "the read-through service did not answer within 50ms")
    );
}

#[tokio::test]
async fn a_batch_fetches_its_misses_together_and_cache_only_fetches_nothing() {
    let (cluster, mut calls) = start().await;
    let client = cluster.client(0);
    let reads = [get("a"), get("b"), get("a"), GetRequest { cache_only: true, ..get("c") }];
    let batch = tokio::spawn(async move { client.batch(reads.map(Kind::Get)).await.unwrap() });
    for call in [calls.recv().await.unwrap(), calls.recv().await.unwrap()] {
        let body = call.uri.clone();
        call.answer(StatusCode::OK, body);
    }
    let value = |outcome| {
        if let outcome::Kind::Get(read) = outcome { read.value } else { panic!("{outcome:?}") }
    };
    assert_eq!(
        batch.await.unwrap().into_iter().map(value).collect::<Vec<_>>(),
        ["/v/a", "/v/b", "/v/a", ""]
    );
    assert!(calls.is_empty());
}

#[tokio::test]
async fn later_commands_in_a_pipeline_see_what_an_earlier_read_fetched() {
    let (cluster, mut calls) = start().await;
    let said =
        tokio::spawn(say(cluster.addresses.resp, "GET n|INCR n|EXPIRE n 50|TTL n|MGET n broken|"));
    calls.recv().await.unwrap().answer(StatusCode::OK, "100");
    calls.recv().await.unwrap().answer(StatusCode::BAD_GATEWAY, "");
    assert_eq!(
        said.await.unwrap().replace(":49|", ":50|"),
        "$3|100|:101|:1|:50|-ERR the read-through service answered 502 Bad Gateway|"
    );
}

#[tokio::test]
async fn each_key_space_is_filled_apart_and_named_in_the_url() {
    let (mut cluster, mut calls) = start().await;
    let terms = |name: &str| TenantTerms {
        name: name.into(),
        key_space: "pages".into(),
        share_bytes: 1 << 20,
        password_digests: vec![password_digest(name.as_bytes())],
        ..TenantTerms::default()
    };
    cluster.spec.send_modify(|spec| spec.read_through.url += "?in={keySpace}");
    cluster.tenants.send_modify(|list| list.tenants = vec![terms("a"), terms("b")]);
    cluster.until(|status| status.tenants.len() == 2).await;
    let said = tokio::spawn(say(cluster.addresses.resp, "GET k|AUTH a|GET k|AUTH b|GET k|"));
    for space in ["default", "pages"] {
        let call = calls.recv().await.unwrap();
        assert_eq!(call.uri, format!("/v/k?in={space}"));
        call.answer(StatusCode::OK, space);
    }
    assert_eq!(said.await.unwrap(), "$7|default|+OK|$5|pages|+OK|$5|pages|");
}
