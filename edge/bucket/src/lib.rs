//! A bucket whose objects are striped over several origins. `docs/storage.md` gives the format.
//!
//! ```text
//! catalog: a key's manifests, on every origin ─┐
//!                                              ├─▶ Origins ─▶ S3 stores or folders
//! stripes: a piece's chunks, on K + R origins ─┘
//! ```
//!
//! Nothing that is stored ever changes, so any number of processes may read and write pieces. The
//! caller sees to it that one process at a time stores or settles a key's manifests.
//!
//! This crate may depend on `edge/origin`, `edge/machine` and `libs/`. Read this file first.

mod budget;
mod catalog;
mod error;
mod format;
mod marks;
mod origin;
mod stripes;

use std::sync::{Arc, atomic::AtomicBool};

use tidecache_erasure::Code;
use tidecache_origin::{Layout, Opener};

use self::origin::Origins;
pub use self::{
    budget::{Budget, Permit},
    catalog::{Check, Found, Listed, Page, Spread, Versions},
    error::Error,
    format::{
        Id,
        manifest::{Checksum, Manifest},
        names::{Cursor, Key, Space, Summary},
        piece::{Piece, Stripe},
    },
    origin::{Health, OriginConfig},
    stripes::{Census, Counted, Fetched, Mended, PieceWriter, StripeSink},
};

/// What a bucket is opened with.
#[derive(Debug, Clone)]
pub struct Config {
    pub name: String,
    /// The code of new pieces.
    pub data: usize,
    pub parity: usize,
    pub origins: Vec<OriginConfig>,
}

pub struct Bucket {
    name: String,
    code: Code,
    origins: Origins,
    /// Every origin has been seen to have the mark `filled`.
    was_filled: AtomicBool,
}

impl Bucket {
    /// Makes no call to an origin.
    pub fn open(config: &Config) -> Result<Arc<Self>, Error> {
        Self::open_with(config, &|origin| tidecache_origin::open(origin, Layout::ErasureCoded))
    }

    /// Opens the bucket over the stores that `open` gives. Every key in them starts with
    /// `tidecache-v1/NAME/`.
    pub fn open_with(config: &Config, open: Opener) -> Result<Arc<Self>, Error> {
        let Config { name, data, parity, origins } = config;
        let code = format::code(*data, *parity).filter(|code| code.chunks() <= origins.len());
        let code = code.ok_or_else(|| {
            Error::Config(format!("{} origins cannot hold a {data} + {parity} code", origins.len()))
        })?;
        Ok(Arc::new(Self {
            name: name.clone(),
            code,
            origins: Origins::open(name, origins, *parity, open)?,
            was_filled: false.into(),
        }))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Each origin's name and state, in the order of the configuration.
    pub fn health(&self) -> impl Iterator<Item = (&str, Health)> {
        self.origins.iter().map(|origin| (origin.label(), origin.health()))
    }

    /// Creates the folders of `file://` origins, and clears what a crash left half-written there.
    pub async fn prepare(&self) {
        futures::future::join_all(self.origins.iter().map(|origin| origin.prepare())).await;
    }

    /// Keeps trying the origins that reads avoid, so that they are used once they recover. Runs
    /// until it is dropped.
    pub async fn watch_origins(&self) {
        futures::future::join_all(self.origins.iter().map(|origin| origin.watch())).await;
    }
}
