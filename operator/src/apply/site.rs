//! The objects of this cluster's site in a geo store.

use super::{Error, Writer};
use crate::objects::{Objects, Role};

impl Writer {
    /// The site's claim is never changed or removed: other sites count on what it holds.
    pub(super) async fn ensure_site(
        &mut self,
        objects: Objects<'_>,
        uid: &str,
    ) -> Result<(), Error> {
        let is_wanted = objects.cluster.spec.geo.is_some();
        let geo = &objects.cluster.spec.geo.clone().unwrap_or_default();
        if is_wanted {
            self.ensure_rights(objects.site_rights(), uid).await?;
            self.ensure_exists(objects.plans_map(), uid).await?;
            let selector = objects.label_selector(Role::Site);
            if self.list_claims(&selector).await?.is_empty() {
                self.create(&objects.site_claim(geo)).await?;
            }
        }
        for service in objects.site_services(geo) {
            self.ensure_if(is_wanted, service, uid).await?;
        }
        self.ensure_if(is_wanted, objects.site_deployment(geo), uid).await
    }
}
