//! Memory taken straight from the kernel, so that freeing it lowers the resident size at once.

use std::io;

use memmap2::{MmapMut, UncheckedAdvice};

/// The size of the pages in which memory becomes resident.
#[inline]
pub fn page_bytes() -> usize {
    rustix::param::page_size()
}

/// Zeroed memory that costs nothing until it is written.
pub struct Region(MmapMut);

impl Region {
    pub fn new(bytes: usize) -> io::Result<Self> {
        let map = MmapMut::map_anon(bytes)?;
        // Where huge pages are the default, the first write would make 2 MiB resident. The call
        // fails only on kernels that have none.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::NoHugePage);
        Ok(Self(map))
    }

    pub fn copy_of(bytes: &[u8]) -> io::Result<Self> {
        let mut map = MmapMut::map_anon(bytes.len())?;
        map.copy_from_slice(bytes);
        Ok(Self(map))
    }

    /// Gives back the whole pages after the first `keep_bytes`. Their contents are lost.
    #[allow(unsafe_code)]
    pub fn release_after(&mut self, keep_bytes: usize) {
        let start = keep_bytes.next_multiple_of(page_bytes());
        if let Some(length) = self.0.len().checked_sub(start).filter(|&length| length > 0) {
            // SAFETY: the pages change under any reference to them, and `&mut self` rules those
            // out. The range lies within the mapping. Failure only leaves the pages resident.
            let _ =
                unsafe { self.0.unchecked_advise_range(UncheckedAdvice::DontNeed, start, length) };
        }
    }
}

impl std::ops::Deref for Region {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl std::ops::DerefMut for Region {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
