//! RESP and memcached through a coordinator, over the same entries as gRPC.

use std::{collections::BTreeSet, net::SocketAddr};

use tidecache_api::v1::operation::Kind;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::harness::{Cluster, put};

/// Sends everything before it reads anything. `|` stands for CRLF both ways.
pub async fn say(address: SocketAddr, input: &str) -> String {
    let mut socket = TcpStream::connect(address).await.unwrap();
    let mut output = String::new();
    socket.write_all(input.replace('|', "\r\n").as_bytes()).await.unwrap();
    socket.shutdown().await.unwrap();
    socket.read_to_string(&mut output).await.unwrap();
    output.replace("\r\n", "|")
}

#[tokio::test]
async fn three_protocols_share_values_and_versions() {
    let mut cluster = Cluster::start(8 << 20).await;
    cluster.split().await;
    let resp = cluster.addresses.resp;
    let memcached = cluster.addresses.memcached;
    let version = cluster.client(0).put("foo", "41").await.unwrap();
    assert_eq!(
        say(memcached, &format!("cas foo 5 0 2 {version}|42|set bar 0 0 1|x|")).await,
        "STORED|STORED|"
    );
    assert_eq!(say(resp, "INCR foo|MGET bar nil foo|DBSIZE|").await, ":43|*3|$1|x|$-1|$2|43|:2|");
    assert_eq!(
        say(memcached, "get foo|flush_all|get foo bar|").await,
        "VALUE foo 5 2|43|END|OK|END|"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pipeline_larger_than_the_sockets_hold_is_answered_in_full() {
    let cluster = Cluster::start(8 << 20).await;
    let value = "v".repeat(20_000);
    let count = 1500;
    let output = say(cluster.addresses.resp, &format!("SET k {value}|GET k|").repeat(count)).await;
    assert!(output == format!("+OK|$20000|{value}|").repeat(count));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scan_lists_every_key_once_while_ranges_move_under_it() {
    let mut cluster = Cluster::start(8 << 20).await;
    let keys: BTreeSet<_> = (0..3000).map(|n| format!("key{n}")).collect();
    cluster.client(0).batch(keys.iter().map(|key| Kind::Put(put(key, "")))).await.unwrap();
    let mut listed = Vec::new();
    let mut cursor = "0".to_owned();
    for step in 0.. {
        let page = say(cluster.addresses.resp, &format!("SCAN {cursor} COUNT 200|")).await;
        listed.extend(page.split('|').filter(|word| word.starts_with("key")).map(String::from));
        cursor = page.split('|').nth(2).unwrap().to_owned();
        match step % 3 {
            _ if cursor == "0" => break,
            2 => cluster.merge(&cluster.names()[0]).await,
            _ => drop(cluster.split().await),
        }
    }
    assert!(listed.len() == keys.len() && BTreeSet::from_iter(listed) == keys);
    assert_eq!(say(cluster.addresses.resp, "DBSIZE|FLUSHDB|DBSIZE|").await, ":3000|+OK|:0|");
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_comes_between_the_commands_of_a_transaction() {
    let mut cluster = Cluster::start(8 << 20).await;
    let address = cluster.addresses.resp;
    let transfer = "MULTI|INCR {t}a|DECR {t}b|EXEC|".repeat(2000);
    let churn = async {
        cluster.split().await;
        cluster.merge("c0").await;
    };
    let (first, second, ()) = tokio::join!(say(address, &transfer), say(address, &transfer), churn);
    let both = first + &second;
    let sums = both.split("*2|:").skip(1).map(|reply| {
        reply
            .split('|')
            .take(2)
            .map(|n| n.trim_start_matches(':').parse::<i64>().unwrap())
            .sum::<i64>()
    });
    assert_eq!(sums.collect::<Vec<_>>(), [0; 4000]);
    assert_eq!(say(address, "GET {t}a|").await, "$4|4000|");
}
