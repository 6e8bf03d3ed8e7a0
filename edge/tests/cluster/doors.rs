//! What the ports take from a client that has not signed in, and the headers that S3 gives back.

use std::collections::HashMap;

use serde_json::{Value, json};
use tidecache_api::v1::{
    ObjectName, PutObjectHeader, PutObjectRequest, objects_client::ObjectsClient,
};
use tidecache_e2e::{Dev, Origins, Run, cohorts, edge_cohorts, http, memory_of};
use tonic::{Code, transport::Channel};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::{BINARY, Edge, MIB, origins};

pub async fn channel(address: &str) -> Channel {
    Channel::from_shared(format!("http://{address}")).unwrap().connect().await.unwrap()
}

/// A cluster that asks for credentials, and its status.
pub fn secured() -> (Dev, Value) {
    let spec = json!({
        "security": {"credentialsSecret": "clients"},
        "edge": {"buckets": [{"name": "media", "origins": origins(0..1)}]},
    });
    let dev = Dev::start(BINARY, &Origins::with_secrets(&spec));
    let status = dev.until_steady("both pools serve", |status| cohorts(status).len() == 2);
    (dev, status)
}

#[test]
fn a_request_that_signs_one_long_header_many_times_gets_a_400_and_costs_no_memory() {
    let (dev, status) = secured();
    let peak_bytes = || memory_of(edge_cohorts(&status)[0], "VmHWM");
    let now = jiff::Timestamp::now();
    let time = now.strftime("%Y%m%dT%H%M%SZ").to_string();
    let credential = format!("client/{}/us-east-1/s3/aws4_request", &time[..8]);
    let names = format!("host;x-amz-date{}", ";x".repeat(15_000));
    let in_header = format!(
        "\nx-amz-date: {time}\nx-amz-content-sha256: UNSIGNED-PAYLOAD\n\
         authorization: AWS4-HMAC-SHA256 Credential={credential},SignedHeaders={names},Signature=00"
    );
    let in_url = format!(
        "?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={credential}&X-Amz-Date={time}\
         &X-Amz-Expires=600&X-Amz-SignedHeaders={names}&X-Amz-Signature=00"
    );
    let before = peak_bytes();
    for signature in [in_header, in_url] {
        let request = format!("GET /media/key{signature}\nx: {}", "v".repeat(30_000));
        let reply = http::call(dev.address("s3"), &request, b"");
        let grown = peak_bytes() - before;
        assert!(grown < 32 * MIB as u64, "the cohort grew by {grown} bytes");
        assert_eq!(reply.status, 400);
        assert!(reply.text().contains("more than once"), "{}", reply.text());
    }
}

#[test]
fn an_http_head_is_read_up_to_its_limit_and_refused_past_it() {
    let (dev, _) = secured();
    for (port, path, limit, usual) in [("s3", "/media", 64, 403), ("admin", "/readyz", 16, 200)] {
        let status = |bytes: usize| {
            let request = format!("GET {path}\nx: {}", "v".repeat(bytes));
            http::call(dev.address(port), &request, b"").status
        };
        assert_eq!([status((limit - 1) << 10), status(limit << 10)], [usual, 431], "{port}");
    }
}

#[tokio::test]
async fn health_which_needs_no_credentials_takes_only_short_messages_on_every_grpc_port() {
    let (dev, status) = secured();
    let direct = cohorts(&status).iter().map(|cohort| cohort["grpcAddress"].as_str().unwrap());
    for address in direct.chain([dev.address("grpc")]) {
        let mut health = HealthClient::new(channel(address).await);
        health.check(HealthCheckRequest::default()).await.unwrap();
        let long = HealthCheckRequest { service: "s".repeat(5000) };
        let refusal = health.check(long).await.unwrap_err();
        assert_eq!(refusal.code(), Code::InvalidArgument, "{refusal}");
        assert!(refusal.message().contains("4096 bytes"));
    }
}

/// Each kind of bucket with `writeBack`, so that a request can choose any write policy.
fn of_both_kinds() -> [Edge; 2] {
    let write_back = json!({"flushAfter": "1h"});
    [
        Edge::plain(1, json!({"writeBack": write_back})),
        Edge::start(|edge| edge["buckets"][0]["writeBack"] = write_back.clone()),
    ]
}

#[test]
fn a_response_parameter_replaces_the_header_that_is_stored() {
    let names = [
        "cache-control",
        "content-disposition",
        "content-encoding",
        "content-language",
        "content-type",
        "expires",
    ];
    let stored = names.map(|name| format!("\n{name}: stored")).concat();
    let query = names.map(|name| format!("response-{name}=r%C3%A9sum%C3%A9")).join("&");
    for edge in of_both_kinds() {
        edge.call(&format!("PUT /media/key{stored}"), b"data").ok();
        for (method, more, status) in [
            ("GET", "", 200),
            ("HEAD", "", 200),
            ("GET", "\nrange: bytes=1-2", 206),
            ("GET", "\nif-none-match: *", 304),
        ] {
            let reply = edge.call(&format!("{method} /media/key?{query}{more}"), b"");
            assert_eq!(reply.status, status);
            assert_eq!(names.map(|name| reply.headers(name)), names.map(|_| ["résumé"]));
        }
    }
}

#[tokio::test]
async fn metadata_outside_ascii_comes_back_however_it_was_written() {
    let headers = [
        ("x-amz-meta-city", "Zürich"),
        ("content-disposition", "attachment; filename=\"résumé.pdf\""),
    ];
    let lines = headers.map(|(name, value)| format!("\n{name}: {value}")).concat();
    let map = HashMap::from(headers.map(|(name, value)| (name.to_owned(), value.to_owned())));
    let named = |key: &str| ObjectName { bucket: "media".into(), key: key.into() };
    for edge in of_both_kinds() {
        let mut objects = ObjectsClient::new(channel(edge.dev.address("grpc")).await);
        let header = PutObjectHeader {
            name: Some(named("grpc")),
            headers: map.clone(),
            size: Some(0),
            ..Default::default()
        };
        let put = PutObjectRequest { header: Some(header), last: true, ..Default::default() };
        objects.put(tokio_stream::once(put)).await.unwrap();
        edge.call(&format!("PUT /media/put{lines}"), b"data").ok();
        edge.call("PUT /media/copy\nx-amz-copy-source: media/put", b"").ok();
        let in_url = "PUT /media/url?X-Amz-Meta-City=Z%C3%BCrich";
        edge.call(&format!("{in_url}\n{}: {}", headers[1].0, headers[1].1), b"data").ok();
        let begun = edge.call(&format!("POST /media/parts?uploads{lines}"), b"").ok();
        let upload = &begun.elements("UploadId")[0];
        edge.complete("parts", upload, &[edge.put_part("parts", upload, 1, b"data")]);
        edge.call(&format!("PUT /media/dirty{lines}\nx-tidecache-write-policy: back"), b"data")
            .ok();

        for _before_and_after_a_flush in 0..2 {
            for key in ["grpc", "put", "copy", "url", "parts", "dirty"] {
                let reply = edge.call(&format!("GET /media/{key}"), b"").ok();
                for (name, value) in headers {
                    assert_eq!(reply.headers(name), [value], "{key}");
                }
                assert_eq!(objects.head(named(key)).await.unwrap().get_ref().headers, map, "{key}");
            }
            edge.dev.command(&["flush", "media"]).succeed();
        }
    }
}

impl Edge {
    /// Returns the part's ETag.
    pub fn put_part(&self, key: &str, upload: &str, number: usize, data: &[u8]) -> String {
        let request = format!("PUT /media/{key}?uploadId={upload}&partNumber={number}");
        self.call(&request, data).ok().header("etag").unwrap().to_owned()
    }

    /// Completes an upload with the parts that have these ETags, from the first on.
    pub fn complete(&self, key: &str, upload: &str, etags: &[String]) {
        let part = |(number, etag)| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")
        };
        let parts: String = (1..).zip(etags).map(part).collect();
        let document = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        let reply = self.call(&format!("POST /media/{key}?uploadId={upload}"), document.as_bytes());
        assert_eq!(reply.ok().elements("Key"), [key]);
    }
}
