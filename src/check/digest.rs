//! A digest that is secret and linear over GF(2^8).
//!
//! Being linear, it checks a combination of slots as it checks one slot, and an error fails it or
//! passes it whatever was asked for. Being secret, it cannot be forged: each level multiplies its
//! input by a random matrix of eight rows, which takes a non-zero error to zero once in 2^64 tries.

use zeroize::Zeroizing;

use crate::{Kernel, Result, limits};

pub(crate) const DIGEST_BYTES: usize = 8;

pub(crate) type Seed = Zeroizing<[u8; 32]>;

const ROWS: usize = DIGEST_BYTES;
/// Each level cuts its input into blocks of this length, and leaves [`ROWS`] of them. The first is
/// an odd number of cache lines, which keeps its blocks out of each other's cache sets.
const WIDTHS: [usize; 5] = [1984, 256, 32, 4, 1];

pub(crate) struct DigestKey {
    kernel: Kernel,
    /// For each level, enough coefficients for its longest input.
    coefficients: [Zeroizing<Vec<u8>>; WIDTHS.len()],
}

impl DigestKey {
    pub(crate) fn new(seed: &Seed, kernel: Kernel) -> Self {
        let mut stream = blake3::Hasher::new_keyed(seed).finalize_xof();
        let mut longest = limits::STRIPE_BYTES.most as usize;
        let coefficients = WIDTHS.map(|width| {
            let mut level = Zeroizing::new(vec![0; ROWS * longest.div_ceil(width)]);
            stream.fill(&mut level);
            longest = ROWS * width;
            level
        });
        Self { kernel, coefficients }
    }

    /// Cuts a stripe of one slot into equal shares, as many as `digests` has room for.
    pub(crate) fn digest(&self, stripe: &[u8], digests: &mut [u8]) -> Result<()> {
        let shares = stripe.chunks(stripe.len() / (digests.len() / DIGEST_BYTES));
        for (share, digest) in shares.zip(digests.chunks_mut(DIGEST_BYTES)) {
            let mut reduced: Option<Vec<u8>> = None;
            for (&width, coefficients) in WIDTHS.iter().zip(&self.coefficients) {
                let input = reduced.as_deref().unwrap_or(share);
                if input.len() > ROWS * width || width == 1 {
                    reduced = Some(self.reduce(input, width, coefficients)?);
                }
            }
            digest.copy_from_slice(&reduced.unwrap_or_default());
        }
        Ok(())
    }

    fn reduce(&self, input: &[u8], width: usize, coefficients: &[u8]) -> Result<Vec<u8>> {
        let whole = input.chunks_exact(width);
        let mut last = whole.remainder().to_vec();
        last.resize(last.len().next_multiple_of(width), 0);
        let blocks: Vec<&[u8]> = whole.chain(last.chunks(width)).collect();
        let mut output = vec![0; ROWS * width];
        let mut rows: Vec<&mut [u8]> = output.chunks_mut(width).collect();
        self.kernel.multiply(&coefficients[..ROWS * blocks.len()], &blocks, &mut rows)?;
        Ok(output)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::field::add_scaled;
    use crate::testing::Random;

    const LENS: [usize; 9] = [1, 8, 9, 33, 257, 2049, 15_872, 15_873, 112_896];

    fn digest(seed: u8, kernel: Kernel, bytes: &[u8]) -> [u8; DIGEST_BYTES] {
        let mut digest = [0; DIGEST_BYTES];
        DigestKey::new(&Seed::new([seed; 32]), kernel).digest(bytes, &mut digest).unwrap();
        digest
    }

    #[test]
    fn it_is_linear_and_the_same_on_every_kernel() {
        let mut random = Random::new(1);
        for len in LENS {
            let mut a = random.bytes(len);
            let b = random.bytes(len);
            let mut combined = digest(1, Kernel::best(), &a);
            add_scaled(&mut combined, 0x53, &digest(1, Kernel::best(), &b));
            add_scaled(&mut a, 0x53, &b);
            assert!(Kernel::available().into_iter().all(|k| digest(1, k, &a) == combined), "{len}");
        }
    }

    #[test]
    fn it_depends_on_the_seed_and_on_bytes_at_every_place() {
        let mut random = Random::new(2);
        for len in LENS.into_iter().chain([limits::STRIPE_BYTES.most as usize]) {
            for at in [0, len - 1, random.below(len)] {
                let mut error = vec![0; len];
                error[at] = 1;
                let [one, other] = [1, 2].map(|seed| digest(seed, Kernel::best(), &error));
                assert!(one != [0; DIGEST_BYTES] && one != other, "byte {at} of {len}");
            }
        }
    }
}
