//! How a secret turns a demand into a query that reveals nothing.

use std::ops::Range;

use zeroize::Zeroizing;

use super::design::QueryKind;
use super::{Demands, Dimensions, System, alphabet};
use crate::{Result, field};

/// Names a key and the one query made with it. It is random, and drawn apart from the secret.
pub(crate) type Ticket = [u8; 16];

/// What only a key's owner may know. It has no `Debug`, and is wiped when dropped.
#[derive(Default)]
pub(crate) struct Secret {
    /// The one-time pad p, or empty.
    pub(crate) pad: Zeroizing<Vec<u8>>,
    /// The user's place among its virtual users, or 0.
    pub(crate) position: Zeroizing<u32>,
}

impl Secret {
    /// The secret as a library of only these slots has it.
    pub(crate) fn for_slots(&self, slots: &Range<usize>) -> Self {
        let pad = self.pad.get(slots.clone()).unwrap_or_default();
        Self { pad: Zeroizing::new(pad.to_vec()), position: self.position.clone() }
    }
}

/// What a user sends to get one slot or one combination of slots.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Query {
    pub(crate) user: u32,
    pub(crate) ticket: Ticket,
    /// q = p + d, or empty.
    pub(crate) vector: Vec<u8>,
    /// The rotation of the alphabet that puts the demand at the secret position, or 0.
    pub(crate) shift: u32,
    pub(crate) form: QueryForm,
}

/// What all the queries of a tier have in common.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub(crate) struct QueryForm {
    /// `None` in a placement of format version 1, which has one tier and does not state it.
    pub(crate) tier: Option<u32>,
    /// Whether the vector holds only bits, and travels as such.
    pub(crate) bits: bool,
}

impl Query {
    pub(crate) fn tier(&self) -> usize {
        self.form.tier.unwrap_or(0) as usize
    }
}

/// What the parts of a placement need in a secret and a query. Two parts share one pad: they see
/// the same query, so it is still used once.
#[derive(Clone, Copy)]
pub(crate) struct Masking {
    system: System,
    pub(crate) form: QueryForm,
    vector: bool,
    shift: bool,
}

impl Masking {
    pub(crate) fn new(
        system: System,
        tier: Option<u32>,
        parts: impl Iterator<Item = Dimensions>,
    ) -> Self {
        // Version 1 has keys with pads of bytes under any demands, so its queries stay bytes.
        let form = QueryForm { tier, bits: tier.is_some() && system.demands != Demands::Any };
        let mut masking = Self { system, form, vector: false, shift: false };
        for part in parts {
            match part.scheme.design().query {
                QueryKind::Vector => masking.vector = true,
                QueryKind::Shift => masking.shift = true,
                QueryKind::Blank => {}
            }
        }
        masking
    }

    pub(crate) fn needs_keys(&self) -> bool {
        self.pad_len() > 0 || self.shift
    }

    pub(crate) fn vector_len(&self) -> usize {
        if self.vector { self.system.slots as usize } else { 0 }
    }

    pub(crate) fn pad_len(&self) -> usize {
        if self.system.private { self.vector_len() } else { 0 }
    }

    /// Positions and shifts are below this.
    fn modulus(&self) -> u32 {
        if self.shift { alphabet::size(&self.system) as u32 } else { 1 }
    }

    /// Draws a uniform secret from uniform bytes.
    pub(crate) fn draw(&self, fill: impl Fn(&mut [u8]) -> Result<()>) -> Result<Secret> {
        let mut secret =
            Secret { pad: Zeroizing::new(vec![0; self.pad_len()]), ..Secret::default() };
        self.draw_pad(&mut secret.pad, &fill)?;
        if self.shift {
            // Draws from the last, incomplete cycle would favour the low positions.
            let complete_cycles = u32::MAX - u32::MAX % self.modulus();
            let mut bytes = Zeroizing::new([0xFF; 4]);
            while u32::from_le_bytes(*bytes) >= complete_cycles {
                fill(&mut bytes[..])?;
            }
            *secret.position = u32::from_le_bytes(*bytes) % self.modulus();
        }
        Ok(secret)
    }

    /// A pad is uniform over the least group that holds the differences of all demands, shifted so
    /// that every query lies in that group. Where demands are bits, delivery then needs only XOR.
    fn draw_pad(&self, pad: &mut [u8], fill: impl Fn(&mut [u8]) -> Result<()>) -> Result<()> {
        let demands = self.system.demands;
        if pad.is_empty() {
            return Ok(());
        }
        let (free, fixed) = pad.split_at_mut(pad.len() - usize::from(demands == Demands::Files));
        self.draw_elements(free, fill)?;
        fixed.fill(free.iter().fold(1, |sum, element| sum ^ element));
        Ok(())
    }

    /// The secret of a key whose tier has grown to these slots. The new ones get fresh elements.
    ///
    /// Under [`Demands::Files`] a pad's elements have a fixed sum. If the old ones kept it among
    /// themselves, a query's sum over the old slots would show whether the demand is one of them.
    /// So the element of `anchor`, an old slot, makes up for the new ones.
    pub(crate) fn extend(
        &self,
        old: &Secret,
        anchor: Option<usize>,
        fill: impl Fn(&mut [u8]) -> Result<()>,
    ) -> Result<Secret> {
        let mut pad = Zeroizing::new(vec![0; self.pad_len()]);
        let (kept, fresh) = pad.split_at_mut(old.pad.len());
        kept.copy_from_slice(&old.pad);
        if !fresh.is_empty() {
            self.draw_elements(fresh, fill)?;
            if self.system.demands == Demands::Files {
                let anchor = anchor.expect("an update that adds slots has an anchor");
                kept[anchor] ^= fresh.iter().fold(0, |sum, element| sum ^ element);
            }
        }
        Ok(Secret { pad, position: old.position.clone() })
    }

    fn draw_elements(&self, pad: &mut [u8], fill: impl Fn(&mut [u8]) -> Result<()>) -> Result<()> {
        fill(pad)?;
        if self.system.demands != Demands::Any {
            for element in pad.iter_mut() {
                *element &= 1;
            }
        }
        Ok(())
    }

    /// `demand` is a non-zero vector over the slots.
    ///
    /// # Panics
    ///
    /// If it is outside the system's alphabet, where the pad would not hide it. Such demands are
    /// refused long before, so no input can cause that.
    pub(crate) fn query(&self, user: u32, ticket: Ticket, secret: &Secret, demand: &[u8]) -> Query {
        let weight: usize = demand.iter().map(|&element| usize::from(element)).sum();
        let hidden = match self.system.demands {
            Demands::Any => true,
            Demands::Binary => field::all_bits(demand),
            Demands::Files => weight == 1,
        };
        assert!(hidden, "a pad of bits cannot hide this demand");
        let pad = secret.pad.iter().chain(std::iter::repeat(&0));
        let vector = demand.iter().zip(pad).take(self.vector_len()).map(|(d, p)| d ^ p).collect();
        let index = if self.shift { alphabet::locate(&self.system, demand).0 as u32 } else { 0 };
        let shift = (index + self.modulus() - *secret.position) % self.modulus();
        Query { user, ticket, vector, shift, form: self.form }
    }

    pub(crate) fn fits_secret(&self, secret: &Secret) -> bool {
        secret.pad.len() == self.pad_len()
            && *secret.position < self.modulus()
            && (!self.form.bits || crate::field::all_bits(&secret.pad))
    }

    pub(crate) fn fits_query(&self, query: &Query) -> bool {
        (1..=self.system.users).contains(&query.user)
            && query.vector.len() == self.vector_len()
            && query.form == self.form
            && query.shift < self.modulus()
    }
}
