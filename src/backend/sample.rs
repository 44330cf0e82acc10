//! Fixed problems, for checking and timing a back end.

use crate::field::Matrix;
use crate::program::{Builder, Row};

/// Fixed bytes without a pattern.
pub(crate) fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

/// Rows that are each mixed from eight rows of bits of their own, as a round's are.
pub(crate) fn mixed_rows(builder: &mut Builder, slots: usize, count: usize) -> Vec<Row> {
    let bytes = noise(count * 8 * (1 + slots));
    let row = |bytes: &[u8]| {
        let bits: Vec<u8> = bytes[8..].iter().map(|byte| byte & 1).collect();
        let bits = Matrix::from_rows(slots, bits.chunks(slots));
        builder.mixed_rows(&Matrix::from_rows(8, [&bytes[..8]]), &bits)
    };
    bytes.chunks(8 * (1 + slots)).flat_map(row).collect()
}
