//! A broadcast that is being put together from its fragments.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::net::protocol::{Bytes32, Contents};
use crate::net::system::locked;
use crate::storage::{ReadAt, Source, WriteAt};

pub struct Assembly {
    pub contents: Contents,
    file: File,
    present: Mutex<Vec<bool>>,
}

impl Assembly {
    pub fn new(contents: Contents, file: File) -> Self {
        Self { present: Mutex::new(vec![false; contents.fragments.len()]), contents, file }
    }

    pub fn lacks(&self, fragment: usize) -> bool {
        !locked(&self.present)[fragment]
    }

    /// The first run of fragments that are missing.
    pub fn first_gap(&self) -> Option<Range<usize>> {
        let present = locked(&self.present);
        let start = present.iter().position(|&present| !present)?;
        Some(start..start + present[start..].iter().take_while(|&&present| !present).count())
    }

    /// Keeps a fragment if it has the announced hash, and says whether it had.
    pub fn offer(&self, fragment: usize, bytes: &[u8]) -> io::Result<bool> {
        if Bytes32::hash_of(bytes) != self.contents.fragments[fragment] {
            return Ok(false);
        }
        self.file.write_all_at(bytes, self.contents.span(fragment).start)?;
        locked(&self.present)[fragment] = true;
        Ok(true)
    }

    /// The broadcast, once it has all its fragments.
    pub fn source(self: &Arc<Self>) -> Source {
        Source::new("the broadcast", AssemblyReader(Arc::clone(self)))
    }
}

struct AssemblyReader(Arc<Assembly>);

impl ReadAt for AssemblyReader {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.contents.bytes)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.file.read_exact_at(buffer, offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::protocol::FRAGMENT_BYTES;

    #[test]
    fn a_wrong_fragment_stays_missing_until_the_right_one_comes() {
        let (full, last) = (vec![1; FRAGMENT_BYTES as usize], b"last");
        let fragments = [&full[..], &full, last].map(Bytes32::hash_of).to_vec();
        let contents = Contents { bytes: 2 * FRAGMENT_BYTES + 4, fragments };
        let assembly = Assembly::new(contents, tempfile::tempfile().unwrap());
        assert!(!assembly.offer(2, b"lost").unwrap());
        assert_eq!(assembly.first_gap(), Some(0..3));
        assert!(assembly.offer(1, &full).unwrap());
        assert_eq!(assembly.first_gap(), Some(0..1));
        assert!(assembly.offer(0, &full).unwrap() && assembly.offer(2, last).unwrap());
        assert_eq!(assembly.first_gap(), None);
    }
}
