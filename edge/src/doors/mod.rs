//! The protocols that clients speak. A door never asks which kind of bucket it has.

pub mod grpc;
pub mod nbd;
pub mod s3;
