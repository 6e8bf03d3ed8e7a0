//! What the first release stored.
