//! One stripe of a batch: its inputs from the cache, the keys and the broadcast, and its check.

use std::ops::Range;

use super::batch::{Batch, Member, disagrees};
use super::digests::DigestCheck;
use crate::backend::Stripe;
use crate::catalog::layout::Part;
use crate::engine::ordered::Turn;
use crate::engine::progress::Monitor;
use crate::format::body::Address;
use crate::format::broadcast::ShardFile;
use crate::format::coded_data::{CodedData, DataRecord};
use crate::format::keys::Key;
use crate::format::records::RecordReader;
use crate::scheme::Holder;
use crate::user::Cache;
use crate::{Error, Result};

/// The files that a batch is decoded from, within one shard.
pub(super) struct Inputs<'a> {
    part: &'a Part,
    batch: &'a Batch,
    members: &'a [Member<'a>],
    data: &'a CodedData,
    file: &'a ShardFile,
    digests: Option<&'a DigestCheck>,
}

impl<'a> Inputs<'a> {
    pub(super) fn new(
        cache: &'a Cache,
        batch: &'a Batch,
        members: &'a [Member],
        file: &'a ShardFile,
        digests: Option<&'a DigestCheck>,
    ) -> Result<Self> {
        let part = &batch.part;
        let section = &file.reader.body().sections()[batch.section];
        let fits = |member: &Member| section.records[member.record] == member.message_blocks as u64;
        if section.striping != part.striping || !members.iter().all(fits) {
            return Err(disagrees(file));
        }
        Ok(Self { part, batch, members, data: cache.data(), file, digests })
    }

    pub(super) fn stripes(&self) -> Range<u64> {
        self.file.reader.body().sections()[self.batch.section].stripes.clone()
    }

    /// The blocks that an open stripe keeps.
    pub(super) fn held_blocks(&self) -> u64 {
        self.read_ahead().iter().map(|member| member.message_blocks as u64).sum()
    }

    /// The members whose records are read as a stripe is opened, and kept until it is finished.
    fn read_ahead(&self) -> &'a [Member<'a>] {
        match self.part.size.holder() {
            Holder::Cache if self.file.reader.source().is_stream() => self.members,
            Holder::Cache => &[],
            // There is only one round, and the check needs its record.
            Holder::Key | Holder::Broadcast => &self.members[..1],
        }
    }

    fn messages(&self, member: &Member, stripe: u64) -> RecordReader<'a> {
        self.file.reader.record(Address {
            section: self.batch.section,
            stripe,
            record: member.record,
        })
    }

    fn of_key<'k>(&self, key: &'k Key, stripe: u64) -> RecordReader<'k> {
        key.reader.record(Address { section: self.part.place, stripe, record: 0 })
    }

    /// The record with the blocks that the user holds of each slot.
    fn held(&self, stripe: u64) -> DataRecord<'a> {
        match &self.members[0].key {
            Some(key) if self.part.size.holder() == Holder::Key => self.of_key(key, stripe).into(),
            _ => self.data.record(Address { section: self.part.section, stripe, record: 0 }),
        }
    }
}

pub(super) struct DecodingStripe<'a, 'w> {
    inputs: &'a Inputs<'a>,
    index: u64,
    /// The records that were read ahead.
    messages: Vec<Vec<u8>>,
    held: DataRecord<'a>,
    turn: Turn<'a, 'w>,
    monitor: &'a Monitor<'a>,
}

impl<'a, 'w> DecodingStripe<'a, 'w> {
    pub(super) fn open(
        inputs: &'a Inputs,
        index: u64,
        turn: Turn<'a, 'w>,
        monitor: &'a Monitor<'a>,
    ) -> Result<Self> {
        let read = |member: &Member| {
            let mut record = vec![0; member.message_blocks * inputs.part.striping.block_len(index)];
            inputs.messages(member, index).read(&mut record).map(|_| record)
        };
        let messages = inputs.read_ahead().iter().map(read).collect::<Result<_>>()?;
        Ok(Self { inputs, index, messages, held: inputs.held(index), turn, monitor })
    }
}

impl Stripe for DecodingStripe<'_, '_> {
    fn index(&self) -> u64 {
        self.index
    }

    fn block_len(&self) -> usize {
        self.inputs.part.striping.block_len(self.index)
    }

    fn load(&mut self, mut blocks: &mut [u8]) -> Result<()> {
        let inputs = self.inputs;
        let len = self.block_len();
        if inputs.part.size.holder() == Holder::Broadcast {
            return Ok(());
        }
        for (index, member) in inputs.members.iter().enumerate() {
            let [messages, key] = [member.message_blocks, inputs.part.size.key_blocks]
                .map(|count| blocks.split_off_mut(..count * len).expect("the program loads both"));
            match self.messages.get(index) {
                Some(read) => messages.copy_from_slice(read),
                None => _ = inputs.messages(member, self.index).read(messages)?,
            }
            if let Some(own) = &member.key {
                inputs.of_key(own, self.index).read(key)?;
            }
        }
        Ok(())
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.monitor.check()?;
        if self.inputs.part.size.holder() == Holder::Broadcast {
            let start = slots.start * (blocks.len() / slots.len());
            blocks.copy_from_slice(&self.messages[0][start..start + blocks.len()]);
            return Ok(());
        }
        if slots.start == 0 {
            self.held = self.inputs.held(self.index);
        }
        self.held.read(blocks)
    }

    fn finish(self: Box<Self>, output: &[u8]) -> Result<()> {
        let Inputs { part, members, file, digests, .. } = self.inputs;
        let index = self.index;
        let messages = self.messages.first();
        if let Some(digests) = digests
            && !digests.passes(part, index, members, messages.map_or(&[], |it| it), output)?
        {
            let reason = format!(
                "stripe {index} of {} fails its digest, though every checksum on the way was right; \
                 the broadcast is forged, or the server, a key or a back end is at fault",
                file.label()
            );
            return Err(Error::Verification { reason });
        }
        let span = part.span(index..index + 1);
        let kept = members.iter().map(|member| member.target.within(&span).len() as u64).sum();
        self.turn.write(&[output])?;
        self.monitor.finish_stripe(kept)
    }
}
