//! GF(2^8) with the polynomial 0x11D, and the small algebra that schemes need.
//!
//! This is the arithmetic of coefficients. Bulk data goes through a back end.

mod bits;
mod matrix;
pub(crate) mod subsets;

pub(crate) use bits::{BitMatrix, all_bits};
pub(crate) use matrix::Matrix;

/// x^8 + x^4 + x^3 + x^2 + 1, as in reed-solomon-erasure and ISA-L.
pub(crate) const POLYNOMIAL: u16 = 0x11D;

/// The powers of x, twice over, so that a sum of two logarithms needs no reduction.
const EXP: [u8; 510] = {
    let mut table = [0; 510];
    let mut power = 1u16;
    let mut i = 0;
    while i < table.len() {
        table[i] = power as u8;
        power <<= 1;
        if power > 0xFF {
            power ^= POLYNOMIAL;
        }
        i += 1;
    }
    table
};

const LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 255 {
        table[EXP[i] as usize] = i as u8;
        i += 1;
    }
    table
};

/// The product of two elements.
pub(crate) const fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 { 0 } else { EXP[LOG[a as usize] as usize + LOG[b as usize] as usize] }
}

/// The inverse of a non-zero element.
pub(crate) const fn inverse(a: u8) -> u8 {
    assert!(a != 0, "zero has no inverse");
    EXP[255 - LOG[a as usize] as usize]
}

/// 1, a, a^2, ...
pub(crate) fn powers(a: u8) -> impl Iterator<Item = u8> {
    std::iter::successors(Some(1), move |&power| Some(mul(power, a)))
}

/// Adds `term` to `sum`, as far as both reach.
#[inline]
pub(crate) fn add(sum: &mut [u8], term: &[u8]) {
    for (sum, term) in sum.iter_mut().zip(term) {
        *sum ^= term;
    }
}

/// `sum += factor * term`, element by element.
///
/// Vectors can have a million elements, so it uses masks, which the compiler vectorizes.
pub(crate) fn add_scaled(sum: &mut [u8], factor: u8, term: &[u8]) {
    if factor == 0 {
        return;
    }
    let multiples: [u8; 8] = std::array::from_fn(|bit| mul(factor, 1 << bit));
    for (sum, &term) in sum.iter_mut().zip(term) {
        for (bit, multiple) in multiples.into_iter().enumerate() {
            *sum ^= multiple & ((term << (7 - bit)).cast_signed() >> 7).cast_unsigned();
        }
    }
}

/// `factor * vector`.
pub(crate) fn scaled(factor: u8, vector: &[u8]) -> Vec<u8> {
    let mut product = vec![0; vector.len()];
    add_scaled(&mut product, factor, vector);
    product
}

/// Appends to a vector that may hold a secret, and wipes the allocation that it outgrows.
pub(crate) fn extend_wiping<T: zeroize::DefaultIsZeroes>(vector: &mut Vec<T>, more: &[T]) {
    if vector.capacity() - vector.len() < more.len() {
        let mut larger = Vec::with_capacity((vector.len() + more.len()).max(2 * vector.len()));
        larger.extend_from_slice(vector);
        zeroize::Zeroize::zeroize(&mut std::mem::replace(vector, larger));
    }
    vector.extend_from_slice(more);
}

#[cfg(test)]
mod tests {
    use super::*;
    use reed_solomon_erasure::galois_8;

    #[test]
    fn all_products_equal_reed_solomon_erasure() {
        for a in 0..=255 {
            let multiples = scaled(a, &Vec::from_iter(0..=255));
            for b in 0..=255 {
                assert_eq!(multiples[usize::from(b)], galois_8::mul(a, b), "{a} * {b}");
                assert_eq!(mul(a, b), galois_8::mul(a, b), "{a} * {b}");
            }
        }
    }

    #[test]
    fn all_inverses_equal_reed_solomon_erasure() {
        for a in 1..=255 {
            assert_eq!(inverse(a), galois_8::div(1, a));
        }
    }
}
