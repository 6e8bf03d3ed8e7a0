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

use crate::{Config, ServeError, control::Control, error::Error, node::Node, s3, server, upkeep};

/// A guard that a simulation can take away, to show that it notices.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shortcut {
    /// Retiring a multipart object only checks that its upload has ended and is not in use. A
    /// completion that is retried between the look at the key and that check loses its chunks.
    RetireUnlocked,
    /// A home ignores the bucket's floor.
    NoFloor,
    /// A home ignores tickets.
    NoTickets,
}

/// A clone is the same cohort.
#[derive(Clone)]
pub struct Embedded {
    node: Arc<Node>,
    routes: Routes,
}

impl Embedded {
    /// `open` gives the store of each origin. The configuration's addresses are not used.
    pub fn new(
        config: &Config,
        incarnation: u64,
        open: Opener,
        shortcut: Option<Shortcut>,
    ) -> Result<Self, ServeError> {
        let report = Report { name: config.name.clone(), incarnation, ..Report::default() };
        let node = Arc::new(Node { shortcut, ..Node::new(config, report, Some(open))? });
        Ok(Self { routes: server::control_routes(&node), node })
    }

    /// Does the background work, apart from reports, until it is dropped.
    pub async fn run(self) {
        // A cohort whose reports have no reader takes the coordinators to have gone.
        let _reader = self.node.report.subscribe();
        upkeep::run_unreported(&self.node).await;
    }

    /// All that other cohorts call.
    pub fn routes(&self) -> Routes {
        self.routes.clone()
    }

    /// What coordinators call.
    pub fn control(&self) -> impl Cohort + use<> {
        Control(self.node.clone())
    }

    pub fn objects(&self) -> impl Objects + use<> {
        crate::grpc::Service(self.node.clone())
    }

    pub async fn s3(
        &self,
        request: Request<http_body_util::Full<Bytes>>,
    ) -> Response<impl Body<Data = Bytes, Error = Error> + use<>> {
        s3::respond(self.node.clone(), request).await
    }

    pub fn disk(&self) -> Option<DiskStatus> {
        self.node.keep.as_ref().map(|keep| keep.status(String::new()))
    }
}
