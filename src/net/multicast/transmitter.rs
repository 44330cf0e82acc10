//! The origin's end: packets at a steady pace.

use std::fs::File;
use std::net::{SocketAddrV4, UdpSocket};
use std::os::unix::fs::FileExt;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use socket2::SockRef;

use super::config::Multicast;
use super::objects;
use crate::net::error::{Error, Result};
use crate::net::metrics::Counter;
use crate::net::protocol::{Bytes32, Contents, Session};
use crate::net::retry::{Attempt, AttemptError};
use crate::net::system::random;

/// The Ethernet, IP and UDP headers.
const FRAMING_BYTES: usize = 42;
/// Time that was lost is made up only so far, which bounds a burst.
const CATCH_UP: Duration = Duration::from_millis(2);
/// Shorter pauses are saved up, since a sleep costs more than they are worth.
const SHORTEST_PAUSE: Duration = Duration::from_micros(250);
/// FLUTE numbers its file tables with 20 bits.
const MOST_FRAGMENTS: usize = (1 << 20) - 1;

pub struct Transmitter {
    socket: UdpSocket,
    group: SocketAddrV4,
    bits_per_second: f64,
    repair_percent: u8,
}

impl Transmitter {
    pub fn open(config: &Multicast) -> Result<Self> {
        let (group, interface) = config.checked()?;
        let socket = UdpSocket::bind((interface, 0)).and_then(|socket| {
            SockRef::from(&socket).set_multicast_if_v4(&interface)?;
            socket.set_multicast_ttl_v4(config.ttl.into())?;
            socket.set_write_timeout(Some(Duration::from_secs(1)))?;
            Ok(socket)
        });
        let socket = socket.map_err(Error::cannot(format!("multicast from {interface}")))?;
        let bits_per_second = f64::from(config.megabits_per_second) * 1e6;
        Ok(Self { socket, group, bits_per_second, repair_percent: config.repair_percent })
    }

    pub fn new_session(&self) -> Result<Session> {
        Ok(Session {
            group: self.group,
            tsi: u32::from_le_bytes(random()?),
            key: Bytes32(random()?),
        })
    }

    /// Sends each fragment once, for as long as the broadcast is `wanted`.
    pub fn send(
        &self,
        session: &Session,
        contents: &Contents,
        file: &File,
        wanted: impl Fn() -> bool,
        sent: &Counter,
    ) -> Attempt {
        let encode = |fragment| {
            let mut bytes = vec![0; contents.fragment_len(fragment)];
            file.read_exact_at(&mut bytes, contents.span(fragment).start)
                .map_err(AttemptError::cannot("read a stored broadcast"))?;
            objects::packets(session, fragment, bytes, self.repair_percent)
                .map_err(|error| AttemptError::cannot("make packets")(error.0))
        };
        if !wanted() {
            return Ok(());
        }
        thread::scope(|scope| {
            // The next fragment is encoded while this one is on the air.
            let numbers = 0..contents.fragments.len().min(MOST_FRAGMENTS);
            let ((sender, encoded), mut ahead) = (mpsc::sync_channel(0), numbers.clone());
            let encoder = thread::Builder::new().spawn_scoped(scope, move || {
                ahead.all(|fragment| sender.send(encode(fragment)).is_ok())
            });
            // Without a thread for that, the encoding takes turns with the sending.
            let in_turns = encoder.is_err().then(|| numbers.map(encode)).into_iter().flatten();
            let mut due = Instant::now();
            for packets in encoded.into_iter().chain(in_turns).take_while(|_| wanted()) {
                for packet in packets? {
                    self.pace(&mut due, packet.len());
                    match self.socket.send_to(&packet, self.group) {
                        Ok(bytes) => sent.add(bytes as u64),
                        // A full queue loses a packet as the network might.
                        Err(error) if is_congestion(&error) => {}
                        Err(error) => return Err(AttemptError::cannot("multicast")(error)),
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
