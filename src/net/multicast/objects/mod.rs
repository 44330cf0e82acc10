//! Fragments of a broadcast as FLUTE objects, and back.
//!
//! The `flute` crate hands over an object strictly in order, so a block that is beyond repair takes
//! the rest of its object with it. Each fragment is therefore an object of one RaptorQ block.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use flute::core::alc::{AlcPkt, parse_alc_pkt};
use flute::core::lct::Cenc;
use flute::core::{FECEncodingID, Oti, UDPEndpoint};
use flute::error::FluteError;
use flute::receiver::writer::{
    ObjectMetadata, ObjectWriter, ObjectWriterBuilder, ObjectWriterBuilderResult,
};
use flute::sender::{ObjectDesc, Sender, TransferConfig};
use flute::{receiver, sender};

use super::tag;
use crate::net::protocol::{Contents, FRAGMENT_BYTES, Session};

/// With every header, a packet fits an MTU of 1500.
const SYMBOL_BYTES: u16 = 1400;
const BLOCK_SYMBOLS: u16 = FRAGMENT_BYTES.div_ceil(SYMBOL_BYTES as u64) as u16;
/// A short fragment needs more than its percentage to be as safe, and so does a file table (FDT).
const SPARE_SYMBOLS: u8 = 4;
const TABLE_BYTES: u64 = 4 * SYMBOL_BYTES as u64;
/// How many fragments may be unfinished at once. More than one allows for reordering.
const OPEN_FRAGMENTS: usize = 3;

fn endpoint(session: &Session) -> UDPEndpoint {
    UDPEndpoint::new(None, session.group.ip().to_string(), session.group.port())
}

/// The packets of one fragment: its file table, its bytes, and its repair symbols.
/// The object and its table are both numbered `fragment + 1`.
pub fn packets(
    session: &Session,
    fragment: usize,
    bytes: Vec<u8>,
    repair_percent: u8,
) -> Result<Vec<Vec<u8>>, FluteError> {
    let repair =
        (bytes.len().div_ceil(SYMBOL_BYTES.into()) * usize::from(repair_percent)).div_ceil(100);
    let repair = repair as u16 + u16::from(SPARE_SYMBOLS);
    let oti =
        Oti { inband_fti: false, ..Oti::new_raptorq(SYMBOL_BYTES, BLOCK_SYMBOLS, repair, 1, 4)? };
    let name = url::Url::parse(&format!("veilcast:piece/{fragment}")).expect("the form is fixed");
    let transfer = TransferConfig { oti: Some(oti), ..TransferConfig::default() };
    let object =
        ObjectDesc::create_from_buffer(bytes, "application/octet-stream", &name, false, transfer)?;

    let config = sender::Config {
        fdt_start_id: fragment as u32 + 1,
        fdt_inband_sct: false,
        toi_initial_value: Some(fragment as u128 + 1),
        ..sender::Config::default()
    };
    let table_oti = Oti::new_reed_solomon_rs28(SYMBOL_BYTES, 4, SPARE_SYMBOLS)?;
    let mut sender = Sender::new(endpoint(session), session.tsi.into(), &table_oti, &config);
    let now = SystemTime::now();
    sender.add_object(0, object)?;
    sender.publish(now)?;
    Ok(std::iter::from_fn(|| sender.read(now)).map(|raw| tag::add(&raw, &session.key)).collect())
}

/// Puts a session's fragments together from packets whose tags are good.
///
/// Any edge of the broadcast can make such a tag. So each fragment has a receiver of its own, which
/// can spoil no other, and sizes come from the announcement and never from a packet.
pub struct Collector<'a> {
    session: &'a Session,
    contents: &'a Contents,
    /// Oldest first.
    open: VecDeque<(usize, receiver::Receiver, FragmentWriter)>,
}

impl<'a> Collector<'a> {
    pub fn new(session: &'a Session, contents: &'a Contents) -> Self {
        Self { session, contents, open: VecDeque::new() }
    }

    /// Returns a `wanted` fragment when its last packet comes. The caller must check its hash.
    pub fn push(
        &mut self,
        packet: &[u8],
        wanted: impl Fn(usize) -> bool,
    ) -> Option<(usize, Vec<u8>)> {
        catch_unwind(AssertUnwindSafe(|| self.try_push(packet, wanted))).unwrap_or_else(|_| {
            self.open.clear();
            None
        })
    }

    fn try_push(
        &mut self,
        packet: &[u8],
        wanted: impl Fn(usize) -> bool,
    ) -> Option<(usize, Vec<u8>)> {
        let mut packet = parse_alc_pkt(packet).ok()?;
        // An object's last packet may overtake others, so it must not end the wait for them.
        packet.lct.close_object = false;
        let fragment = self.fragment_of(&packet).filter(|&fragment| wanted(fragment))?;
        let index = self.open.iter().position(|(open, ..)| *open == fragment);
        let index = index.unwrap_or_else(|| self.begin(fragment));
        let (_, receiver, writer) = &mut self.open[index];
        receiver.push(&packet, SystemTime::now()).ok()?;
        let whole = writer.bytes.borrow().len() == writer.len;
        let bytes = whole.then(|| writer.bytes.take())?;
        self.open.remove(index);
        Some((fragment, bytes))
    }

    /// `None` for any packet of a kind that the origin does not send.
    fn fragment_of(&self, packet: &AlcPkt) -> Option<usize> {
        let number = match (&packet.fdt_info, &packet.oti) {
            (Some(table), Some(oti))
                if oti.fec_encoding_id == FECEncodingID::ReedSolomonGF28
                    && oti.encoding_symbol_length == SYMBOL_BYTES
                    && packet.transfer_length? <= TABLE_BYTES =>
            {
                table.fdt_instance_id.into()
            }
            (None, None) => packet.lct.toi,
            _ => return None,
        };
        let fragment = usize::try_from(number.checked_sub(1)?).ok()?;
        let ours = packet.lct.tsi == u64::from(self.session.tsi) && is_plain(packet.cenc);
        (ours && fragment < self.contents.fragments.len()).then_some(fragment)
    }

    fn begin(&mut self, fragment: usize) -> usize {
        if self.open.len() == OPEN_FRAGMENTS {
            self.open.pop_front();
        }
        let len = self.contents.fragment_len(fragment);
        let writer = FragmentWriter { toi: fragment as u128 + 1, len, bytes: Rc::default() };
        // The hosts' clocks need not agree.
        let config = receiver::Config { enable_fdt_expiration_check: false, ..Default::default() };
        let (endpoint, tsi) = (endpoint(self.session), self.session.tsi.into());
        let receiver =
            receiver::Receiver::new(&endpoint, tsi, Rc::new(writer.clone()), Some(config));
        self.open.push_back((fragment, receiver, writer));
        self.open.len() - 1
    }
}

/// What is compressed could grow to any size.
fn is_plain(encoding: Option<Cenc>) -> bool {
    matches!(encoding, None | Some(Cenc::Null))
}

/// Takes the one object that is expected, in memory, whatever the sender calls it.
#[derive(Clone)]
struct FragmentWriter {
    toi: u128,
    len: usize,
    bytes: Rc<RefCell<Vec<u8>>>,
}

impl ObjectWriterBuilder for FragmentWriter {
    fn new_object_writer(
        &self,
        _: &UDPEndpoint,
        _tsi: &u64,
        toi: &u128,
        meta: &ObjectMetadata,
        _: SystemTime,
    ) -> ObjectWriterBuilderResult {
        let coded_as_expected = meta.oti.as_ref().is_some_and(|oti| {
            oti.fec_encoding_id == FECEncodingID::RaptorQ
                && oti.encoding_symbol_length == SYMBOL_BYTES
        });
        let plain = is_plain(meta.cenc);
        if *toi == self.toi && meta.transfer_length == Some(self.len) && plain && coded_as_expected
        {
            return ObjectWriterBuilderResult::StoreObject(Box::new(self.clone()));
        }
        ObjectWriterBuilderResult::Abort
    }

    fn update_cache_control(
        &self,
        _: &UDPEndpoint,
        _tsi: &u64,
        _toi: &u128,
        _: &ObjectMetadata,
        _: SystemTime,
    ) {
    }

    fn fdt_received(
        &self,
        _: &UDPEndpoint,
        _tsi: &u64,
        _xml: &str,
        _expires: SystemTime,
        _: &ObjectMetadata,
        _: Duration,
        _now: SystemTime,
        _: Option<SystemTime>,
    ) {
    }
}

impl ObjectWriter for FragmentWriter {
    fn open(&self, _: SystemTime) -> Result<(), FluteError> {
        self.bytes.borrow_mut().clear();
        Ok(())
    }

    fn write(&self, _block: u32, bytes: &[u8], _: SystemTime) -> Result<(), FluteError> {
        let mut all = self.bytes.borrow_mut();
        if all.len() + bytes.len() > self.len {
            return Err(FluteError::new("the object is longer than its fragment"));
        }
        all.extend_from_slice(bytes);
        Ok(())
    }

    fn complete(&self, _: SystemTime) {}

    fn error(&self, _: SystemTime) {}

    fn interrupted(&self, _: SystemTime) {}

    fn enable_md5_check(&self) -> bool {
        false
    }
}

#[cfg(test)]
mod tests;
