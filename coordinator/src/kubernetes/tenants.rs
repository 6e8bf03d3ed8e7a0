//! Reads the tenants' Secrets. Mounting them would replace every pod for each new tenant.

use std::{collections::BTreeMap, time::Duration};

use k8s_openapi::api::core::v1::Secret;
use kube::{Api, ResourceExt};
use tidecache_api::internal::TenantList;
use tidecache_crds::{CacheCluster, Tenant};
use tokio::{sync::watch, time::timeout};

use crate::tenants::{Passwords, Reading, tenant_list};

const READ_EVERY: Duration = Duration::from_secs(10);
/// The operator may be about to create a new tenant's Secret, or the right to read it.
const FIRST_RETRY: Duration = Duration::from_millis(250);
const READ_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns once it has tried to read each Secret.
pub async fn follow(
    secrets: Api<Secret>,
    mut clusters: watch::Receiver<CacheCluster>,
) -> watch::Receiver<TenantList> {
    let (lists, mut receiver) = watch::channel(TenantList::default());
    tokio::spawn(async move {
        let mut known = BTreeMap::<String, Passwords>::new();
        let mut retry = FIRST_RETRY;
        while !lists.is_closed() {
            let cluster = clusters.borrow_and_update().clone();
            let names =
                cluster.spec.tenants.iter().map(|tenant| tenant.secret_name(&cluster.name_any()));
            let readings = futures::future::join_all(names.map(|name| read(&secrets, name))).await;
            let mut before = std::mem::take(&mut known);
            for (Tenant { name, .. }, (secret, keys)) in cluster.spec.tenants.iter().zip(readings) {
                let passwords =
                    known.entry(name.clone()).or_insert(before.remove(name).unwrap_or_default());
                passwords.update(&secret, keys);
            }
            let generation = cluster.metadata.generation.unwrap_or_default().max(1) as u64;
            let list = tenant_list(&cluster.spec, generation, &known);
            lists.send_if_modified(|last| std::mem::replace(last, list) != *last);
            let is_whole = known.values().all(|passwords| passwords.problem().is_none());
            retry = match timeout(if is_whole { READ_EVERY } else { retry }, clusters.changed())
                .await
            {
                Ok(Ok(())) => FIRST_RETRY,
                Ok(Err(_)) => return,
                Err(_) => (2 * retry).min(READ_EVERY),
            };
        }
    });
    let _ = receiver.changed().await;
    receiver
}

async fn read(secrets: &Api<Secret>, name: String) -> (String, Reading) {
    let keys = match timeout(READ_TIMEOUT, secrets.get_opt(&name)).await {
        Ok(Ok(found)) => Ok(found.map(|secret| {
            secret.data.into_iter().flatten().map(|(key, bytes)| (key, bytes.0)).collect()
        })),
        Ok(Err(kube::Error::Api(status))) => Err(format!("cannot be read: {}", status.message)),
        Ok(Err(_)) | Err(_) => Err("cannot be read: the API server does not answer".to_owned()),
    };
    (name, keys)
}
