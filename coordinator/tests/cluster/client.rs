//! The ring-aware client.

use std::{sync::Arc, time::Duration};

use tidecache_client::{Client, Code, Swap};
use tokio::{net::TcpListener, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::harness::Cluster;

async fn connect(cluster: &Cluster) -> Client {
    Client::connect(&cluster.addresses.grpc.to_string()).await.unwrap()
}

#[tokio::test]
async fn every_operation_works_and_a_refusal_names_its_limit() {
    let cluster = Cluster::start(8 << 20).await;
    let cache = connect(&cluster).await;
    let Swap::Stored { version } =
        cache.compare_and_set("k", None, "one", Some(Duration::from_secs(60))).await.unwrap()
    else {
        panic!()
    };
    assert_eq!(
        cache.compare_and_set("k", None, "two", None).await,
        Ok(Swap::Conflict { version: Some(version) })
    );
    let [Some(entry), None] = &cache.get_many(["k", "absent"]).await.unwrap()[..] else { panic!() };
    assert!(entry.value == "one" && entry.version == version && entry.expires_at.is_some());
    assert_eq!([cache.delete("k").await, cache.delete("k").await], [Ok(true), Ok(false)]);

    let refusal = cache.put("k", vec![0; 9 << 20], None).await.unwrap_err();
    assert!(
        refusal.code == Code::ResourceExhausted && refusal.message.contains("limit"),
        "{refusal}"
    );
    assert_eq!(cache.get(vec![0; 5000]).await.unwrap_err().code, Code::InvalidArgument);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_follows_splits_and_merges_with_no_failure_or_stale_read() {
    let mut cluster = Cluster::start(8 << 20).await;
    let cache = Arc::new(connect(&cluster).await);
    let stop = CancellationToken::new();
    let mut tasks = JoinSet::new();
    for task in 0..32 {
        let cache = cache.clone();
        let stop = stop.clone();
        tasks.spawn(async move {
            let mut round = 0;
            while !stop.is_cancelled() {
                let key = format!("{task}-{}", round % 10);
                cache.put(key.clone(), round.to_string(), None).await.unwrap();
                assert_eq!(cache.get(key).await.unwrap().unwrap().value, round.to_string());
                round += 1;
            }
            round
        });
    }
    for _ in 0..10 {
        cluster.split().await;
        cluster.merge(&cluster.names()[0]).await;
    }
    stop.cancel();
    assert!(tasks.join_all().await.iter().all(|&rounds| rounds > 10));
}

#[tokio::test]
async fn it_needs_the_coordinator_only_for_a_read_through_or_a_cohort_that_is_gone() {
    let mut cluster = Cluster::start(8 << 20).await;
    let origin = TcpListener::bind("127.0.0.1:0").await.unwrap();
    cluster.spec.send_modify(|spec| {
        spec.read_through.url = format!("http://{}/{{key}}", origin.local_addr().unwrap())
    });
    tokio::spawn(
        axum::serve(origin, axum::Router::new().fallback(async || "fetched")).into_future(),
    );
    let cache = connect(&cluster).await;
    assert_eq!(cache.get("foo").await.unwrap().unwrap().value, "fetched");

    cluster.split().await;
    cache.put("foo", "in the first cohort", None).await.unwrap();
    cluster.kill("c0");
    while cache.get("foo").await.unwrap().unwrap().value != "fetched" {}
    cluster.until(|status| status.ready && status.cohorts.len() == 1).await;

    // Behind a relay that has been cut, the coordinator is out of reach and the cohort is not.
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let coordinator = cluster.addresses.grpc;
    let address = relay.local_addr().unwrap().to_string();
    let relay = tokio::spawn(async move {
        let mut near = relay.accept().await?.0;
        let mut far = tokio::net::TcpStream::connect(coordinator).await?;
        tokio::io::copy_bidirectional(&mut near, &mut far).await
    });
    let cut_off = Client::connect(&address).await.unwrap();
    relay.abort();
    assert!(relay.await.is_err());
    cut_off.put("foo", "direct", None).await.unwrap();
    assert_eq!(cut_off.get("foo").await.unwrap().unwrap().value, "direct");
}
