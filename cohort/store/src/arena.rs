//! Where entries live: one dense array of equal cells for each size class.
//!
//! A freed cell is a hole that the next entry of its class fills. When a class has more holes
//! than its slack allows, its last entries move into them and the tail goes back to the kernel.
//! So memory freed in one class is available to all, whatever sizes come next.

use std::io;

use crate::{
    entry::{self, Link},
    handle::{Handle, PLACE_BITS},
    prefetch::prefetch,
    region::{HugePage, Region, page_bytes},
};

/// The largest cell. A longer entry keeps its value among the [`crate::large`] ones.
pub const MAX_CELL_BYTES: usize = 128 << 10;

const REGION_BYTES: usize = 2 << 20;
/// Up to this size, classes are 4 bytes apart. Above it there are 16 to each doubling.
const FINE_BYTES: usize = 256;
const FINE_CLASSES: usize = FINE_BYTES / 4;
const CLASSES: usize = class_of(MAX_CELL_BYTES) + 1;
/// Bounds the entries moved in one go, and so the pause.
const MAX_SLACK_BYTES: usize = 128 << 10;
/// How far ahead of its move a cell's hole and neighbours are asked for.
const MOVES_AHEAD: usize = 8;

const fn class_of(bytes: usize) -> usize {
    let last = bytes - 1;
    if bytes <= FINE_BYTES {
        return last / 4;
    }
    let doubling = last.ilog2();
    FINE_CLASSES + (doubling - FINE_BYTES.ilog2()) as usize * 16 + (last >> (doubling - 4)) % 16
}

const fn cell_bytes_of(class: usize) -> usize {
    match class.checked_sub(FINE_CLASSES) {
        None => (class + 1) * 4,
        Some(coarse) => (17 + coarse % 16) * ((FINE_BYTES / 16) << (coarse / 16)),
    }
}

/// The size of the cell that holds `bytes`.
#[inline]
pub fn cell_bytes_for(bytes: usize) -> usize {
    cell_bytes_of(class_of(bytes))
}

struct Class {
    cell_bytes: u32,
    cells_per_region: u32,
    regions: Vec<Region>,
    /// How many of the first regions may be huge pages. The last never is, since it is partly used.
    huge_regions: usize,
    /// Cells in use and holes.
    length: u32,
    holes: Vec<u32>,
    /// The bytes past the last cell that have been made resident ahead of need.
    ahead_bytes: usize,
}

impl Class {
    #[inline]
    fn locate(&self, place: u32) -> (usize, std::ops::Range<usize>) {
        let start = (place % self.cells_per_region * self.cell_bytes) as usize;
        ((place / self.cells_per_region) as usize, start..start + self.cell_bytes as usize)
    }

    fn live_bytes(&self) -> usize {
        (self.length as usize - self.holes.len()) * self.cell_bytes as usize
    }

    fn slack_bytes(&self) -> usize {
        (self.live_bytes() / 128).min(MAX_SLACK_BYTES) + page_bytes()
    }

    /// An upper bound on its resident memory once it is tidy: holes and what lies ahead fit in the
    /// slack, and each region ends in a partly used page.
    fn charge(&self) -> usize {
        match self.regions.len() {
            0 => 0,
            regions => self.live_bytes() + self.slack_bytes() + regions * page_bytes(),
        }
    }

    fn is_untidy(&self) -> bool {
        self.holes.len() * self.cell_bytes as usize + self.ahead_bytes > self.slack_bytes()
    }

    /// Adds a cell at the end. A class that is large enough to have the slack makes several pages
    /// resident at once, which takes a third less time than a fault for each.
    fn grow(&mut self) -> io::Result<u32> {
        if self.length == self.regions.len() as u32 * self.cells_per_region {
            self.regions.push(Region::new(REGION_BYTES)?);
            self.ahead_bytes = 0;
        }
        let (region, cell) = self.locate(self.length);
        self.length += 1;
        self.ahead_bytes = self.ahead_bytes.checked_sub(cell.len()).unwrap_or_else(|| {
            let end = REGION_BYTES.min(cell.end + self.slack_bytes() / 2);
            let pages =
                cell.start.next_multiple_of(page_bytes())..end / page_bytes() * page_bytes();
            if pages.len() < 4 * page_bytes() {
                return 0;
            }
            self.regions[region].populate(pages.clone());
            pages.end.saturating_sub(cell.end)
        });
        Ok(self.length - 1)
    }

    /// Gives back what lies past `length`. The first region stays, so that a class that empties
    /// and fills by turns makes no system call to map it.
    fn release_tail(&mut self) {
        let regions = self.length.div_ceil(self.cells_per_region).max(1);
        self.regions.truncate(regions as usize);
        self.ahead_bytes = 0;
        let cells = self.length - (regions - 1) * self.cells_per_region;
        if let Some(last) = self.regions.last_mut() {
            if self.huge_regions >= regions as usize {
                self.huge_regions = regions as usize - 1;
                last.forbid_huge_pages();
            }
            last.release_after((cells * self.cell_bytes) as usize);
        }
    }
}

/// The cells of one shard.
pub struct Arena {
    classes: Vec<Class>,
    /// Classes that may have too many holes.
    untidy: Vec<usize>,
    charge: usize,
}

impl Arena {
    pub fn new() -> Self {
        let classes = (0..CLASSES).map(cell_bytes_of).map(|cell_bytes| Class {
            cell_bytes: cell_bytes as u32,
            cells_per_region: (REGION_BYTES / cell_bytes) as u32,
            regions: Vec::new(),
            huge_regions: 0,
            length: 0,
            holes: Vec::new(),
            ahead_bytes: 0,
        });
        Self {
            classes: classes.collect(),
            untidy: Vec::new(),
            charge: CLASSES * size_of::<Class>(),
        }
    }

    /// The memory that it may keep resident.
    pub fn charge(&self) -> usize {
        self.charge
    }

    #[inline]
    pub fn cell(&self, handle: Handle) -> &[u8] {
        let class = &self.classes[handle.class()];
        let (region, bytes) = class.locate(handle.place());
        &class.regions[region][bytes]
    }

    #[inline]
    pub fn cell_mut(&mut self, handle: Handle) -> &mut [u8] {
        let class = &mut self.classes[handle.class()];
        let (region, bytes) = class.locate(handle.place());
        &mut class.regions[region][bytes]
    }

    /// Starts loading the entries that the one in `cell` links to. Any other cell does no harm.
    #[inline]
    pub fn prefetch_neighbours(&self, cell: &[u8]) {
        for link in [Link::Newer, Link::Older] {
            let handle = entry::link(cell, 0, link);
            if self.classes.get(handle.class()).is_some_and(|class| handle.place() < class.length) {
                prefetch(&self.cell(handle)[0]);
            }
        }
    }

    /// A cell of at least `bytes`, with any contents.
    pub fn allocate(&mut self, bytes: usize) -> io::Result<Handle> {
        // A class that has run out of handles spills into the next.
        let has_room = |class: &Class| !class.holes.is_empty() || class.length < 1 << PLACE_BITS;
        let number = (class_of(bytes)..CLASSES)
            .find(|&number| has_room(&self.classes[number]))
            .ok_or(io::ErrorKind::OutOfMemory)?;
        self.change(number, |class| {
            let place = class.holes.pop().map_or_else(|| class.grow(), Ok);
            place.map(|place| Handle::new(number, place))
        })
    }

    /// Makes the cell a hole. No other cell moves until [`Self::tidy`].
    pub fn free(&mut self, handle: Handle) {
        let number = handle.class();
        self.change(number, |class| class.holes.push(handle.place()));
        if self.classes[number].is_untidy() && !self.untidy.contains(&number) {
            self.untidy.push(number);
        }
    }

    /// Whether [`Self::tidy`] may have work.
    #[inline]
    pub fn is_untidy(&self) -> bool {
        !self.untidy.is_empty()
    }

    /// Closes the holes of classes that have too many. `moved` is told of each cell that has been
    /// copied, from and to, and must repoint whatever names it.
    pub fn tidy(&mut self, mut moved: impl FnMut(&mut Self, Handle, Handle)) {
        while let Some(number) = self.untidy.pop() {
            if !self.classes[number].is_untidy() {
                continue;
            }
            let holes = &mut self.classes[number].holes;
            holes.sort_unstable();
            let holes = holes.clone();
            let length = self.classes[number].length;
            let live = length - holes.len() as u32;
            let (to_fill, past_the_end) =
                holes.split_at(holes.partition_point(|&hole| hole < live));
            let to_move = (live..length).filter(|place| past_the_end.binary_search(place).is_err());
            let moves = Vec::from_iter(to_move.zip(to_fill.iter().copied()));
            for (n, &(from, to)) in moves.iter().enumerate() {
                if let Some(&(later_from, later_to)) = moves.get(n + MOVES_AHEAD) {
                    prefetch(self.cell(Handle::new(number, later_to)));
                    self.prefetch_neighbours(self.cell(Handle::new(number, later_from)));
                }
                self.copy(number, from, to);
                moved(self, Handle::new(number, from), Handle::new(number, to));
            }
            self.change(number, |class| {
                class.length = live;
                class.holes = Vec::new();
                class.release_tail();
            });
        }
    }

    /// Unmaps the classes that hold nothing.
    pub fn release_empty_classes(&mut self) {
        for number in 0..CLASSES {
            if self.classes[number].live_bytes() == 0 {
                self.change(number, |class| {
                    class.regions = Vec::new();
                    class.holes = Vec::new();
                    class.length = 0;
                    class.huge_regions = 0;
                    class.ahead_bytes = 0;
                });
            }
        }
    }

    /// A full region that is not yet a huge page, and that wastes at most a page as one.
    pub fn next_for_huge_page(&mut self) -> Option<HugePage> {
        let class = self.classes.iter_mut().find(|class| {
            class.huge_regions + 1 < class.regions.len()
                && REGION_BYTES % class.cell_bytes as usize <= page_bytes()
        })?;
        class.huge_regions += 1;
        Some(class.regions[class.huge_regions - 1].allow_huge_pages())
    }

    /// The first cell or hole at or after `handle`, in order of class and place.
    pub fn first_from(&self, handle: Handle) -> Option<Handle> {
        if handle.place() < self.classes.get(handle.class())?.length {
            return Some(handle);
        }
        let number = (handle.class() + 1..CLASSES).find(|&n| self.classes[n].length > 0)?;
        Some(Handle::new(number, 0))
    }

    fn copy(&mut self, number: usize, from: u32, to: u32) {
        let class = &mut self.classes[number];
        let (from_region, from) = class.locate(from);
        let (to_region, to) = class.locate(to);
        match class.regions.get_disjoint_mut([from_region, to_region]) {
            Ok([source, target]) => target[to].copy_from_slice(&source[from]),
            Err(_) => class.regions[from_region].copy_within(from, to.start),
        }
    }

    #[inline]
    fn change<T>(&mut self, number: usize, change: impl FnOnce(&mut Class) -> T) -> T {
        let class = &mut self.classes[number];
        let before = class.charge();
        let result = change(class);
        self.charge = self.charge - before + class.charge();
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_smallest_cell_that_fits_and_wastes_at_most_a_sixteenth() {
        for bytes in 5..=MAX_CELL_BYTES {
            let class = class_of(bytes);
            assert!(cell_bytes_of(class - 1) < bytes && bytes <= cell_bytes_of(class), "{bytes}");
            assert!(cell_bytes_of(class) - bytes <= (bytes / 16).max(3), "{bytes}");
        }
    }

    #[test]
    fn tidying_moves_the_last_cells_into_the_holes() {
        let mut arena = Arena::new();
        let cells: Vec<_> = (0..4).map(|_| arena.allocate(MAX_CELL_BYTES).unwrap()).collect();
        arena.cell_mut(cells[2]).fill(7);
        arena.free(cells[0]);
        arena.free(cells[3]);

        let mut moves = Vec::new();
        arena.tidy(|_, from, to| moves.push((from, to)));

        assert_eq!(moves, [(cells[2], cells[0])]);
        assert!(arena.cell(cells[0]).iter().all(|&byte| byte == 7));
        assert_eq!(arena.first_from(cells[2]), None);
    }
}
