//! A broadcast that is being put together from its pieces.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use crate::cdn::protocol::{Contents, Hex};
use crate::cdn::runtime::locked;

pub struct Assembly {
    pub contents: Contents,
    pub file: File,
    present: Mutex<Vec<bool>>,
}

impl Assembly {
    pub fn new(contents: Contents, file: File) -> Self {
        Self { present: Mutex::new(vec![false; contents.pieces.len()]), contents, file }
    }

    pub fn lacks(&self, piece: usize) -> bool {
        !locked(&self.present)[piece]
    }

    /// The first run of pieces that are missing.
    pub fn first_gap(&self) -> Option<Range<usize>> {
        let present = locked(&self.present);
        let start = present.iter().position(|&present| !present)?;
        Some(start..start + present[start..].iter().take_while(|&&present| !present).count())
    }

    /// Keeps a piece if it has the announced hash, and says whether it had.
    pub fn offer(&self, piece: usize, bytes: &[u8]) -> io::Result<bool> {
        if Hex::hash_of(bytes) != self.contents.pieces[piece] {
            return Ok(false);
        }
        self.file.write_all_at(bytes, self.contents.span(piece).start)?;
        locked(&self.present)[piece] = true;
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cdn::protocol::PIECE_BYTES;

    #[test]
    fn a_wrong_piece_stays_missing_until_the_right_one_comes() {
        let (full, last) = (vec![1; PIECE_BYTES as usize], b"last");
        let pieces = [&full[..], &full, last].map(Hex::hash_of).to_vec();
        let contents = Contents { bytes: 2 * PIECE_BYTES + 4, pieces };
        let assembly = Assembly::new(contents, tempfile::tempfile().unwrap());
        assert!(!assembly.offer(2, b"lost").unwrap());
        assert_eq!(assembly.first_gap(), Some(0..3));
        assert!(assembly.offer(1, &full).unwrap());
        assert_eq!(assembly.first_gap(), Some(0..1));
        assert!(assembly.offer(0, &full).unwrap() && assembly.offer(2, last).unwrap());
        assert_eq!(assembly.first_gap(), None);
    }
}
