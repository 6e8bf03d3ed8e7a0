//! The S3 protocol, with no sockets and no storage. `docs/s3.md` says what is supported.
//!
//! A server makes a [`Request`] of the head, has [`authenticate`] check it, and runs its
//! [`Operation`]. A body goes through a [`Payload`], which undoes any framing and checks every
//! length, signature and checksum that the client gave.
//!
//! This crate depends on no other crate of the project. Read `operation.rs` first.

mod checksum;
mod chunked;
mod conditions;
mod error;
mod metadata;
mod operation;
mod payload;
mod request;
mod signature;
pub mod xml;

pub use self::{
    checksum::{Algorithm, Digests, Hasher},
    conditions::{Conditions, Span, Verdict},
    error::{Code, Error},
    metadata::{check_metadata, is_stored, metadata_of, overrides_of},
    operation::{ListStyle, Operation, check_version},
    payload::Payload,
    request::{MAX_HEAD_BYTES, MAX_HEADERS, Request, check_key, escape_parameter, escape_path},
    signature::{ChunkVerifier, KeyPair, Signer, authenticate},
};
