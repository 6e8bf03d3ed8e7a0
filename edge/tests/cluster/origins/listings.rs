//! Listings, over origins with orders of their own and under dirty writes.

use std::collections::BTreeSet;

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use serde_json::{Value, json};
use tidecache_api::v1::{ListObjectsRequest, objects_client::ObjectsClient};
use tidecache_e2e::http_server::Response;
use tidecache_s3::escape_parameter;
use tonic::transport::Channel;

use super::Origin;
use crate::Edge;

/// Each style's query, the parameter that resumes it, and the element that gives its value.
const STYLES: [[&str; 3]; 3] = [
    ["list-type=2&", "continuation-token", "NextContinuationToken"],
    ["", "marker", "NextMarker"],
    ["versions&", "key-marker", "NextKeyMarker"],
];

/// As SeaweedFS lists: a folder's keys come where the folder's own name would.
fn by_folder(key: &str) -> Vec<u8> {
    key.replace('/', "\0").into()
}

fn backwards(key: &str) -> Vec<u8> {
    key.bytes().map(|byte| !byte).chain([u8::MAX]).collect()
}

fn never_flushed() -> Value {
    json!({"writePolicy": "WriteBack", "writeBack": {"flushAfter": "1h"}})
}

impl Edge {
    pub(super) fn over_grpc<T>(&self, call: impl AsyncFnOnce(ObjectsClient<Channel>) -> T) -> T {
        let endpoint = format!("http://{}", self.dev.address("grpc"));
        let call = async { call(ObjectsClient::connect(endpoint).await.unwrap()).await };
        tokio::runtime::Runtime::new().unwrap().block_on(call)
    }

    /// The keys and common prefixes on each page, by each style of S3 and by gRPC.
    fn pages(&self, delimiter: &str, most: usize) -> Vec<Vec<Vec<String>>> {
        let by_s3 = |[style, parameter, element]: [&str; 3]| {
            let mut pages = Vec::new();
            let mut next = Some(String::new());
            while let Some(after) = next.as_deref().map(escape_parameter) {
                let query =
                    format!("{style}delimiter={delimiter}&max-keys={most}&{parameter}={after}");
                let page = self.call(&format!("GET /media?{query}"), b"").ok();
                pages.push([&page.elements("Key")[..], &page.elements("Prefix")[1..]].concat());
                assert!(pages.len() < 100, "the listing does not end");
                next = page.elements(element).pop();
            }
            pages
        };
        let by_grpc = self.over_grpc(async |mut objects| {
            let mut pages = Vec::new();
            let mut request = ListObjectsRequest {
                bucket: "media".into(),
                delimiter: delimiter.into(),
                limit: most as u32,
                ..Default::default()
            };
            while pages.is_empty() || (!request.after.is_empty() && pages.len() < 100) {
                let page = objects.list(request.clone()).await.unwrap().into_inner();
                pages.push(page.objects.into_iter().map(|o| o.key).chain(page.prefixes).collect());
                request.after = page.next;
            }
            pages
        });
        STYLES.map(by_s3).into_iter().chain([by_grpc]).collect()
    }

    /// Checks that each name is listed once, and that every page but the last is full.
    #[track_caller]
    fn expect_listed(&self, keys: &BTreeSet<String>, delimiter: &str, most: usize) {
        let name = |key: &String| match key.find(delimiter).filter(|_| !delimiter.is_empty()) {
            Some(end) => key[..=end].to_owned(),
            None => key.clone(),
        };
        let wanted = Vec::from_iter(BTreeSet::from_iter(keys.iter().map(name)));
        for (style, pages) in self.pages(delimiter, most).into_iter().enumerate() {
            let mut names = pages.concat();
            names.sort();
            let case = format!("style {style}, {most} a page, delimiter {delimiter:?}");
            assert_eq!(names.len(), wanted.len(), "{case}: {:?}", &pages[pages.len() - 1]);
            assert_eq!(names, wanted, "{case}");
            assert!(pages.iter().rev().skip(1).all(|page| page.len() == most), "{case}: {pages:?}");
        }
    }
}

#[test]
fn every_key_is_listed_once_whatever_the_origins_order() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    let logs = (0..1100).map(|number| format!("logs/{number:04}"));
    let keys: BTreeSet<_> = logs.chain(["logs.txt", "logs-2025/a"].map(String::from)).collect();
    keys.iter().for_each(|key| origin.insert(key, b""));
    for order in [by_folder, backwards] {
        origin.store().order = order;
        edge.expect_listed(&keys, "", 1000);
        edge.expect_listed(&keys, "/", 2);
    }
}

#[test]
fn dirty_writes_and_deletes_are_merged_into_an_origins_listing_in_any_order() {
    let origin = Origin::start();
    let edge = origin.cached(never_flushed());
    let mut random = SmallRng::seed_from_u64(1);
    let mut keys = BTreeSet::new();
    for _ in 0..60 {
        let parts = [&["a", "b", "c"][..], &["/", "-", ".", "-x/", "/x/"], &["1", "2"]];
        let key: String = parts.iter().map(|part| *part.choose(&mut random).unwrap()).collect();
        if !keys.contains(&key) && random.random_bool(0.6) {
            origin.insert(&key, b"");
        }
        match random.random_range(0..4) {
            0 => {
                edge.call(&format!("DELETE /media/{key}"), b"").ok();
                keys.remove(&key);
            }
            1 => {
                edge.put(&key, b"dirty");
                keys.insert(key);
            }
            _ if edge.call(&format!("HEAD /media/{key}"), b"").status == 200 => {
                _ = keys.insert(key)
            }
            _ => {}
        }
    }
    for order in [by_folder, backwards, |key: &str| key.into()] {
        origin.store().order = order;
        for (delimiter, most) in [("", 1), ("", 3), ("", 1000), ("/", 1), ("/", 4)] {
            edge.expect_listed(&keys, delimiter, most);
        }
    }
    for pages in edge.pages("", 3) {
        assert!(pages.concat().is_sorted(), "over a sorted origin: {pages:?}");
    }
}

#[test]
fn a_page_of_one_key_passes_over_those_that_are_deleted_and_not_yet_flushed() {
    for edge in
        [Edge::plain(1, json!({"writeBack": {"flushAfter": "1h"}})), coded_with_write_back()]
    {
        let keys = ["table/a", "table/a2", "table/b"];
        keys.iter().for_each(|key| edge.put(key, b"data"));
        for key in &keys[..2] {
            edge.call(&format!("DELETE /media/{key}\nx-tidecache-write-policy: back"), b"").ok();
        }
        let page = edge.call("GET /media?list-type=2&prefix=table/&max-keys=1", b"").ok();
        assert_eq!(page.elements("Key"), ["table/b"]);
    }
}

fn coded_with_write_back() -> Edge {
    Edge::start(|edge| edge["buckets"][0]["writeBack"] = json!({"flushAfter": "1h"}))
}

#[test]
fn an_origin_that_ignores_start_after_is_paged_by_its_tokens() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    let keys = BTreeSet::from(["a", "b", "c", "d", "e"].map(String::from));
    keys.iter().for_each(|key| origin.insert(key, b""));
    origin.behave(|store, mut request| {
        request.target = request.target.replace("start-after", "ignored");
        store.answer(&request).into()
    });
    edge.expect_listed(&keys, "", 2);
}

#[test]
fn a_listing_that_cannot_be_read_is_an_error_and_not_a_shorter_or_an_emptier_one() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    let pages = [
        "<Contents><Key>key</Key><Size>large</Size></Contents>",
        "<Contents><Size>1</Size></Contents>",
        "<IsTruncated>true</IsTruncated>",
    ];
    for page in pages {
        let page = format!("<ListBucketResult>{page}</ListBucketResult>");
        origin.behave(move |_, _| Response::new(200, page.clone()).into());
        assert_eq!(edge.call("GET /media?list-type=2", b"").status, 503);
    }
}
