//! The Secrets of tenants that name none of their own.

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use tidecache_crds::Tenant;

use super::{Error, Writer};
use crate::{objects::Objects, secrets};

impl Writer {
    /// A former tenant's Secret is removed, so that a later one of that name has another password.
    pub(super) async fn ensure_tenants_secrets(
        &mut self,
        objects: Objects<'_>,
        uid: &str,
    ) -> Result<(), Error> {
        let cluster = objects.cluster;
        let wanted = &objects.cluster.spec.tenants;
        let listed = cluster.status.iter().flat_map(|status| &status.tenants);
        self.tenants.extend(listed.map(|tenant| tenant.name.clone()));
        self.tenants.extend(wanted.iter().map(|tenant| tenant.name.clone()));
        let mut result = Ok(());
        for name in self.tenants.clone() {
            let usual = Tenant::usual_secret_name(&cluster.name_any(), &name);
            let is_named = wanted.iter().any(|other| other.credentials_secret == usual);
            let outcome = match wanted.iter().find(|tenant| tenant.name == name) {
                Some(tenant) if tenant.credentials_secret.is_empty() => {
                    let secret = objects.secret(usual, secrets::new_credentials(&name));
                    self.ensure_exists(secret, uid).await
                }
                None if !is_named => {
                    let removed = self.ensure_absent::<Secret>(&usual, uid).await;
                    removed.inspect(|()| _ = self.tenants.remove(&name))
                }
                _ => Ok(()),
            };
            result = result.and(outcome);
        }
        result
    }
}
