//! Over gRPC, a failure looks like neither a miss nor a success.

use futures::StreamExt;
use tidecache_api::{
    internal::TenantTerms,
    v1::{ObjectName, objects_client::ObjectsClient, operation::Kind, outcome},
};
use tidecache_crds::manifest;
use tidecache_frontend::password_digest;
use tonic::{Code, Request};

use crate::harness::{Cluster, batch, get};

/// A cluster with a tenant whose password is `slow`, and which may send 10 requests a second.
async fn with_a_slow_tenant() -> Cluster {
    let mut cluster = Cluster::start(8 << 20).await;
    let terms = TenantTerms {
        name: "slow".into(),
        key_space: "slow".into(),
        share_bytes: 1 << 20,
        requests_per_second: 10,
        password_digests: vec![password_digest(b"slow")],
        ..TenantTerms::default()
    };
    cluster.tenants.send_modify(|list| list.tenants = vec![terms]);
    cluster.until(|status| status.tenants.len() == 1).await;
    cluster
}

fn as_tenant<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", "Bearer slow".parse().unwrap());
    request
}

#[tokio::test]
async fn a_throttled_read_in_a_batch_is_a_failure_and_fails_the_clients_get_many() {
    let cluster = with_a_slow_tenant().await;
    let reads = as_tenant(batch(vec![Kind::Get(get("key")); 200]));
    let last = cluster.client(0).0.batch(reads).await.unwrap().into_inner().outcomes.pop().unwrap();
    let Some(outcome::Kind::Failure(failure)) = last.kind else { panic!("{last:?}") };
    assert_eq!(Code::from(failure.code), Code::ResourceExhausted);

    let access = tidecache_client::Access { password: Some("slow".into()), ..Default::default() };
    let endpoint = format!("http://{}", cluster.addresses.grpc);
    let client = tidecache_client::Client::connect_with(&endpoint, &access).await.unwrap();
    assert_eq!(client.get_many(["key"; 200]).await.unwrap_err().code, Code::ResourceExhausted);
}

#[tokio::test]
async fn the_pipeline_of_a_tenant_that_is_removed_ends_with_an_error() {
    let cluster = with_a_slow_tenant().await;
    let requests =
        futures::stream::iter([batch([Kind::Get(get("key"))])]).chain(futures::stream::pending());
    let mut responses =
        cluster.client(0).0.pipeline(as_tenant(requests)).await.unwrap().into_inner();
    responses.message().await.unwrap().unwrap();
    cluster.tenants.send_modify(|list| list.tenants.clear());
    assert_eq!(responses.message().await.unwrap_err().code(), Code::PermissionDenied);
}

#[tokio::test]
async fn an_object_is_unavailable_and_not_absent_while_its_bucket_has_no_cohort() {
    let cluster = Cluster::start(8 << 20).await;
    let head = async || {
        let name = ObjectName { bucket: "media".into(), key: "key".into() };
        ObjectsClient::new(cluster.channels[0].clone()).head(name).await.unwrap_err().code()
    };
    assert_eq!(head().await, Code::NotFound);
    let with_bucket = "
apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata: {name: test}
spec: {edge: {buckets: [{name: media, origins: [{url: 'file://origin'}]}]}}";
    cluster.spec.send_replace(manifest::parse(with_bucket).unwrap().spec);
    assert_eq!(head().await, Code::Unavailable);
}
