//! What the S3 and NBD ports take and give.
