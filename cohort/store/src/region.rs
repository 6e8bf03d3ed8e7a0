//! Memory taken straight from the kernel, so that freeing it lowers the resident size at once.

use std::{io, ops::Range};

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
        let mut region = Self(MmapMut::map_anon(bytes)?);
        region.forbid_huge_pages();
        Ok(region)
    }

    /// Copies `bytes` to pages that are not resident. `start` is at the start of a page.
    pub fn write_fresh(&mut self, start: usize, bytes: &[u8]) {
        self.populate(start..start + bytes.len());
        self.0[start..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Makes pages resident in one call, which costs far less than a fault for each. Before Linux
    /// 5.14, it does nothing.
    #[allow(unused_variables)]
    pub fn populate(&mut self, bytes: Range<usize>) {
        #[cfg(target_os = "linux")]
        let _ = self.0.advise_range(memmap2::Advice::PopulateWrite, bytes.start, bytes.len());
    }

    /// Lets the kernel back it with huge pages, which make lookups in a large store much cheaper.
    /// All of it may then become resident.
    pub fn allow_huge_pages(&mut self) -> HugePage {
        #[cfg(target_os = "linux")]
        let _ = self.0.advise(memmap2::Advice::HugePage);
        HugePage { address: self.0.as_ptr().addr(), bytes: self.0.len() }
    }

    /// Otherwise the first write could make 2 MiB resident. It fails only on kernels that have
    /// none.
    pub fn forbid_huge_pages(&mut self) {
        #[cfg(target_os = "linux")]
        let _ = self.0.advise(memmap2::Advice::NoHugePage);
    }

    /// Gives back the whole pages after the first `keep_bytes`. Their contents are lost.
    pub fn release_after(&mut self, keep_bytes: usize) {
        self.release(keep_bytes..self.0.len());
    }

    /// Gives back the whole pages among `bytes`. Their contents are lost.
    #[allow(unsafe_code)]
    pub fn release(&mut self, bytes: Range<usize>) {
        let start = bytes.start.next_multiple_of(page_bytes());
        let end = bytes.end.min(self.0.len()) / page_bytes() * page_bytes();
        if start < end {
            // SAFETY: the pages change under any reference to them, and `&mut self` rules those
            // out. The range lies within the mapping. Failure only leaves the pages resident.
            let _ = unsafe {
                self.0.unchecked_advise_range(UncheckedAdvice::DontNeed, start, end - start)
            };
        }
    }
}

/// A region that could be a huge page. It borrows nothing, so no lock is held while it is copied.
pub struct HugePage {
    address: usize,
    bytes: usize,
}

impl HugePage {
    /// Has the kernel convert it now, rather than in its own time. Before Linux 6.1, does nothing.
    #[allow(unsafe_code, unused_variables)]
    pub fn collapse(self) {
        const MADV_COLLAPSE: i32 = 25;
        let Self { address, bytes } = self;
        #[cfg(target_os = "linux")]
        // SAFETY: this advice changes no contents and no permissions, so it does no harm even if
        // the region has since been unmapped, or its address reused.
        unsafe {
            libc::madvise(std::ptr::without_provenance_mut(address), bytes, MADV_COLLAPSE);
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
