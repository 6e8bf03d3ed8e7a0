//! A systematic Reed-Solomon code that gives the same bytes as zfec.
//!
//! At each byte offset, the chunks of a stripe are the values of one polynomial over GF(2⁸) at
//! fixed points. Any K of them give any other by interpolation, so encoding and rebuilding are one
//! operation: [`Code::derive`].
//!
//! This crate depends on no other crate of the project. Read this file first.

#[cfg(not(feature = "zfec-rs"))]
mod field;
#[cfg(not(feature = "zfec-rs"))]
mod kernel;
#[cfg(feature = "zfec-rs")]
mod reference;

#[cfg(not(feature = "zfec-rs"))]
use kernel as back_end;
#[cfg(feature = "zfec-rs")]
use reference as back_end;

/// The field has no more points.
const MAX_CHUNKS: usize = 256;

/// A chunk's index in its stripe, and its bytes. Data chunks come first.
pub type Source<'a> = (usize, &'a [u8]);
/// A chunk's index, and where its bytes go.
pub type Target<'a> = (usize, &'a mut [u8]);

/// Why chunks cannot be coded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("a code needs at least one data chunk, and has at most {MAX_CHUNKS} chunks")]
    Shape,
    #[error("the code needs {needed} different chunks, and was given {given}")]
    Sources { needed: usize, given: usize },
    #[error("chunk {0} is not part of the code, or is named twice")]
    Index(usize),
    #[error("the chunks differ in length")]
    Length,
}

/// K data chunks and R parity chunks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Code {
    data: usize,
    parity: usize,
}

impl Code {
    pub fn new(data: usize, parity: usize) -> Result<Self, Error> {
        let is_valid = data > 0 && data.saturating_add(parity) <= MAX_CHUNKS;
        is_valid.then_some(Self { data, parity }).ok_or(Error::Shape)
    }

    /// K.
    pub fn data(self) -> usize {
        self.data
    }

    /// R.
    pub fn parity(self) -> usize {
        self.parity
    }

    /// K + R.
    pub fn chunks(self) -> usize {
        self.data + self.parity
    }

    /// Computes the target chunks from exactly K others.
    pub fn derive(self, sources: &[Source], targets: &mut [Target]) -> Result<(), Error> {
        if sources.len() != self.data {
            return Err(Error::Sources { needed: self.data, given: sources.len() });
        }
        let mut is_named = [false; MAX_CHUNKS];
        let written = targets.iter().map(|(index, bytes)| (*index, &**bytes));
        for (index, bytes) in sources.iter().copied().chain(written) {
            if index >= self.chunks() || std::mem::replace(&mut is_named[index], true) {
                return Err(Error::Index(index));
            }
            if bytes.len() != sources[0].1.len() {
                return Err(Error::Length);
            }
        }
        back_end::derive(self, sources, targets);
        Ok(())
    }
}

/// What does the arithmetic on this machine: `gfni`, `avx2`, `neon`, `portable` or `zfec-rs`.
pub fn back_end_name() -> &'static str {
    back_end::name()
}
