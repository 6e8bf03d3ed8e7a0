//! An edge cohort with no sockets, for a simulation. The caller carries its requests.

use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use tidecache_api::{
    internal::{Report, cohort_server::Cohort},
    v1::{DiskStatus, objects_server::Objects},
};
use tidecache_origin::Opener;
use tonic::service::Routes;

use crate::{
    assembly::{Assembly, Simulated},
    config::{Config, Shortcut},
    control,
    error::{Error, ServeError},
};

/// A clone is the same cohort.
#[derive(Clone)]
pub struct Embedded(Arc<Assembly>);

impl Embedded {
    /// `open` gives the store of each origin. The configuration's addresses are not used.
    pub fn new(
        config: &Config,
        incarnation: u64,
        open: Opener,
        shortcut: Option<Shortcut>,
    ) -> Result<Self, ServeError> {
        let report = Report { name: config.name.clone(), incarnation, ..Report::default() };
        Ok(Self(
            Assembly::new(config, Default::default(), report, Some(Simulated { open, shortcut }))?
                .into(),
        ))
    }

    /// Does the background work, apart from reports, until it is dropped.
    pub async fn run(self) {
        // A cohort whose reports have no reader takes the coordinators to have gone.
        let _reader = self.0.control.reports.latest.subscribe();
        self.0.run().await;
    }

    /// All that other cohorts call.
    pub fn routes(&self) -> Routes {
        self.0.routes.clone()
    }

    /// What coordinators call.
    pub fn control(&self) -> impl Cohort + use<> {
        control::Service(self.0.control.clone())
    }

    pub fn objects(&self) -> impl Objects + use<> {
        self.0.objects()
    }

    pub async fn s3(
        &self,
        request: Request<http_body_util::Full<Bytes>>,
    ) -> Response<impl Body<Data = Bytes, Error = Error> + use<>> {
        self.0.s3.clone().respond(request).await
    }

    pub fn disk(&self) -> Option<DiskStatus> {
        self.0.control.keeper.status(String::new())
    }
}
