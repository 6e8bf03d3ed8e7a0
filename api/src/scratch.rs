//! Buffers that a thread lends for the length of one call, so that a request allocates none.

use std::cell::RefCell;

/// A thread keeps no larger a buffer. It keeps as many as it has had lent at once.
const KEPT_BYTES: usize = 16 << 10;

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Lends `work` an empty buffer. Calls may nest.
#[inline]
pub fn with<T>(work: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    let mut buffer = SPARE.with_borrow_mut(Vec::pop).unwrap_or_default();
    let result = work(&mut buffer);
    if buffer.capacity() <= KEPT_BYTES {
        buffer.clear();
        SPARE.with_borrow_mut(|spare| spare.push(buffer));
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_lent_again_empty_unless_it_has_grown_large() {
        with(|outer| {
            outer.extend_from_slice(b"outer");
            with(|inner| assert_eq!(inner.capacity(), 0));
        });
        with(|again| {
            assert!(again.is_empty() && again.capacity() >= 5);
            again.reserve(KEPT_BYTES + 1);
        });
        with(|after| assert!(after.capacity() <= KEPT_BYTES));
    }
}
