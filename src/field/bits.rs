//! Matrices over GF(2), the subfield of 0 and 1. Their products with blocks need only XOR.

use zeroize::Zeroize;

/// Whether every element is 0 or 1. It looks at them all, since they may be secret.
pub(crate) fn all_bits(vector: &[u8]) -> bool {
    vector.iter().fold(0, |all, element| all | element) <= 1
}

/// Each row starts a word, and column `c` is bit `c % 32` of its word `c / 32`. Spare bits are zero.
pub(crate) struct BitMatrix {
    rows: usize,
    columns: usize,
    words: Vec<u32>,
}

impl BitMatrix {
    pub(crate) fn new(columns: usize) -> Self {
        Self { rows: 0, columns, words: Vec::new() }
    }

    pub(crate) fn height(&self) -> usize {
        self.rows
    }

    pub(crate) fn width(&self) -> usize {
        self.columns
    }

    pub(crate) fn row(&self, row: usize) -> &[u32] {
        let words = self.columns.div_ceil(32);
        &self.words[row * words..][..words]
    }

    /// Up to 32 bits of a row, with the first of `columns` as the lowest.
    pub(crate) fn window(&self, row: usize, columns: std::ops::Range<usize>) -> u32 {
        let word = |index| self.row(row).get(index).map_or(0, |&word| u64::from(word));
        let pair = word(columns.start / 32) | word(columns.start / 32 + 1) << 32;
        (pair >> (columns.start % 32) & ((1 << columns.len()) - 1)) as u32
    }

    pub(crate) fn push_row(&mut self, bits: &[u8]) {
        assert!(bits.len() == self.columns && all_bits(bits));
        for bits in bits.chunks(32) {
            let word = bits.iter().rev().fold(0, |word, &bit| word << 1 | u32::from(bit));
            super::extend_wiping(&mut self.words, &[word]);
        }
        self.rows += 1;
    }
}

/// A row may be a pad.
impl Drop for BitMatrix {
    fn drop(&mut self) {
        self.words.zeroize();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Random;

    #[test]
    fn a_window_holds_the_bits_that_were_pushed() {
        let bits: Vec<u8> = Random::new(0).bytes(2 * 70).iter().map(|byte| byte & 1).collect();
        let mut matrix = BitMatrix::new(70);
        for row in bits.chunks(70) {
            matrix.push_row(row);
        }
        for start in 0..=70 {
            for end in start..=70.min(start + 32) {
                let expected: u32 =
                    (start..end).map(|c| u32::from(bits[70 + c]) << (c - start)).sum();
                assert_eq!(matrix.window(1, start..end), expected);
            }
        }
    }
}
