//! The sizes that clients may rely on. `docs/api.md` lists them.

/// The longest key.
pub const MAX_KEY_BYTES: usize = 4096;
/// The longest value.
pub const MAX_VALUE_BYTES: usize = 64 << 20;
/// The most operations in one batch.
pub const MAX_BATCH_OPERATIONS: usize = 4096;
/// The largest message in either direction: the longest value, and room for what surrounds it.
pub const MAX_MESSAGE_BYTES: usize = MAX_VALUE_BYTES + (1 << 20);
/// The longest key and value of the geo store.
pub const MAX_GEO_KEY_BYTES: usize = 1024;
pub const MAX_GEO_VALUE_BYTES: usize = 256 << 10;
/// The longest read or write of a volume.
pub const MAX_VOLUME_IO_BYTES: usize = 2 << 20;

/// Something is larger than its limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum TooLarge {
    #[error("the key is {0} bytes; the limit is {MAX_KEY_BYTES} bytes")]
    Key(usize),
    #[error("the value is {0} bytes; the limit is {MAX_VALUE_BYTES} bytes (64 MiB)")]
    Value(usize),
    #[error("the batch has {0} operations; the limit is {MAX_BATCH_OPERATIONS} operations")]
    Batch(usize),
    #[error(
        "the message is {0} bytes; the limit is {MAX_MESSAGE_BYTES} bytes (65 MiB), with values of up to 64 MiB"
    )]
    Message(usize),
}

/// Checks the lengths of a key and its value.
pub fn check_entry(key_bytes: usize, value_bytes: usize) -> Result<(), TooLarge> {
    if key_bytes > MAX_KEY_BYTES {
        return Err(TooLarge::Key(key_bytes));
    }
    if value_bytes > MAX_VALUE_BYTES {
        return Err(TooLarge::Value(value_bytes));
    }
    Ok(())
}
