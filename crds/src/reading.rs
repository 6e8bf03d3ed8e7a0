//! Reads clusters and pods from the API server.
//!
//! These calls are not generic and return boxes, so that the large decoders of the two types are
//! compiled here, unoptimised, and not in a crate that requests pass through.

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::BoxStream};
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api,
    runtime::{WatchStreamExt, watcher},
};

use crate::CacheCluster;

/// A watch that starts again after a failure, which it reports.
pub type Events<K> = BoxStream<'static, watcher::Result<watcher::Event<K>>>;

pub fn get_cluster(
    api: Api<CacheCluster>,
    name: String,
) -> BoxFuture<'static, kube::Result<CacheCluster>> {
    async move { api.get(&name).await }.boxed()
}

pub fn watch_cluster(api: Api<CacheCluster>, name: &str) -> Events<CacheCluster> {
    let config = watcher::Config::default().fields(&format!("metadata.name={name}"));
    watcher(api, config).default_backoff().boxed()
}

pub fn watch_pods(api: Api<Pod>, selector: &str) -> Events<Pod> {
    watcher(api, watcher::Config::default().labels(selector)).default_backoff().boxed()
}
