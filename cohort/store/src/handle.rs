//! The 32-bit name of a cell in the arena.

pub const PLACE_BITS: u32 = 24;

/// Names a cell: 8 bits of class, then its place in the class's array.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Handle(pub u32);

impl Handle {
    /// The end of a queue. No cell has it, since there are fewer than 255 classes.
    pub const NONE: Self = Self(u32::MAX);

    pub fn new(class: usize, place: u32) -> Self {
        Self((class as u32) << PLACE_BITS | place)
    }

    #[inline]
    pub fn class(self) -> usize {
        (self.0 >> PLACE_BITS) as usize
    }

    #[inline]
    pub fn place(self) -> u32 {
        self.0 & ((1 << PLACE_BITS) - 1)
    }
}
