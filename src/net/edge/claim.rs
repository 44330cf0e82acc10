//! The books of an edge's disk and memory, and the claims that they count.

use std::sync::{Arc, Mutex};

use crate::net::system::locked;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// New keys, or a new edition.
    Cache,
    Transfer,
    Files,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Disk,
    Memory,
}

#[derive(Default)]
pub struct Books {
    pub budget: Option<u64>,
    /// The part of it that decoded files must leave to broadcasts.
    pub for_broadcasts: u64,
    pub cache_bytes: u64,
    /// By place, and then by purpose.
    pub claimed: [[u64; 3]; 2],
}

impl Books {
    pub fn of(&mut self, place: Place, purpose: Purpose) -> &mut u64 {
        &mut self.claimed[place as usize][purpose as usize]
    }

    pub fn on_disk(&self) -> u64 {
        self.claimed[Place::Disk as usize]
            .iter()
            .fold(self.cache_bytes, |a, &b| a.saturating_add(b))
    }

    /// By how much so many more bytes would exceed the budget.
    pub fn excess(&self, bytes: u64) -> u64 {
        self.budget.map_or(0, |budget| self.on_disk().saturating_add(bytes).saturating_sub(budget))
    }
}

/// Room that is given back when this is dropped.
pub struct Claim {
    books: Arc<Mutex<Books>>,
    place: Place,
    purpose: Purpose,
    bytes: u64,
}

impl Claim {
    /// `open` is what `books` hold, under their lock.
    pub fn new(
        books: &Arc<Mutex<Books>>,
        open: &mut Books,
        place: Place,
        purpose: Purpose,
        bytes: u64,
    ) -> Self {
        *open.of(place, purpose) += bytes;
        Self { books: Arc::clone(books), place, purpose, bytes }
    }

    pub fn place(&self) -> Place {
        self.place
    }

    /// Takes so many of its bytes out.
    pub fn split_off(&mut self, bytes: u64) -> Self {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { books: Arc::clone(&self.books), bytes, ..*self }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        *locked(&self.books).of(self.place, self.purpose) -= self.bytes;
    }
}
