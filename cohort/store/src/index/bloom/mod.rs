//! Sorted runs of cells, each behind a counting Bloom filter that answers most misses.
//!
//! A filter cannot list its contents or say where one is, so the runs do both: a hit is a binary
//! search, and a handover reads the runs in order.

mod filter;

use self::filter::Filter;
use super::{Cell, Index, Tables, allocated_for, insert_tightly, shrink_if_sparse};

/// A run with more cells splits.
const SPLIT_CELLS: usize = 512;
/// Two neighbours with no more cells between them merge.
const MERGE_CELLS: usize = SPLIT_CELLS / 3;

struct Run {
    cells: Vec<Cell>,
    /// Sized for the capacity of `cells`, and rebuilt when that changes, which also clears
    /// saturated counters.
    filter: Filter,
}

impl Run {
    fn new(cells: Vec<Cell>) -> Self {
        let mut filter = Filter::new(cells.capacity());
        cells.iter().for_each(|cell| filter.add(cell.hash()));
        Self { cells, filter }
    }

    fn cells_from(&self, hash: u32) -> &[Cell] {
        &self.cells[self.cells.partition_point(|cell| cell.hash() < hash)..]
    }

    fn heap_bytes(&self) -> usize {
        allocated_for(&self.cells) + self.filter.heap_bytes()
    }
}

/// An index with O(log n) lookups, in which most misses read no cell.
#[derive(Default)]
pub struct CountingBloom {
    /// The lowest hash that belongs in each run but the first. Equal hashes share a run.
    fences: Vec<u32>,
    runs: Vec<Run>,
    run_bytes: usize,
}

impl CountingBloom {
    #[inline]
    fn run_for(&self, hash: u32) -> usize {
        self.fences.partition_point(|&fence| fence <= hash)
    }

    /// Changes the cells of a run, and keeps its filter's size in step.
    fn change(&mut self, at: usize, change: impl FnOnce(&mut Run)) {
        let run = &mut self.runs[at];
        let capacity = run.cells.capacity();
        self.run_bytes -= run.heap_bytes();
        change(run);
        if run.cells.capacity() != capacity {
            *run = Run::new(std::mem::take(&mut run.cells));
        }
        self.run_bytes += run.heap_bytes();
    }

    fn add_run(&mut self, at: usize, cells: Vec<Cell>) {
        let run = Run::new(cells);
        self.run_bytes += run.heap_bytes();
        if self.runs.is_empty() {
            self.runs.reserve_exact(1);
        }
        self.runs.insert(at, run);
    }

    fn take_run(&mut self, at: usize) -> Vec<Cell> {
        let run = self.runs.remove(at);
        self.run_bytes -= run.heap_bytes();
        run.cells
    }

    fn split(&mut self, at: usize) {
        let cells = &self.runs[at].cells;
        let fence = cells[cells.len() / 2].hash();
        let lower = cells.partition_point(|cell| cell.hash() < fence);
        if lower > 0 {
            let cells = self.take_run(at);
            self.add_run(at, cells[..lower].to_vec());
            self.add_run(at + 1, cells[lower..].to_vec());
            self.fences.insert(at, fence);
        }
    }

    fn merge_if_sparse(&mut self, at: usize) {
        let Some([low, high]) = self.runs.get(at..at + 2) else { return };
        let low = low.cells.len();
        let high = high.cells.len();
        if low + high <= MERGE_CELLS || low == 0 || high == 0 {
            let cells = [self.take_run(at), self.take_run(at)].concat();
            self.add_run(at, cells);
            self.fences.remove(at);
            shrink_if_sparse(&mut self.fences);
            shrink_if_sparse(&mut self.runs);
        }
    }
}

impl Index for CountingBloom {
    fn find(&self, _: &Tables, hash: u32, mut accept: impl FnMut(u32) -> bool) -> Option<u32> {
        let run = self.runs.get(self.run_for(hash)).filter(|run| run.filter.may_contain(hash))?;
        run.cells_from(hash)
            .iter()
            .take_while(|cell| cell.hash() == hash)
            .map(|cell| cell.handle())
            .find(|&handle| accept(handle))
    }

    #[inline]
    fn prefetch(&self, _: &Tables, hash: u32) {
        if let Some(run) = self.runs.get(self.run_for(hash)) {
            crate::prefetch::prefetch(run);
        }
    }

    fn insert(&mut self, _: &mut Tables, cell: Cell) -> std::io::Result<()> {
        if self.runs.is_empty() {
            self.add_run(0, Vec::new());
        }
        let at = self.run_for(cell.hash());
        self.change(at, |run| {
            let place = run.cells.partition_point(|&held| held < cell);
            insert_tightly(&mut run.cells, place, cell);
            run.filter.add(cell.hash());
        });
        if self.runs[at].cells.len() > SPLIT_CELLS {
            self.split(at);
        }
        Ok(())
    }

    fn remove(&mut self, _: &mut Tables, cell: Cell) -> bool {
        let at = self.run_for(cell.hash());
        let Some(Ok(place)) = self.runs.get(at).map(|run| run.cells.binary_search(&cell)) else {
            return false;
        };
        self.change(at, |run| {
            run.cells.remove(place);
            run.filter.remove(cell.hash());
            shrink_if_sparse(&mut run.cells);
        });
        self.merge_if_sparse(at.saturating_sub(1));
        true
    }

    fn scan(&self, _: &Tables, from_hash: u32, visit: impl FnMut(Cell) -> bool) {
        let runs = self.runs.iter().skip(self.run_for(from_hash));
        runs.flat_map(|run| run.cells_from(from_hash)).copied().all(visit);
    }

    fn bytes(&self) -> usize {
        self.run_bytes + allocated_for(&self.runs) + allocated_for(&self.fences)
    }
}
