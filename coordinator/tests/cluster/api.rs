//! The gRPC API, call by call.

use futures::StreamExt;
use tidecache_api::{
    limits::{MAX_BATCH_OPERATIONS, MAX_KEY_BYTES, MAX_VALUE_BYTES},
    v1::{
        self, cache_client::CacheClient, cluster_client::ClusterClient, operation::Kind, outcome,
    },
};
use tonic::{Code, Status};

use crate::harness::{Client, Cluster, batch, get, put};

#[track_caller]
fn assert_refused<T>(result: Result<T, Status>, code: Code, words: &str) {
    let status = result.err().expect("it was not refused");
    assert!(status.code() == code && status.message().contains(words), "{status:?}");
}

#[tokio::test]
async fn an_entry_is_written_swapped_and_deleted_through_either_coordinator() {
    let cluster = Cluster::start(8 << 20).await;
    let a = cluster.client(0);
    let b = cluster.client(1);
    assert_eq!((a.text("k").await, a.compare_and_set("k", "x", 7).await), (None, (false, 0)));

    let (stored, first) = a.compare_and_set("k", "", 0).await;
    assert_eq!((stored, b.text("k").await), (true, Some(String::new())));
    assert_eq!(b.compare_and_set("k", "x", 0).await, (false, first));
    let second = b.put("k", "two").await.unwrap();
    assert_eq!(a.compare_and_set("k", "x", first).await, (false, second));
    assert!(a.compare_and_set("k", "three", second).await.0);
    assert_eq!(b.text("k").await.unwrap(), "three");
    assert_eq!([a.delete("k").await, b.delete("k").await], [true, false]);
}

#[tokio::test]
async fn a_time_to_live_moves_with_the_entry_and_ends_it() {
    let mut cluster = Cluster::start(8 << 20).await;
    let mut client = cluster.client(0);
    for (key, ttl_ms) in [("short", 1), ("long", 3_600_000), ("longest", u64::MAX)] {
        client.0.put(v1::PutRequest { ttl_ms, ..put(key, "v") }).await.unwrap();
    }
    let before = client.entry("long").await.unwrap();
    cluster.split().await;
    cluster.merge("c0").await;
    cluster.until(|status| status.cohorts.iter().map(|cohort| cohort.entries).eq([2])).await;
    assert!(before.expires_at_ms > 0 && client.entry("long").await.unwrap() == before);
    assert_eq!(
        (client.text("short").await, client.text("longest").await),
        (None, Some("v".into()))
    );
}

#[tokio::test]
async fn what_is_too_large_is_refused_with_its_limit_and_changes_nothing() {
    let cluster = Cluster::start(8 << 20).await;
    let client = cluster.client(0);
    client.put("k", "kept").await.unwrap();
    client.put([b'k'; MAX_KEY_BYTES], "v").await.unwrap();

    assert_refused(client.entry("").await, Code::InvalidArgument, "the key is empty");
    assert_refused(
        client.entry([0; MAX_KEY_BYTES + 1]).await,
        Code::InvalidArgument,
        "the limit is 4096 bytes",
    );
    assert_refused(
        client.put("k", vec![0; MAX_VALUE_BYTES + 1]).await,
        Code::InvalidArgument,
        "the limit is 67108864 bytes",
    );
    assert_refused(
        client.put("k", vec![0; 70 << 20]).await,
        Code::InvalidArgument,
        "the limit is 68157440 bytes",
    );
    assert_refused(
        client.put("k", vec![0; 8 << 20]).await,
        Code::ResourceExhausted,
        "with cohorts of this capacity",
    );
    let too_many = vec![Kind::Put(put("k", "lost")); MAX_BATCH_OPERATIONS + 1];
    assert_refused(
        client.batch(too_many).await,
        Code::InvalidArgument,
        "the limit is 4096 operations",
    );
    assert_eq!(client.text("k").await.unwrap(), "kept");
}

#[tokio::test]
async fn one_failure_in_a_batch_leaves_the_rest_and_a_response_has_a_limit() {
    let cluster = Cluster::start(8 << 20).await;
    let reads = vec![Kind::Get(get("k")); 65];
    let operations =
        [Kind::Get(get("")), Kind::Put(put("k", vec![1; 1 << 20]))].into_iter().chain(reads);
    let outcomes = cluster.client(0).batch(operations).await.unwrap();
    let code = |outcome: &outcome::Kind| {
        if let outcome::Kind::Failure(failure) = outcome { failure.code.into() } else { Code::Ok }
    };
    let expected =
        [&[Code::InvalidArgument][..], &[Code::Ok; 65], &[Code::ResourceExhausted]].concat();
    assert_eq!(outcomes.iter().map(code).collect::<Vec<_>>(), expected);
}

#[tokio::test]
async fn a_pipeline_answers_in_order_up_to_a_batch_that_is_refused() {
    let mut cluster = Cluster::start(8 << 20).await;
    cluster.split().await;
    let swap = |n: u32| {
        batch([
            Kind::Get(get((n % 7).to_string())),
            Kind::Put(put((n % 7).to_string(), n.to_string())),
        ])
    };
    let requests =
        (0..500).map(swap).chain([batch(vec![Kind::Get(get("k")); MAX_BATCH_OPERATIONS + 1])]);
    let mut responses =
        cluster.client(0).0.pipeline(futures::stream::iter(requests)).await.unwrap().into_inner();
    for n in 0..500u32 {
        let Some(outcome::Kind::Get(read)) =
            responses.message().await.unwrap().unwrap().outcomes.remove(0).kind
        else {
            panic!()
        };
        assert_eq!(
            read.value,
            n.checked_sub(7).map(|earlier| earlier.to_string()).unwrap_or_default()
        );
    }
    assert_refused(responses.message().await, Code::InvalidArgument, "4096 operations");
}

#[tokio::test]
async fn the_ring_watch_follows_a_split_and_leads_to_the_owner() {
    let mut cluster = Cluster::start(8 << 20).await;
    let mut rings = ClusterClient::new(cluster.channels[1].clone())
        .watch_ring(v1::WatchRingRequest {})
        .await
        .unwrap()
        .into_inner();
    let owners = |ring: &v1::Ring| {
        ring.ranges
            .iter()
            .map(|r| (r.first_slot, r.last_slot, r.cohort.clone()))
            .collect::<Vec<_>>()
    };
    assert_eq!(owners(&rings.next().await.unwrap().unwrap()), [(0, 16383, "c0".into())]);
    cluster.split().await;
    let ring = rings.next().await.unwrap().unwrap();
    assert_eq!(owners(&ring), [(0, 8191, "c1".into()), (8192, 16383, "c0".into())]);

    cluster.client(0).put("foo", "in slot 12182").await.unwrap();
    let direct = |n: usize| {
        Client(CacheClient::new(
            tidecache_frontend::net::Network::default()
                .channel(ring.ranges[n].grpc_address.parse().unwrap()),
        ))
    };
    assert_eq!(direct(1).text("foo").await.unwrap(), "in slot 12182");
    assert_refused(direct(0).entry("foo").await, Code::FailedPrecondition, "another cohort");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_coordinator_makes_clients_connect_again_and_ends_no_call() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    const GO_AWAY: u8 = 7;
    let mut cluster = Cluster::start(32 << 20).await;
    let mut watcher = v1::cluster_client::ClusterClient::new(cluster.channels[1].clone());
    let mut rings = watcher.watch_ring(v1::WatchRingRequest {}).await.unwrap().into_inner();
    let mut idle = tokio::net::TcpStream::connect(cluster.addresses.grpc).await.unwrap();
    idle.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await.unwrap();

    cluster.coordinators.send_replace(3);
    let mut header = [0; 9];
    while header[3] != GO_AWAY {
        idle.read_exact(&mut header).await.unwrap();
        idle.read_exact(&mut vec![0; header[2].into()]).await.unwrap();
    }
    cluster.split().await;
    while rings.message().await.unwrap().unwrap().ranges.len() < 2 {}
    let client = cluster.client(1);
    tidecache_api::access::resending(|| client.put("key", "value")).await.unwrap();
}
