//! S3 origins that refuse, fail or answer wrongly.
