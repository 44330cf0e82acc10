//! Each coefficient in the forms that the instruction sets multiply by, built at compile time.

use crate::field::mul;

/// Builds a table with an entry for each coefficient. A `const fn` cannot take a function.
macro_rules! for_each_coefficient {
    ($entry:ident) => {{
        let mut table = [$entry(0); 256];
        let mut coefficient = 1;
        while coefficient < table.len() {
            table[coefficient] = $entry(coefficient as u8);
            coefficient += 1;
        }
        table
    }};
}

/// Multiplication by a constant is linear over GF(2), so it is an 8 by 8 matrix of bits.
#[cfg(target_arch = "x86_64")]
pub(super) static BIT_MATRICES: [u64; 256] = for_each_coefficient!(bit_matrix);

/// In the layout of `gf2p8affineqb`: byte `7 - i` selects the input bits that sum to output bit `i`.
#[cfg(target_arch = "x86_64")]
const fn bit_matrix(coefficient: u8) -> u64 {
    let mut matrix = 0;
    let mut bit = 0;
    while bit < 64 {
        let output_bit = 7 - bit / 8;
        let input_bit = bit % 8;
        matrix |= ((mul(coefficient, 1 << input_bit) >> output_bit & 1) as u64) << bit;
        bit += 1;
    }
    matrix
}

/// A coefficient's products with every low nibble and every high nibble, within one cache line.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[derive(Clone, Copy)]
#[repr(C, align(32))]
pub(super) struct Nibbles {
    pub(super) low: [u8; 16],
    pub(super) high: [u8; 16],
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) static NIBBLES: [Nibbles; 256] = for_each_coefficient!(nibbles);

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
const fn nibbles(coefficient: u8) -> Nibbles {
    let mut products = Nibbles { low: [0; 16], high: [0; 16] };
    let mut nibble = 0;
    while nibble < 16 {
        products.low[nibble as usize] = mul(coefficient, nibble);
        products.high[nibble as usize] = mul(coefficient, nibble << 4);
        nibble += 1;
    }
    products
}

/// A coefficient's product with each single bit, repeated in every byte of a word.
pub(super) static BIT_PRODUCTS: [[u64; 8]; 256] = for_each_coefficient!(bit_products);

const fn bit_products(coefficient: u8) -> [u64; 8] {
    let mut products = [0; 8];
    let mut bit = 0;
    while bit < 8 {
        products[bit] = u64::from_ne_bytes([mul(coefficient, 1 << bit); 8]);
        bit += 1;
    }
    products
}
