//! Block volumes: rows of 4 MiB objects in a bucket, cached in 4 KiB pages from a fixed pool.
//!
//! ```text
//! write ─▶ dirty page ─ flush ─▶ the log on disk        read ─▶ page, or else the origin
//!              └─ later, with the rest of its object ─▶ the origin
//! ```
//!
//! The cache follows `cached`, from the NTUA thesis "Implementation of an O(1) in-memory cache for
//! a distributed storage service". One process at a time may have a bucket's [`VolumeSet`] in use.
//! `docs/volumes.md` gives the format.
//!
//! This crate may depend on `edge/disk`, `edge/upstream` and `protocols/s3`. Read `volume_set.rs`
//! first.

mod layout;
mod object;
mod pool;
mod volume;
mod volume_set;

pub use self::{
    layout::{Header, KEY_PREFIX, OBJECT_BYTES},
    volume::{Volume, Writer},
    volume_set::{Config, VolumeSet},
};

#[deprecated(note = "use VolumeSet")]
pub type Shelf = VolumeSet;
