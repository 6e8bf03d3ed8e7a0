//! The Secret with the certificates of mutual TLS.

use k8s_openapi::{api::core::v1::Secret, jiff::Timestamp};
use kube::ResourceExt;
use tidecache_crds::pods;
use tidecache_frontend::net::Network;

use super::{Error, Writer, failed};
use crate::{objects::Objects, secrets};

impl Writer {
    /// Makes or renews the certificates of mutual TLS, unless it is paused. Returns how to reach
    /// the coordinators.
    pub async fn ensure_network(&self, objects: Objects<'_>) -> Result<Network, Error> {
        let api = self.api::<Secret>();
        let name = objects.internal_secret_name();
        let spec = &objects.cluster.spec;
        if !spec.security.mutual_tls {
            return Ok(Network::default());
        }
        let mut found = api.get_opt(&name).await.map_err(failed::<Secret>(&name))?;
        if found.as_ref().is_some_and(|found| {
            !pods::is_owned_by(&found.metadata, &objects.cluster.uid().unwrap_or_default())
        }) {
            return Err(Error::Taken { kind: "Secret".to_owned(), name });
        }
        let now = Timestamp::now();
        if !spec.paused && found.as_ref().is_none_or(|found| secrets::is_due(found, now)) {
            let made = secrets::new_certificates(found.as_ref(), now);
            let (keys, due) =
                made.map_err(|error| Error::Invalid(format!("cannot make certificates: {error}")))?;
            let mut secret = objects.secret(name.clone(), keys);
            secret
                .annotations_mut()
                .insert(secrets::RENEW_AT_ANNOTATION.to_owned(), due.to_string());
            found = Some(self.apply(&secret).await?);
        }
        let network = found.as_ref().map_or(Ok(Network::default()), secrets::network);
        network.map_err(|reason| Error::Invalid(format!("the Secret {name} {reason}; delete it")))
    }
}
