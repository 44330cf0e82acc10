//! Recovers a demand from a broadcast, a cache and its keys, and verifies it.
//!
//! Every stripe of each slot that was asked for is decoded and checked, wherever the wanted file
//! lies in it. Whether decoding fails then tells a forging server nothing of the demand.

mod batch;
mod digests;
mod pinned;
mod slots;
mod split;
mod stripe;

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;

use self::batch::Batch;
use self::digests::DigestCheck;
use self::slots::{ROLE, SlotWriter};
use self::split::Splitter;
use self::stripe::{DecodingStripe, Inputs};
use super::demand::Goal;
use super::{Broadcast, Cache};
use crate::engine::job::PartJob;
use crate::engine::ordered::Ordered;
use crate::engine::progress::{Monitor, Phase};
use crate::engine::{Engine, Work};
use crate::format::broadcast::ShardFile;
use crate::format::ledger::{Issued, ResolvedDemand};
use crate::storage::OutputFolder;
use crate::user::cache::answer::Answer;
use crate::{Appender, CatalogFile, Demand, Error, OutputFile, Result, WriteAt};

/// What [`Engine::decode`] did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Decoded {
    /// What the request had asked for.
    pub demand: Demand,
    /// The size of what was written.
    pub bytes: u64,
    /// Whether the cache could note that the request is answered. If not, as on a read-only disk,
    /// the request stays pending, and asking again repeats it.
    pub recorded: bool,
    /// Whether each stripe was verified before it was written, as it is for a cache that has read
    /// a feed. Otherwise the bytes were verified at the end.
    pub verified_by_stripe: bool,
    /// What the back end did.
    pub work: Work,
}

impl Engine {
    /// Writes what the cache's user asked for, stripe by stripe, and verifies it.
    ///
    /// A cache that has read a [`Feed`](crate::Feed) verifies each stripe before it is written, so
    /// even after an error all that was written is right. Any other cache can verify only at the
    /// end, so after an error discard what was written.
    ///
    /// Of a file that lies in several slots, the first is written as it arrives, and the others
    /// wait in a temporary file. A broadcast decodes again until new keys free its key.
    pub fn decode(
        &self,
        cache: &Cache,
        broadcast: Broadcast,
        mut output: impl Write + Send,
    ) -> Result<Decoded> {
        let mut decoding = Decoding::new(self, cache, broadcast)?;
        decoding.write_one(&mut output, None)?;
        Ok(decoding.record())
    }

    /// Decodes into a file, which is committed once it is verified. Only then does the request
    /// count as decoded, so no fault can cost both the file and its key.
    pub fn decode_to_file(
        &self,
        cache: &Cache,
        broadcast: Broadcast,
        mut output: OutputFile,
    ) -> Result<Decoded> {
        let mut decoding = Decoding::new(self, cache, broadcast)?;
        if output.is_seekable() {
            decoding.write_one(&mut Appender::new(&output, 0), Some(&output))?;
        } else {
            decoding.write_one(&mut output, None)?;
        }
        output.commit()?;
        Ok(decoding.record())
    }

    /// Decodes a bundle into a folder, which is committed once all its files are verified. They are
    /// named as they are within the bundle.
    pub fn decode_to_folder(
        &self,
        cache: &Cache,
        broadcast: Broadcast,
        output: OutputFolder,
    ) -> Result<Decoded> {
        let mut decoding = Decoding::new(self, cache, broadcast)?;
        let ResolvedDemand::Bundle(bundle) = decoding.wanted else {
            return Err(Error::invalid("the request is not for a bundle, so it gives no folder"));
        };
        let bundle = &cache.catalog().grouping().bundles[bundle as usize];
        let open = |file: &CatalogFile| pinned::create_in(&output, bundle, file);
        let bytes = decoding.write_files(decoding.goal.files.clone().unwrap_or_default(), open)?;
        output.commit()?;
        Ok(Decoded { bytes, ..decoding.record() })
    }

    /// Decodes the wanted file or bundle, and with it every other file that lies in the same slots.
    /// Of the pinned files, it gives only those that are wanted.
    ///
    /// `open` is called as each file begins. Its writer is flushed and dropped when the file is
    /// complete. The bytes are verified as those of [`decode`](Self::decode) are. A request for a
    /// combination is refused, since what it decodes to holds no file.
    pub fn decode_all_files<W: Write + Send>(
        &self,
        cache: &Cache,
        broadcast: Broadcast,
        open: impl FnMut(&CatalogFile) -> io::Result<W> + Send,
    ) -> Result<Decoded> {
        self.decode_all_files_with(cache, broadcast, None, open)
    }

    /// `scratch` is an empty file, in place of a temporary one, for the slots that wait their turn.
    pub(crate) fn decode_all_files_with<W: Write + Send>(
        &self,
        cache: &Cache,
        broadcast: Broadcast,
        scratch: Option<File>,
        open: impl FnMut(&CatalogFile) -> io::Result<W> + Send,
    ) -> Result<Decoded> {
        let mut decoding = Decoding { scratch, ..Decoding::new(self, cache, broadcast)? };
        let bytes = decoding.write_files(0..cache.catalog().files().len(), open)?;
        Ok(Decoded { bytes, ..decoding.record() })
    }
}

struct Decoding<'a> {
    engine: &'a Engine,
    cache: &'a Cache,
    broadcast: Broadcast,
    issued: Issued,
    wanted: ResolvedDemand,
    goal: Goal,
    batches: Vec<Batch>,
    digests: Option<DigestCheck>,
    scratch: Option<File>,
    work: Work,
}

impl<'a> Decoding<'a> {
    fn new(engine: &'a Engine, cache: &'a Cache, mut broadcast: Broadcast) -> Result<Self> {
        let Answer { issued, wanted } = cache.answer_in(&broadcast)?;
        let asked = Goal::new(cache.catalog(), &issued.resolved)?;
        let goal = asked.narrowed_to(Goal::new(cache.catalog(), &wanted)?);
        let digests = cache.digests()?.map(|file| DigestCheck::new(file, engine.core.cpu.kernel));
        let layout = &cache.catalog().tiers()[goal.tier];
        let batches = batch::plan(cache, layout, &broadcast, &issued.tickets)?;
        if !batches.is_sorted_by(|a, b| a.section < b.section) {
            // Some section is read twice, which a stream does not allow.
            let spooled =
                |file: ShardFile| Ok(ShardFile { reader: file.reader.spooled()?, ..file });
            broadcast.shards = broadcast.shards.into_iter().map(spooled).collect::<Result<_>>()?;
        }
        Ok(Self {
            engine,
            cache,
            broadcast,
            issued,
            wanted,
            goal,
            batches,
            digests,
            scratch: None,
            work: engine.no_work(),
        })
    }

    fn is_pinned(&self) -> bool {
        self.cache.catalog().tiers()[self.goal.tier].is_pinned()
    }

    /// Writes a file or a combination. `anywhere` is the same output, if it takes positioned writes.
    fn write_one(
        &mut self,
        output: &mut (dyn Write + Send),
        anywhere: Option<&dyn WriteAt>,
    ) -> Result<()> {
        match &self.goal.files {
            _ if self.goal.is_bundle => Err(Error::invalid(
                "the request is for a bundle, which is a folder and not one file",
            )),
            Some(files) if self.is_pinned() => {
                pinned::write(self.cache, &self.cache.catalog().files()[files.start], output)?;
                self.expect_end()
            }
            _ if anywhere.is_some() => self.write(output, anywhere),
            _ => self.write_to_stream(output),
        }
    }

    /// Writes the pinned files that are wanted, and those of `among` that lie in the decoded slots.
    /// Returns their bytes.
    fn write_files<W: Write + Send>(
        &mut self,
        among: Range<usize>,
        mut open: impl FnMut(&CatalogFile) -> io::Result<W> + Send,
    ) -> Result<u64> {
        let catalog = self.cache.catalog();
        let slots = self.goal.widen_to_slots(catalog)?;
        let mut bytes = 0;
        let wanted = &catalog.files()[self.goal.files.clone().unwrap_or_default()];
        for file in wanted.iter().filter(|file| catalog.tier_of(file).is_pinned()) {
            let mut output = open(file).map_err(|cause| Error::io("write", ROLE, cause))?;
            pinned::write(self.cache, file, &mut output)?;
            bytes += file.size;
        }
        if self.is_pinned() {
            return self.expect_end().map(|()| bytes);
        }
        let mut splitter = Splitter::new(catalog, &slots, among, open);
        self.write_to_stream(&mut splitter)?;
        Ok(bytes + splitter.bytes())
    }

    /// A stream is read to its end, whatever was needed of it.
    fn expect_end(&self) -> Result<()> {
        for file in &self.broadcast.shards {
            file.reader.expect_end()?;
        }
        Ok(())
    }

    /// The slots are decoded side by side, but a stream takes them in turn.
    fn write_to_stream(&mut self, output: &mut (dyn Write + Send)) -> Result<()> {
        let failed = |cause| Error::io("write", ROLE, cause);
        let [first, _, ..] = &self.goal.targets[..] else {
            return self.write(output, None).and_then(|()| output.flush().map_err(failed));
        };
        let waiting_from = first.bytes.end - first.bytes.start;
        let mut waiting = (self.scratch.take().map_or_else(tempfile::tempfile, Ok))
            .map_err(|cause| Error::io("make a temporary file for", ROLE, cause))?;
        self.write(output, Some(&waiting))?;
        io::Seek::seek(&mut waiting, io::SeekFrom::Start(waiting_from))
            .and_then(|_| io::copy(&mut io::BufReader::with_capacity(256 << 10, waiting), output))
            .and_then(|_| output.flush())
            .map_err(failed)
    }

    /// Writes the first slot's bytes to `first`, and the others' at their offsets in `others`.
    fn write(
        &mut self,
        first: &mut (dyn Write + Send),
        others: Option<&dyn WriteAt>,
    ) -> Result<()> {
        let Self { engine, cache, broadcast, goal, digests, .. } = &*self;
        let monitor = Monitor::start(engine, Phase::Decode, goal.bytes())?;
        let mut writer = SlotWriter::new(cache.catalog(), goal, digests.is_some(), first, others);
        let mut work = self.work.clone();
        for batch in &self.batches {
            let (program, members) = batch.program(cache, broadcast, goal, &self.issued.tickets)?;
            let part = &batch.part;
            for file in &broadcast.shards {
                let inputs = Inputs::new(cache, batch, &members, file, digests.as_ref())?;
                let stripes = inputs.stripes();
                let mut next = stripes.clone();
                let mut sink = |slices: &[&[u8]]| {
                    let stripe = next.next().expect("each stripe is written once");
                    writer.write(&batch.targets, part.span(stripe..stripe + 1), slices[0])
                };
                let ordered = Ordered::new(&mut sink, stripes.start, self.engine.core.cpu.ram);
                let open =
                    |index| DecodingStripe::open(&inputs, index, ordered.turn(index), &monitor);
                let job =
                    PartJob::new(part, stripes, &monitor, &open).holding(inputs.held_blocks());
                job.run(engine, &program, &mut work)?;
            }
        }
        self.expect_end()?;
        if !writer.is_as_described() {
            let reason = format!(
                "what {} decodes to is not what the catalog describes, though every checksum on the \
                 way was right; the server's library, the cache or a back end is at fault",
                broadcast.label()
            );
            return Err(Error::Verification { reason });
        }
        self.work = work;
        Ok(())
    }

    /// Notes in the cache that the request is answered.
    fn record(self) -> Decoded {
        let Self { cache, issued, .. } = self;
        Decoded {
            demand: Demand::of(cache.catalog(), &self.wanted),
            bytes: self.goal.bytes(),
            recorded: issued.decoded || cache.mark_decoded(&issued.tickets[0]).is_ok(),
            verified_by_stripe: self.digests.is_some(),
            work: self.work,
        }
    }
}
