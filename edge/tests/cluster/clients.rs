//! What SDKs and browsers expect of the S3 port, beside the operations on objects.

use serde_json::json;
use tidecache_e2e::http;

use crate::{Edge, doors::secured, origins};

#[test]
fn a_bucket_in_the_host_is_the_one_whose_object_is_deleted() {
    let edge = Edge::start(|edge| {
        let bucket = |name, n| json!({"name": name, "origins": origins(n..n + 1)});
        edge["buckets"] = json!([bucket("lake", 0), bucket("logs", 1)]);
        edge["domains"] = json!(["s3.example"]);
    });
    let call = |request: &str| http::call(edge.dev.address("s3"), request, b"").status;
    assert_eq!(["PUT /lake/logs/keep", "PUT /logs/keep"].map(call), [200, 200]);
    assert_eq!(call("DELETE /logs/keep\nhost: lake.elsewhere.example"), 400);
    assert_eq!(call("HEAD /logs/keep\nhost: lake.localhost:9000"), 200);
    assert_eq!(call("DELETE /logs/keep\nhost: lake.s3.example"), 204);
    assert_eq!(["HEAD /lake/logs/keep", "HEAD /logs/keep"].map(call), [404, 200]);
}

#[test]
fn a_page_of_any_site_may_send_signed_requests_and_only_a_listed_one_unsigned_ones() {
    let preflight = |address: &str, site: &str| {
        let request =
            format!("OPTIONS /media/key\norigin: {site}\naccess-control-request-headers: x-a");
        let reply = http::call(address, &request, b"");
        assert_eq!(
            reply.header("access-control-allow-origin"),
            (reply.status == 200).then_some(site)
        );
        reply.header("access-control-allow-headers") == Some("x-a")
    };
    assert!(preflight(secured().0.address("s3"), "https://any.example"));
    assert!(!preflight(Edge::plain(1, json!({})).dev.address("s3"), "https://any.example"));
    let edge = Edge::plain(1, json!({"corsOrigins": ["https://shop.example"]}));
    let address = edge.dev.address("s3");
    assert!(
        preflight(address, "https://shop.example") && !preflight(address, "https://any.example")
    );
    let missing = http::call(address, "GET /media/key\norigin: https://shop.example", b"");
    assert_eq!(missing.header("access-control-allow-origin"), Some("https://shop.example"));
}

#[test]
fn an_error_has_its_requests_id_a_bucket_a_date_and_an_object_its_attributes() {
    let edge = Edge::start(|_| ());
    let call = |request: &str, body: &[u8]| http::call(edge.dev.address("s3"), request, body);
    let ids = [(); 2].map(|()| {
        let error = call("GET /media/key", b"");
        assert_eq!(error.elements("RequestId"), [error.header("x-amz-request-id").unwrap()]);
        error.elements("RequestId")
    });
    assert_ne!(ids[0], ids[1]);
    let created: jiff::Timestamp = call("GET /", b"").elements("CreationDate")[0].parse().unwrap();
    assert!(jiff::Timestamp::now().duration_since(created).as_hours() < 1);

    let etag = call("PUT /media/key", b"value").ok().header("etag").unwrap().replace('"', "");
    let asking = |names: &str| {
        call(&format!("GET /media/key?attributes\nx-amz-object-attributes: {names}"), b"")
    };
    let reply = asking("ETag, ObjectSize").ok();
    assert_eq!([reply.elements("ETag"), reply.elements("ObjectSize")], [[etag], ["5".to_owned()]]);
    assert!(reply.elements("StorageClass").is_empty());
    assert_eq!(asking("Colour").status, 400);
}

#[test]
fn the_status_can_be_put_behind_the_password() {
    let secret = tidecache_e2e::secret("clients", json!({"password": "sesame"}));
    let spec = format!("{{security: {{credentialsSecret: clients, protectStatus: true}}}}{secret}");
    let dev = tidecache_e2e::Dev::start(crate::BINARY, &spec);
    let status = |more: &str| {
        http::call(dev.address("admin"), &format!("GET /api/status{more}"), b"").status
    };
    let signed = ["", "\nauthorization: Bearer wrong", "\nauthorization: Bearer sesame"];
    assert_eq!(signed.map(status), [401, 401, 200]);
}
