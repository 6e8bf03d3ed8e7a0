//! A B+-tree with linked leaves.

use slab::Slab;

use super::{Cell, Index, Tables, allocated, allocated_for, insert_tightly, shrink_if_sparse};

/// The most cells in a node.
const MAX_CELLS: usize = 128;
/// A node other than the root with fewer cells is joined to a sibling.
const MIN_CELLS: usize = MAX_CELLS / 4;

type NodeId = u32;

#[derive(Default)]
struct Node {
    /// A leaf's contents. In a branch, `cells[i]` is above all of `children[i]` and no higher than
    /// any of `children[i + 1]`.
    cells: Vec<Cell>,
    /// A leaf has no children.
    children: Vec<NodeId>,
    /// The next leaf.
    next: Option<NodeId>,
}

impl Node {
    fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    fn child_for(&self, cell: Cell) -> usize {
        self.cells.partition_point(|&separator| separator <= cell)
    }

    fn heap_bytes(&self) -> usize {
        allocated_for(&self.cells) + allocated_for(&self.children)
    }
}

/// An index with O(log n) lookups.
#[derive(Default)]
pub struct BPlusTree {
    /// The root is kept inline, because in most slots it is the only node.
    root: Node,
    nodes: Slab<Node>,
    /// The heap memory of the nodes in `nodes`.
    node_bytes: usize,
}

impl BPlusTree {
    fn add(&mut self, node: Node) -> NodeId {
        self.node_bytes += node.heap_bytes();
        self.nodes.insert(node) as NodeId
    }

    fn discard(&mut self, id: NodeId) -> Node {
        let node = self.nodes.remove(id as usize);
        self.node_bytes -= node.heap_bytes();
        node
    }

    /// Lends a node out, so that `change` can use the rest of the tree too.
    fn change<T>(&mut self, id: NodeId, change: impl FnOnce(&mut Self, &mut Node) -> T) -> T {
        let mut node = std::mem::take(&mut self.nodes[id as usize]);
        self.node_bytes -= node.heap_bytes();
        let result = change(self, &mut node);
        self.node_bytes += node.heap_bytes();
        self.nodes[id as usize] = node;
        result
    }

    fn insert_under(&mut self, node: &mut Node, cell: Cell) {
        let at = node.child_for(cell);
        if node.is_leaf() {
            return insert_tightly(&mut node.cells, at, cell);
        }
        self.change(node.children[at], |tree, child| tree.insert_under(child, cell));
        self.split_if_full(node, at);
    }

    fn split_if_full(&mut self, parent: &mut Node, at: usize) {
        if self.nodes[parent.children[at] as usize].cells.len() <= MAX_CELLS {
            return;
        }
        let (separator, right) = self.change(parent.children[at], |tree, left| {
            let half = left.cells.len() / 2;
            let mut right = Node { cells: left.cells.split_off(half), ..Node::default() };
            let separator = right.cells[0];
            left.cells.shrink_to_fit();
            if left.is_leaf() {
                right.next = left.next;
                let right = tree.add(right);
                left.next = Some(right);
                return (separator, right);
            }
            right.cells.remove(0);
            right.children = left.children.split_off(half + 1);
            (separator, tree.add(right))
        });
        parent.cells.insert(at, separator);
        parent.children.insert(at + 1, right);
    }

    fn remove_under(&mut self, node: &mut Node, cell: Cell) -> bool {
        if node.is_leaf() {
            let Ok(at) = node.cells.binary_search(&cell) else { return false };
            node.cells.remove(at);
            shrink_if_sparse(&mut node.cells);
            return true;
        }
        let at = node.child_for(cell);
        let removed = self.change(node.children[at], |tree, child| tree.remove_under(child, cell));
        if self.nodes[node.children[at] as usize].cells.len() < MIN_CELLS {
            self.join(node, at.saturating_sub(1));
        }
        removed
    }

    /// Joins children `at` and `at + 1`, and splits them evenly again if that is too much for one.
    fn join(&mut self, parent: &mut Node, at: usize) {
        let separator = parent.cells.remove(at);
        let right = self.discard(parent.children.remove(at + 1));
        self.change(parent.children[at], |_, left| {
            if !left.is_leaf() {
                left.cells.push(separator);
            }
            left.cells.extend(right.cells);
            left.children.extend(right.children);
            left.next = right.next;
        });
        self.split_if_full(parent, at);
    }
}

impl Index for BPlusTree {
    fn find(&self, tables: &Tables, hash: u32, mut accept: impl FnMut(u32) -> bool) -> Option<u32> {
        let mut found = None;
        self.scan(tables, hash, |cell| {
            found = Some(cell.handle()).filter(|&handle| cell.hash() == hash && accept(handle));
            found.is_none() && cell.hash() == hash
        });
        found
    }

    #[inline]
    fn prefetch(&self, _: &Tables, _: u32) {
        crate::prefetch::prefetch(&self.root.cells[..]);
    }

    fn insert(&mut self, _: &mut Tables, cell: Cell) -> std::io::Result<()> {
        let mut root = std::mem::take(&mut self.root);
        self.insert_under(&mut root, cell);
        if root.cells.len() > MAX_CELLS {
            root = Node { children: vec![self.add(root)], ..Node::default() };
            self.split_if_full(&mut root, 0);
        }
        self.root = root;
        Ok(())
    }

    fn remove(&mut self, _: &mut Tables, cell: Cell) -> bool {
        let mut root = std::mem::take(&mut self.root);
        let removed = self.remove_under(&mut root, cell);
        if let [only] = root.children[..] {
            root = self.discard(only);
            if root.is_leaf() {
                self.nodes = Slab::new();
            }
        }
        self.root = root;
        removed
    }

    fn scan(&self, _: &Tables, from_hash: u32, mut visit: impl FnMut(Cell) -> bool) {
        let first = Cell::new(from_hash, 0);
        let mut node = &self.root;
        while !node.is_leaf() {
            node = &self.nodes[node.children[node.child_for(first)] as usize];
        }
        let mut cells = &node.cells[node.cells.partition_point(|&cell| cell < first)..];
        while cells.iter().all(|&cell| visit(cell))
            && let Some(next) = node.next
        {
            node = &self.nodes[next as usize];
            cells = &node.cells;
        }
    }

    fn bytes(&self) -> usize {
        self.root.heap_bytes()
            + self.node_bytes
            + allocated(self.nodes.capacity() * size_of::<Node>())
    }
}
