//! A sequence of entries: a B-tree of pages, in which each node knows how many entries it has.

use std::ops::Range;

use crate::{
    Bound, Entry, Kind,
    page::{self, allocated},
    score,
};

const MAX_CHILDREN: usize = 64;
const MAX_PAGE_ENTRIES: usize = 512;

pub struct Rope {
    shape: Shape,
    root: Node,
}

/// Where an entry is, or is to go.
#[derive(Clone, Copy)]
pub enum Place<'a> {
    Index(usize),
    /// The place of this score and member in a sorted set.
    Sorted(f64, &'a [u8]),
}

/// Which ends of the rope a node lies at.
#[derive(Clone, Copy)]
struct Ends {
    is_first: bool,
    is_last: bool,
}

/// What the nodes of one rope share.
struct Shape {
    kind: Kind,
    max_page_bytes: usize,
    /// The memory of all the nodes.
    bytes: usize,
}

#[derive(Default)]
struct Node {
    count: usize,
    /// The score of the first entry, in a sorted set. A search then reads few pages.
    score: f64,
    body: Body,
}

enum Body {
    Page(Vec<u8>),
    Children(Vec<Node>),
}

impl Default for Body {
    fn default() -> Self {
        Self::Page(Vec::new())
    }
}

impl Rope {
    pub fn new(kind: Kind) -> Self {
        // A sorted set reads through a page for each change, and a list seldom does.
        let max_page_bytes = if kind == Kind::List { 4096 } else { 512 };
        Self { shape: Shape { kind, max_page_bytes, bytes: 0 }, root: Node::default() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.root.count
    }

    pub fn bytes(&self) -> usize {
        self.shape.bytes
    }

    /// An index is at most the length.
    pub fn insert(&mut self, place: Place, entry: Entry) {
        let ends = Ends { is_first: true, is_last: true };
        if let Some(right) = self.root.insert(place, entry, ends, &mut self.shape) {
            let left = std::mem::take(&mut self.root);
            self.root = Node::of(Body::Children(vec![left, right]), &mut self.shape);
        }
    }

    /// There must be an entry at the place.
    pub fn remove(&mut self, place: Place) {
        self.root.remove(place, &mut self.shape);
        while let Body::Children(children) = &mut self.root.body
            && children.len() <= 1
        {
            let only = children.pop().unwrap_or_default();
            self.shape.bytes -= std::mem::replace(&mut self.root, only).own_bytes();
        }
    }

    /// How many entries lie before the bound.
    pub fn rank(&self, bound: Bound) -> usize {
        let kind = self.shape.kind;
        let mut node = &self.root;
        let mut rank = 0;
        loop {
            match &node.body {
                Body::Page(page) => {
                    let before =
                        page::entries(kind, page).take_while(|&it| bound.is_after_entry(it));
                    return rank + before.count();
                }
                Body::Children(children) => {
                    let begins_before =
                        |it: &Node| bound.is_after(it.score, || it.first(kind).member);
                    let place = children.partition_point(begins_before).saturating_sub(1);
                    rank += children[..place].iter().map(|child| child.count).sum::<usize>();
                    node = &children[place];
                }
            }
        }
    }

    /// Visits these entries until `visit` returns false.
    pub fn visit<'a>(
        &'a self,
        range: Range<usize>,
        is_backwards: bool,
        visit: &mut dyn FnMut(Entry<'a>) -> bool,
    ) {
        self.root.visit(self.shape.kind, range, is_backwards, visit);
    }
}

/// The same for one page.
pub fn visit_page<'a>(
    kind: Kind,
    page: &'a [u8],
    range: Range<usize>,
    is_backwards: bool,
    visit: &mut dyn FnMut(Entry<'a>) -> bool,
) -> bool {
    let mut entries = page::entries(kind, page).take(range.end).skip(range.start);
    match is_backwards && range.len() > 1 {
        true => Vec::from_iter(entries).into_iter().rev().all(visit),
        false => entries.all(visit),
    }
}

impl Place<'_> {
    /// The number of the child that has the place, or of the last, and the place within it.
    #[inline]
    fn among(self, kind: Kind, children: &[Node]) -> (usize, Self) {
        match self {
            Self::Index(mut index) => {
                let mut number = 0;
                while number + 1 < children.len() && index >= children[number].count {
                    index -= children[number].count;
                    number += 1;
                }
                (number, Self::Index(index))
            }
            Self::Sorted(score, member) => {
                let begins_by_then = |child: &Node| {
                    child.score < score
                        || (child.score == score && child.first(kind).member <= member)
                };
                (children.partition_point(begins_by_then).saturating_sub(1), self)
            }
        }
    }

    /// The bytes of the entry at the place, in a page of `count` entries.
    #[inline]
    fn in_page(self, kind: Kind, page: &[u8], count: usize) -> Range<usize> {
        let end = page.len()..page.len();
        match self {
            Self::Index(index) if index == count => end,
            Self::Index(index) => page::span_at(kind, page, index),
            Self::Sorted(score, member) => {
                let bound = Bound::At(score, member);
                let mut spans = page::spans(kind, page);
                spans.find(|(it, _)| !bound.is_after_entry(*it)).map_or(end, |(_, span)| span)
            }
        }
    }
}

impl Node {
    fn of(body: Body, shape: &mut Shape) -> Self {
        let count = match &body {
            Body::Page(page) => page::entries(shape.kind, page).count(),
            Body::Children(children) => children.iter().map(|child| child.count).sum(),
        };
        let mut node = Self { count, score: 0.0, body };
        node.note_first(shape.kind);
        shape.bytes += node.own_bytes();
        node
    }

    #[inline]
    fn own_bytes(&self) -> usize {
        match &self.body {
            Body::Page(page) => page.capacity(),
            Body::Children(children) => allocated(children.capacity() * size_of::<Self>()),
        }
    }

    fn first(&self, kind: Kind) -> Entry<'_> {
        match &self.body {
            Body::Page(page) => page::entries(kind, page).next().unwrap_or_default(),
            Body::Children(children) => children[0].first(kind),
        }
    }

    #[inline]
    fn note_first(&mut self, kind: Kind) {
        self.score = match &self.body {
            _ if kind == Kind::List => return,
            Body::Page(_) => score::decode(self.first(kind).value),
            Body::Children(children) => children.first().map_or(0.0, |first| first.score),
        };
    }

    /// Returns the node that has been split off to its right, if it was full.
    fn insert(
        &mut self,
        place: Place,
        entry: Entry,
        ends: Ends,
        shape: &mut Shape,
    ) -> Option<Self> {
        let kind = shape.kind;
        let count = self.count;
        shape.bytes -= self.own_bytes();
        let right = match &mut self.body {
            Body::Page(page) => {
                let is_full = count >= MAX_PAGE_ENTRIES
                    || (count > 0 && page.len() + entry.size(kind) > shape.max_page_bytes);
                let at = place.in_page(kind, page, count).start;
                let is_at_end = (at == 0 && ends.is_first) || (at == page.len() && ends.is_last);
                match is_full {
                    // A list grows at its ends, and the pages that it leaves behind stay full.
                    true if is_at_end => {
                        let mut fresh = Vec::new();
                        page::splice(kind, &mut fresh, 0..0, Some(entry));
                        Some(if at == 0 { std::mem::replace(page, fresh) } else { fresh })
                    }
                    _ => {
                        page::splice(kind, page, at..at, Some(entry));
                        is_full.then(|| split_page(kind, page, count.div_ceil(2)))
                    }
                }
                .map(Body::Page)
            }
            Body::Children(children) => {
                let (number, within) = place.among(kind, children);
                let ends = Ends {
                    is_first: ends.is_first && number == 0,
                    is_last: ends.is_last && number + 1 == children.len(),
                };
                if let Some(right) = children[number].insert(within, entry, ends, shape) {
                    children.insert(number + 1, right);
                }
                (children.len() >= MAX_CHILDREN).then(|| {
                    let right = children.split_off(MAX_CHILDREN / 2);
                    children.shrink_to_fit();
                    Body::Children(right)
                })
            }
        };
        let right = right.map(|body| Self::of(body, shape));
        self.count = count + 1 - right.as_ref().map_or(0, |right| right.count);
        self.note_first(kind);
        shape.bytes += self.own_bytes();
        right
    }

    fn remove(&mut self, place: Place, shape: &mut Shape) {
        let kind = shape.kind;
        shape.bytes -= self.own_bytes();
        match &mut self.body {
            Body::Page(page) => {
                let span = place.in_page(kind, page, self.count);
                page::splice(kind, page, span, None);
            }
            Body::Children(children) => {
                let (number, within) = place.among(kind, children);
                children[number].remove(within, shape);
                if children[number].count == 0 {
                    shape.bytes -= children.remove(number).own_bytes();
                } else if children.len() > 1 {
                    merge_if_sparse(children, number.max(1), shape);
                }
            }
        }
        self.count -= 1;
        self.note_first(kind);
        shape.bytes += self.own_bytes();
    }

    fn visit<'a>(
        &'a self,
        kind: Kind,
        range: Range<usize>,
        is_backwards: bool,
        visit: &mut dyn FnMut(Entry<'a>) -> bool,
    ) -> bool {
        let children = match &self.body {
            Body::Page(page) => return visit_page(kind, page, range, is_backwards, visit),
            Body::Children(children) => children,
        };
        let mut edge = if is_backwards { self.count } else { 0 };
        (0..children.len()).all(|n| {
            let child = &children[if is_backwards { children.len() - 1 - n } else { n }];
            let start = if is_backwards { edge - child.count } else { edge };
            edge = if is_backwards { start } else { start + child.count };
            let end = range.end.saturating_sub(start).min(child.count);
            let within = range.start.saturating_sub(start)..end;
            within.is_empty() || child.visit(kind, within, is_backwards, visit)
        })
    }
}

/// Leaves the page its first entries, and returns the rest.
fn split_page(kind: Kind, page: &mut Vec<u8>, kept: usize) -> Vec<u8> {
    let middle = page::span_at(kind, page, kept).start;
    let right = page::copy(&page[middle..]);
    page.truncate(middle);
    page::fit(page);
    right
}

/// Joins the child at `place` to the one before it, if together they are at most half full.
fn merge_if_sparse(children: &mut Vec<Node>, place: usize, shape: &mut Shape) {
    let [left, right] = &mut children[place - 1..=place] else { return };
    let count = left.count + right.count;
    let bytes_before = left.own_bytes() + right.own_bytes();
    match (&mut left.body, &mut right.body) {
        (Body::Page(left), Body::Page(right))
            if left.len() + right.len() <= shape.max_page_bytes / 2
                && count <= MAX_PAGE_ENTRIES / 2 =>
        {
            left.append(right);
            page::fit(left);
        }
        (Body::Children(left), Body::Children(right))
            if left.len() + right.len() <= MAX_CHILDREN / 2 =>
        {
            left.append(right)
        }
        _ => return,
    }
    left.count = count;
    shape.bytes = shape.bytes + left.own_bytes() - bytes_before;
    children.remove(place);
}
