//! An edge's end: one socket, whose symbols go to the sessions that the edge was told of.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use prometheus_client::metrics::counter::Counter;
use socket2::{Domain, Socket, Type};

use super::code::{self, Symbols, most_symbols, source_symbols};
use super::config::{Multicast, index_of};
use super::needs::Quality;
use super::{packet, tag};
use crate::net::error::{Error, Result};

use crate::net::protocol::{Burst, Length, Session};
use crate::net::system::locked;

/// The system may allow less; on Linux, see `net.core.rmem_max`.
const SOCKET_BYTES: usize = 8 << 20;
const PACKET_BYTES: usize = 1500;
/// An empty socket is left to fill for this long, since a wake-up costs more than a packet does.
const GATHER: Duration = Duration::from_micros(500);
/// The symbols that one session holds, which come to 64 MiB. Only its first fragment takes more.
const HELD_SYMBOLS: usize = 48_000;
/// A fragment takes this many more than it was cut into, which makes failing to decode unheard of.
const EXTRA_SYMBOLS: u32 = 16;
/// How long packets may lag behind the origin's word that it has sent them.
const LAG: Duration = Duration::from_millis(15);
const LONGEST_LAG: Duration = Duration::from_secs(2);

struct Shared {
    socket: UdpSocket,
    receptions: Mutex<Vec<Weak<Reception>>>,
    /// How often the socket was found empty.
    emptied: Counter,
    ignored: Counter,
}

pub struct Receiver {
    pub group: SocketAddr,
    pub quality: Quality,
    shared: Arc<Shared>,
}

impl Receiver {
    pub fn join(config: &Multicast) -> Result<Self> {
        config.check()?;
        let Multicast { group, interface, .. } = *config;
        let socket = open_socket(group, interface);
        let socket = socket.map_err(Error::cannot(format!("join {group} on {interface}")))?;
        let shared = Arc::new(Shared {
            socket,
            receptions: Default::default(),
            emptied: Default::default(),
            ignored: Default::default(),
        });
        let weak = Arc::downgrade(&shared);
        let thread = thread::Builder::new().name("veilcast-listen".to_owned());
        thread.spawn(move || route_packets(&weak)).map_err(|cause| Error::Threads { cause })?;
        Ok(Self { group, quality: Quality::default(), shared })
    }

    /// Packets that were malformed, forged, or of a transfer for other edges.
    pub fn ignored(&self) -> Counter {
        self.shared.ignored.clone()
    }

    /// From now on, the session's symbols are kept.
    pub fn subscribe(&self, reception: Reception) -> Arc<Reception> {
        let reception = Arc::new(reception);
        let mut all = locked(&self.shared.receptions);
        all.retain(|old| old.strong_count() > 0);
        all.push(Arc::downgrade(&reception));
        reception
    }

    /// Waits until all that will come of a burst has come. The edge heard of it at `told`.
    pub async fn settle(&self, reception: &Reception, burst: &Burst, told: Instant) {
        let mut emptied = None;
        while !reception.has_seen_the_end(burst) && told.elapsed() < LONGEST_LAG {
            if told.elapsed() > LAG {
                let now = self.shared.emptied.get();
                let socket = &self.shared.socket;
                if now > *emptied.get_or_insert(now) || rustix::io::ioctl_fionread(socket) == Ok(0)
                {
                    return;
                }
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

fn open_socket(group: SocketAddr, interface: IpAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    let _ = socket.set_recv_buffer_size(SOCKET_BYTES);
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    match (group.ip(), interface) {
        (IpAddr::V4(address), IpAddr::V4(own)) => {
            socket.bind(&group.into())?;
            socket.join_multicast_v4(&address, &own)?;
        }
        (IpAddr::V6(address), IpAddr::V6(own)) => {
            let index = index_of(own)?;
            socket.bind(&SocketAddrV6::new(address, group.port(), 0, index).into())?;
            socket.join_multicast_v6(&address, index)?;
        }
        _ => return Err(io::ErrorKind::InvalidInput.into()),
    }
    Ok(socket.into())
}

/// Runs until the receiver is dropped.
fn route_packets(shared: &Weak<Shared>) {
    let mut buffer = [0; PACKET_BYTES];
    let mut flowing = false;
    while let Some(shared) = shared.upgrade() {
        let received = shared.socket.recv(&mut buffer);
        if flowing != received.is_ok() {
            flowing = received.is_ok();
            let _ = shared.socket.set_nonblocking(flowing);
        }
        let Ok(len) = received else {
            shared.emptied.inc();
            thread::sleep(GATHER);
            continue;
        };
        let receptions = locked(&shared.receptions);
        // Newest first: after a retry, an old subscription to the same session may linger.
        if !receptions.iter().rev().filter_map(Weak::upgrade).any(|it| it.offer(&buffer[..len])) {
            shared.ignored.inc();
        }
    }
}

/// The symbols that have come of one session.
///
/// Any edge of the transfer can make a good tag. So sizes come from the announcement and never from
/// a packet, and a false symbol can spoil only its own fragment.
pub struct Reception {
    session: Session,
    length: Length,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    open: BTreeMap<usize, Symbols>,
    symbols: usize,
    closed: BTreeSet<usize>,
}

impl Reception {
    pub fn new(session: Session, length: Length) -> Self {
        Self { session, length, held: Mutex::default() }
    }

    /// Says whether the packet is the session's.
    pub fn offer(&self, packet: &[u8]) -> bool {
        let is_ours = packet::session_id(packet) == Some(self.session.tsi)
            && tag::is_authentic(packet, &self.session.key);
        if is_ours && let Some((fragment, number, symbol)) = packet::symbol(packet) {
            let len = self.length.fragment_len(fragment);
            let held = &mut *locked(&self.held);
            let is_first = held.open.first_key_value().is_some_and(|(&first, _)| fragment == first);
            let is_wanted =
                len > 0 && number < most_symbols(len) && !held.closed.contains(&fragment);
            if is_wanted && (held.symbols < HELD_SYMBOLS || is_first) {
                let symbols = held.open.entry(fragment).or_default();
                if (symbols.len() as u32) < source_symbols(len) + EXTRA_SYMBOLS {
                    held.symbols += usize::from(symbols.insert(number, symbol.to_vec()).is_none());
                }
            }
        }
        is_ours
    }

    fn has_seen_the_end(&self, burst: &Burst) -> bool {
        let enough = source_symbols(self.length.fragment_len(burst.fragment)) + EXTRA_SYMBOLS;
        locked(&self.held).open.get(&burst.fragment).is_some_and(|symbols| {
            let last = symbols.last_key_value().map_or(0, |(&number, _)| number + 1);
            let is_gapless = symbols.len() as u32 >= burst.sent.min(enough);
            is_gapless || last > burst.sent
        })
    }

    /// How many symbols of a fragment there are, and the fragment if they are enough, which takes a
    /// while. The caller must check its hash.
    pub fn decode(&self, fragment: usize) -> (u32, Option<Vec<u8>>) {
        let len = self.length.fragment_len(fragment);
        let mut held = locked(&self.held);
        let count = held.open.get(&fragment).map_or(0, |symbols| symbols.len() as u32);
        if count < source_symbols(len) {
            return (count, None);
        }
        let symbols = held.close(fragment);
        drop(held);
        let bytes = code::decode(&symbols, len);
        if bytes.is_none() {
            let mut held = locked(&self.held);
            held.closed.remove(&fragment);
            held.symbols += symbols.len();
            held.open.insert(fragment, symbols);
        }
        (count, bytes)
    }

    /// Drops what there is of a fragment, and all that comes of it later.
    pub fn close(&self, fragment: usize) {
        locked(&self.held).close(fragment);
    }
}

impl Held {
    fn close(&mut self, fragment: usize) -> Symbols {
        let symbols = self.open.remove(&fragment).unwrap_or_default();
        self.symbols -= symbols.len();
        self.closed.insert(fragment);
        symbols
    }
}
