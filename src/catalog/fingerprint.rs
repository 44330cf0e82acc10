//! A checksum that is linear over GF(2^8), so that a combination of slots has the same combination
//! of their fingerprints. It catches faults. Being public and linear, it does not stop a forger.
//!
//! A slot's bytes, first byte highest, are the coefficients of a polynomial. Its fingerprint is the
//! remainder modulo P = x^32 + x^22 + x^2 + x + 1, which is primitive over GF(2). As P has only 0
//! and 1 for coefficients, dividing takes nothing but XOR; each bit plane gets a CRC-32 of its own.

use crate::field;

const DEGREE: usize = 32;
/// How far below x^32 the other terms of P are.
const LAGS: [usize; 4] = [10, 30, 31, 32];
/// P without its leading term, with a bit for each coefficient.
const LOW_TERMS: u32 = 1 << 22 | 0b111;

/// The remainder's coefficients, highest first.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug, serde::Serialize, serde::Deserialize)]
#[serde(transparent)]
pub(crate) struct Fingerprint(#[serde(with = "hex")] pub(crate) [u8; DEGREE]);

impl Fingerprint {
    /// Appends bytes to those that `self` stands for, and uses them up as scratch space.
    pub(crate) fn absorb(&mut self, bytes: &mut [u8]) {
        *self = self.followed_by_zeros(bytes.len() as u64);
        // P(x)^w = P(x^w) for a power of two w, so dividing by that first keeps the remainder, and
        // moves w bytes at a time.
        let rest = [256, 16, 1].into_iter().fold(bytes, divide);
        field::add(&mut self.0[DEGREE - rest.len()..], rest);
    }

    pub(crate) fn followed_by_zeros(&self, count: u64) -> Self {
        let factor = power_of_x(count);
        let mut product = [0; 2 * DEGREE];
        for shift in (0..DEGREE).filter(|shift| factor >> shift & 1 == 1) {
            field::add(&mut product[DEGREE - shift..], &self.0);
        }
        let mut remainder = Self::default();
        remainder.0.copy_from_slice(divide(&mut product, 1));
        remainder
    }

    pub(crate) fn add_scaled(&mut self, factor: u8, other: &Self) {
        field::add_scaled(&mut self.0, factor, &other.0);
    }
}

/// Long division by P(x^width), in place. Returns the remainder.
fn divide(bytes: &mut [u8], width: usize) -> &mut [u8] {
    let quotient_len = bytes.len().saturating_sub(DEGREE * width);
    // No digit of the quotient affects another that is closer than the shortest lag.
    let run = LAGS[0] * width;
    for start in (run..bytes.len()).step_by(run) {
        let (done, rest) = bytes.split_at_mut(start);
        let len = run.min(rest.len());
        // The quotient's digits that reach this run from one lag away, and where in it they start.
        let reaching = LAGS.map(|lag| {
            let within = |at: usize| at.saturating_sub(lag * width).min(quotient_len);
            (
                &done[within(start)..within(start + len)],
                (lag * width).saturating_sub(start).min(len),
            )
        });
        if reaching.iter().all(|(digits, _)| digits.len() == len) {
            // Away from the ends, one pass does all four.
            let [a, b, c, d] = reaching.map(|(digits, _)| &digits[..len]);
            for (i, byte) in rest[..len].iter_mut().enumerate() {
                *byte ^= a[i] ^ b[i] ^ c[i] ^ d[i];
            }
        } else {
            for (digits, at) in reaching {
                field::add(&mut rest[at..], digits);
            }
        }
    }
    &mut bytes[quotient_len..]
}

/// x^exponent modulo P, with a bit for each coefficient.
fn power_of_x(exponent: u64) -> u32 {
    let times_x = |a: u32| (a << 1) ^ ((a >> 31) * LOW_TERMS);
    let square = |a: u32| (0..32).rev().fold(0, |sum, bit| times_x(sum) ^ ((a >> bit & 1) * a));
    (0..u64::BITS - exponent.leading_zeros()).rev().fold(1, |power, bit| {
        if exponent >> bit & 1 == 1 { times_x(square(power)) } else { square(power) }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Random;

    fn of(bytes: &[u8]) -> Fingerprint {
        let mut fingerprint = Fingerprint::default();
        fingerprint.absorb(&mut bytes.to_vec());
        fingerprint
    }

    /// The definition, as a shift register.
    fn one_byte_at_a_time(bytes: &[u8]) -> [u8; 32] {
        let mut state = [0; 32];
        for &byte in bytes {
            let top = std::mem::replace(&mut state[0], byte);
            state.rotate_left(1);
            for power in &[22, 2, 1, 0] {
                state[31 - power] ^= top;
            }
        }
        state
    }

    #[test]
    fn any_split_equals_the_definition() {
        let mut random = Random::new(5);
        for len in [0, 1, 31, 32, 33, 511, 512, 513, 8191, 8192, 8193, 10_752, 10_753, 50_000] {
            let mut bytes = random.bytes(len);
            let expected = one_byte_at_a_time(&bytes);
            assert_eq!(of(&bytes).0, expected, "{len} bytes");
            let (head, tail) = bytes.split_at_mut(random.below(len + 1));
            let mut split = of(head);
            split.absorb(tail);
            assert_eq!(split.0, expected, "{len} bytes in two");
        }
    }

    #[test]
    fn it_is_linear() {
        let mut random = Random::new(6);
        let mut a = random.bytes(20_000);
        let b = random.bytes(9_000);
        let mut combined = of(&a);
        combined.add_scaled(0x53, &of(&b).followed_by_zeros(11_000));
        field::add_scaled(&mut a, 0x53, &b);
        assert_eq!(combined, of(&a));
    }

    #[test]
    fn the_polynomial_is_primitive() {
        let order = u64::from(u32::MAX);
        assert_eq!(power_of_x(order), 1);
        assert!([3, 5, 17, 257, 65_537].iter().all(|prime| power_of_x(order / prime) != 1));
    }
}
