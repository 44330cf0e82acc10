//! The origin's end: packets at a steady pace.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::unix::fs::FileExt;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use socket2::SockRef;

use super::{SendArgs, objects};
use crate::cdn::metrics::Counter;
use crate::cdn::protocol::{Contents, Hex, Session};
use crate::cdn::runtime::random;
use crate::cli::{Failure, Outcome};

/// The Ethernet, IP and UDP headers.
const FRAMING_BYTES: usize = 42;
/// Time that was lost is made up only so far, which bounds a burst.
const CATCH_UP: Duration = Duration::from_millis(2);
/// Shorter pauses are saved up, since a sleep costs more than they are worth.
const SHORTEST_PAUSE: Duration = Duration::from_micros(250);
/// FLUTE numbers its file tables with 20 bits.
const MOST_PIECES: usize = (1 << 20) - 1;

pub struct Transmitter {
    socket: UdpSocket,
    group: SocketAddrV4,
    bits_per_second: f64,
    fec: u8,
}

impl Transmitter {
    pub(super) fn open(group: SocketAddrV4, interface: Ipv4Addr, args: &SendArgs) -> Outcome<Self> {
        let socket = UdpSocket::bind((interface, 0)).and_then(|socket| {
            SockRef::from(&socket).set_multicast_if_v4(&interface)?;
            socket.set_multicast_ttl_v4(args.ttl.into())?;
            socket.set_write_timeout(Some(Duration::from_secs(1)))?;
            Ok(socket)
        });
        let socket = socket.map_err(Failure::cannot(format!("multicast from {interface}")))?;
        Ok(Self { socket, group, bits_per_second: f64::from(args.rate) * 1e6, fec: args.fec })
    }

    pub fn new_session(&self) -> Outcome<Session> {
        Ok(Session { group: self.group, tsi: u32::from_le_bytes(random()?), key: Hex(random()?) })
    }

    /// Sends each piece once, for as long as the broadcast is `wanted`.
    pub fn send(
        &self,
        session: &Session,
        contents: &Contents,
        file: &File,
        wanted: impl Fn() -> bool,
        sent: &Counter,
    ) -> Outcome {
        let encode = |piece| {
            let mut bytes = vec![0; contents.piece_len(piece)];
            file.read_exact_at(&mut bytes, contents.span(piece).start)
                .map_err(Failure::cannot("read a stored broadcast"))?;
            objects::packets(session, piece, bytes, self.fec)
                .map_err(|error| Failure::cannot("make packets")(error.0))
        };
        if !wanted() {
            return Ok(());
        }
        thread::scope(|scope| {
            // The next piece is encoded while this one is on the air.
            let (encoded, pieces) = mpsc::sync_channel(0);
            let mut numbers = 0..contents.pieces.len().min(MOST_PIECES);
            scope.spawn(move || numbers.all(|piece| encoded.send(encode(piece)).is_ok()));
            let mut due = Instant::now();
            for packets in pieces.into_iter().take_while(|_| wanted()) {
                for packet in packets? {
                    self.pace(&mut due, packet.len());
                    match self.socket.send_to(&packet, self.group) {
                        Ok(bytes) => sent.add(bytes as u64),
                        // A full queue loses a packet as the network might.
                        Err(error) if is_congestion(&error) => {}
                        Err(error) => return Err(Failure::cannot("multicast")(error)),
                    }
                }
            }
            Ok(())
        })
    }

    /// Waits until a packet is `due`, and moves that on to the next.
    fn pace(&self, due: &mut Instant, bytes: usize) {
        let now = Instant::now();
        if *due > now + SHORTEST_PAUSE {
            thread::sleep(*due - now);
        }
        let bits = 8.0 * (bytes + FRAMING_BYTES) as f64;
        *due = (*due).max(now.checked_sub(CATCH_UP).unwrap_or(now))
            + Duration::from_secs_f64(bits / self.bits_per_second);
    }
}

fn is_congestion(error: &std::io::Error) -> bool {
    rustix::io::Errno::from_io_error(error) == Some(rustix::io::Errno::NOBUFS)
}
