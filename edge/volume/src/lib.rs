//! Block volumes: rows of 4 MiB objects in a bucket, cached in 4 KiB pages from a fixed pool.
//!
//! ```text
//! write ─▶ dirty page ─ flush ─▶ the log on disk        read ─▶ page, or else the origin
//!              └─ later, with the rest of its object ─▶ the origin
//! ```
//!
//! The cache follows `cached`, from the NTUA thesis "Implementation of an O(1) in-memory cache for
//! a distributed storage service". One process at a time may have a bucket's [`Shelf`] in use.
//! `docs/volumes.md` gives the format.

mod layout;
mod object;
mod pool;
mod shelf;
mod volume;

pub use self::{
    layout::{Header, KEY_PREFIX, OBJECT_BYTES},
    shelf::{Config, Shelf},
    volume::{Volume, Writer},
};
