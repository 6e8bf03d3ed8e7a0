//! The tenants of the spec file, with the passwords in their Secrets' folders.

use std::{collections::BTreeMap, fs, path::Path};

use tidecache_api::internal::TenantList;
use tidecache_coordinator::tenants::{Passwords, tenant_list};
use tidecache_crds::CacheClusterSpec;
use tokio::sync::watch;

/// Follows the spec, which is sent again when a Secret is edited.
pub fn follow(
    mut specs: watch::Receiver<CacheClusterSpec>,
    secrets: &Path,
) -> watch::Receiver<TenantList> {
    let secrets = secrets.to_owned();
    let mut known = BTreeMap::<String, Passwords>::new();
    let mut generation = 0;
    let mut list_for = move |spec: &CacheClusterSpec| {
        known.retain(|name, _| spec.tenants.iter().any(|tenant| tenant.name == *name));
        for tenant in &spec.tenants {
            let files = fs::read_dir(secrets.join(&tenant.credentials_secret))
                .into_iter()
                .flatten()
                .flatten();
            let keys = files.filter_map(|file| {
                Some((file.file_name().into_string().ok()?, fs::read(file.path()).ok()?))
            });
            known
                .entry(tenant.name.clone())
                .or_default()
                .update(&tenant.credentials_secret, Ok(Some(keys.collect())));
        }
        generation += 1;
        tenant_list(spec, generation, &known)
    };
    let (lists, receiver) = watch::channel(list_for(&specs.borrow_and_update()));
    tokio::spawn(async move {
        while specs.changed().await.is_ok() {
            lists.send_replace(list_for(&specs.borrow_and_update()));
        }
    });
    receiver
}
