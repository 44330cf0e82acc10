//! Maps of a byte that are linear over GF(2), in the forms that the instruction sets apply.
//!
//! Multiplying by a coefficient is one such map, and those are built at compile time. So is taking
//! eight sums of a turned byte's bits.

use bytemuck::{Pod, Zeroable};

use crate::field::mul;

/// The images of a byte's single bits, lowest first.
type Images = [u8; 8];

pub(super) trait ByteMap: Pod {
    /// No branch and no address in it depends on the images, which may come from pads.
    fn from_images(images: Images) -> Self;

    fn multiplying_by(coefficient: u8) -> &'static Self;
}

/// A `const fn` can be neither a trait's method nor an argument.
macro_rules! byte_map {
    ($map:ident) => {
        impl ByteMap for $map {
            fn from_images(images: Images) -> Self {
                Self::new(images)
            }

            #[inline(always)]
            fn multiplying_by(coefficient: u8) -> &'static Self {
                static TABLE: [$map; 256] = {
                    let mut table = [$map::new([0; 8]); 256];
                    let mut coefficient = 1;
                    while coefficient < table.len() {
                        table[coefficient] = $map::new(products_with_bits(coefficient as u8));
                        coefficient += 1;
                    }
                    table
                };
                &TABLE[usize::from(coefficient)]
            }
        }
    };
}

const fn products_with_bits(coefficient: u8) -> Images {
    let mut images = [0; 8];
    let mut bit = 0;
    while bit < 8 {
        images[bit] = mul(coefficient, 1 << bit);
        bit += 1;
    }
    images
}

/// Bit `j` of byte `i` becomes bit `i` of byte `j`.
pub(super) const fn transposed(bytes: [u8; 8]) -> [u8; 8] {
    const fn exchange(word: u64, distance: u32, mask: u64) -> u64 {
        let difference = (word >> distance ^ word) & mask;
        word ^ difference ^ difference << distance
    }
    let word = exchange(u64::from_le_bytes(bytes), 7, 0x00AA_00AA_00AA_00AA);
    let word = exchange(word, 14, 0x0000_CCCC_0000_CCCC);
    exchange(word, 28, 0x0000_0000_F0F0_F0F0).to_le_bytes()
}

/// As `gf2p8affineqb` takes it: byte `7 - i` selects the input bits that sum to output bit `i`.
#[cfg(target_arch = "x86_64")]
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Affine(pub(super) u64);

#[cfg(target_arch = "x86_64")]
impl Affine {
    const fn new(images: Images) -> Self {
        Self(u64::from_be_bytes(transposed(images)))
    }
}

#[cfg(target_arch = "x86_64")]
byte_map!(Affine);

/// The images of every low nibble and every high nibble, within one cache line.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(32))]
pub(super) struct Nibbles {
    pub(super) low: [u8; 16],
    pub(super) high: [u8; 16],
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
impl Nibbles {
    const fn new(images: Images) -> Self {
        let mut map = Self { low: [0; 16], high: [0; 16] };
        let mut nibble: usize = 1;
        while nibble < 16 {
            let lowest_bit = nibble.trailing_zeros() as usize;
            let rest = nibble & (nibble - 1);
            map.low[nibble] = map.low[rest] ^ images[lowest_bit];
            map.high[nibble] = map.high[rest] ^ images[4 + lowest_bit];
            nibble += 1;
        }
        map
    }
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
byte_map!(Nibbles);

/// The image of each single bit, repeated in every byte of a word.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Words(pub(super) [u64; 8]);

impl Words {
    const fn new(images: Images) -> Self {
        let mut words = [0; 8];
        let mut bit = 0;
        while bit < 8 {
            words[bit] = u64::from_ne_bytes([images[bit]; 8]);
            bit += 1;
        }
        Self(words)
    }
}

byte_map!(Words);
