//! The one way to reach an origin. `docs/origins.md` gives the rules.
//!
//! ```text
//! existing buckets, volumes ─┐                               ┌─ S3
//!                            ├─▶ Origin ─────────────▶ Store ┼─ Folder
//! erasure-coded buckets ─────┘   retries, checks, probe      └─ a simulated store
//! ```
//!
//! A [`Store`] makes one attempt at a call. An [`Origin`] decides whether to make another, and
//! checks the answer against what was asked.
//!
//! This crate may depend on `edge/machine`, `protocols/s3` and `frontend/secret`. Read `store.rs`
//! first.

mod access;
mod content;
mod credentials;
mod error;
mod folder;
mod identity;
mod listing;
mod origin;
mod retry;
mod s3;
mod store;

use std::{path::PathBuf, sync::Arc};

pub use self::{
    access::{Access, Identity},
    content::{Content, Spool},
    credentials::{Credentials, SecretCredentials},
    error::{Code, Error, Kind, Result},
    folder::{Folder, Layout},
    listing::{Entry, Page, Query},
    origin::{Change, Origin, PROBE_PREFIX},
    retry::Policy,
    s3::S3,
    store::{Body, Download, Expect, Headers, Info, Promises, Store, Target, Upload},
};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Config {
    /// `s3://BUCKET[/PREFIX]` or `file://FOLDER`.
    pub url: String,
    /// The endpoint is empty for AWS.
    pub endpoint: String,
    pub region: String,
    /// The folder of the Secret with its credentials. Without one, requests are not signed.
    pub secret: Option<PathBuf>,
}

/// Gives the store for a configuration. A simulation supplies its own in place of [`open`].
pub type Opener<'a> = &'a dyn Fn(&Config) -> Result<Arc<dyn Store>>;

/// Opens the store that the URL names, and makes no call to it. Only a folder has a layout.
pub fn open(config: &Config, layout: Layout) -> Result<Arc<dyn Store>> {
    open_with(config, &Access::default(), layout)
}

/// The same, with a way to reach an S3 store.
pub fn open_with(config: &Config, access: &Access, layout: Layout) -> Result<Arc<dyn Store>> {
    match config.url.split_once("://") {
        Some(("s3", _)) => {
            let credentials: Option<Arc<dyn Credentials>> = match (&access.identity, &config.secret)
            {
                (Some(identity), _) => Some(Arc::new(identity::RenewedCredentials::new(
                    identity,
                    access,
                    &config.region,
                )?)),
                (None, Some(folder)) => Some(Arc::new(SecretCredentials::new(folder.clone()))),
                (None, None) => None,
            };
            Ok(Arc::new(S3::reached_by(config, access, credentials)?))
        }
        Some(("file", path)) => Ok(Arc::new(Folder::new(path.into(), layout))),
        _ => Err(Error::misconfigured(
            Code::InvalidArgument,
            format_args!("{} is not an s3:// or file:// URL", config.url),
        )),
    }
}
