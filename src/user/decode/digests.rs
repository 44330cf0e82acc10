//! Checks a decoded stripe against the digests that the cache made from a feed.
//!
//! Under a pad, a forged message leaves the same error in the decoded slot whatever the demand, so
//! checking that slot is enough. Under `uncoded` and `virtual-users`, the demand decides which
//! messages are used. There every message is checked too, used or not.

use super::batch::Member;
use crate::backend::memory::MemoryJob;
use crate::backend::reference::Reference;
use crate::catalog::layout::Part;
use crate::check::digest::{DIGEST_BYTES, DigestKey};
use crate::format::body::Address;
use crate::format::digests::{self, DigestFile};
use crate::format::records::BodyReader;
use crate::program::Builder;
use crate::scheme::{self, Holder};
use crate::{Kernel, Result, field};

pub(super) struct DigestCheck {
    key: DigestKey,
    reader: BodyReader,
}

impl DigestCheck {
    pub(super) fn new(file: DigestFile, kernel: Kernel) -> Self {
        Self { key: DigestKey::new(&file.seed, kernel), reader: file.reader }
    }

    /// `output` has each member's decoded stripe. `messages` is the first member's record, where
    /// the demand decides which of it is used.
    pub(super) fn passes(
        &self,
        part: &Part,
        stripe: u64,
        members: &[Member],
        messages: &[u8],
        output: &[u8],
    ) -> Result<bool> {
        // Those of all the slots are read, so that damage to any fails every demand.
        let slot_len = digests::per_stripe(part) * DIGEST_BYTES;
        let mut library = vec![0; part.size.slots() * slot_len];
        self.reader
            .record(Address { section: part.section, stripe, record: 0 })
            .read(&mut library)?;

        let mut passes = match part.size.holder() {
            Holder::Cache => true,
            Holder::Broadcast => self.matches(messages, &library)?,
            Holder::Key => self.matches(messages, &delivered(part, &members[0], &library)?)?,
        };
        for (member, stripe) in members.iter().zip(output.chunks(output.len() / members.len())) {
            let mut expected = vec![0; slot_len];
            for &(slot, weight) in &member.target.weights {
                field::add_scaled(
                    &mut expected,
                    weight,
                    &library[(slot - part.first_slot) as usize * slot_len..][..slot_len],
                );
            }
            passes &= self.matches(stripe, &expected)?;
        }
        Ok(passes)
    }

    /// Whether equal shares of `bytes` have these digests.
    fn matches(&self, bytes: &[u8], expected: &[u8]) -> Result<bool> {
        let mut found = vec![0; expected.len()];
        if !found.is_empty() {
            self.key.digest(bytes, &mut found)?;
        }
        // How much of a digest is right must not show in the time that this takes.
        Ok(found.iter().zip(expected).fold(0, |wrong, (a, b)| wrong | (a ^ b)) == 0)
    }
}

/// The digests of a round's messages. Digests are linear, so they are the messages of a library
/// whose blocks are the digests of the real blocks.
fn delivered(part: &Part, member: &Member, library: &[u8]) -> Result<Vec<u8>> {
    let mut builder = Builder::new(part.size.slots(), part.size.subfiles, 0);
    let first = builder.allocate(member.message_blocks);
    scheme::code(&part.size).deliver(&mut builder, first, &member.round);
    let program = builder.finish(first, member.message_blocks);
    let blocks: Vec<&[u8]> = library.chunks(DIGEST_BYTES).collect();
    let job = MemoryJob::new(&program, &[], &blocks, DIGEST_BYTES, DIGEST_BYTES);
    Ok(job.run(&Reference)?.output.concat())
}
