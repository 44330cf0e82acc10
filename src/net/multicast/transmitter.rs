//! The origin's end: packets at a steady pace, those of broadcasts first.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread, vec};

use prometheus_client::metrics::counter::Counter;
use socket2::SockRef;
use tokio::sync::oneshot;

use super::config::{Multicast, index_of};
use crate::net::error::{Error, Result};

use crate::net::protocol::{Bytes32, Session};
use crate::net::retry::Reminder;
use crate::net::system::random;

/// Time that was lost is made up only so far, which bounds a burst.
const CATCH_UP: Duration = Duration::from_millis(2);
/// Shorter pauses are saved up, since a sleep costs more than they are worth.
const SHORTEST_PAUSE: Duration = Duration::from_micros(250);
/// While urgent packets wait, one in so many is another's, so that those never stop altogether.
const TRICKLE: u32 = 16;

/// Where the bytes of some packets are counted as they go.
pub struct Tally {
    pub payload: Counter,
    /// With the Ethernet, IP and UDP headers.
    pub on_the_wire: Counter,
}

struct Job {
    packets: vec::IntoIter<Vec<u8>>,
    is_urgent: bool,
    tally: Tally,
    done: oneshot::Sender<()>,
}

pub struct Transmitter {
    group: SocketAddr,
    jobs: mpsc::Sender<Job>,
    pub bytes_per_second: u64,
    /// All that it has sent, with the Ethernet, IP and UDP headers.
    pub wire_bytes: Counter,
}

impl Transmitter {
    /// Its thread ends when it is dropped.
    pub fn open(config: &Multicast) -> Result<Self> {
        config.check()?;
        let failed = Error::cannot(format!("multicast from {}", config.interface));
        let (jobs, waiting) = mpsc::channel();
        let wire_bytes = Counter::default();
        let wire = Wire {
            socket: open_socket(config).map_err(failed)?,
            group: config.group,
            bits_per_second: f64::from(config.megabits_per_second) * 1e6,
            due: Instant::now(),
            bytes: wire_bytes.clone(),
            failing: Reminder::default(),
        };
        let thread = thread::Builder::new().name("veilcast-send".to_owned());
        thread.spawn(move || wire.run(&waiting)).map_err(|cause| Error::Threads { cause })?;
        let bytes_per_second = u64::from(config.megabits_per_second) * 1_000_000 / 8;
        Ok(Self { group: config.group, jobs, bytes_per_second, wire_bytes })
    }

    pub fn new_session(&self) -> Result<Session> {
        let tsi = u32::from_le_bytes(random()?);
        let key = Bytes32(random()?);
        Ok(Session { group: self.group, tsi, key })
    }

    /// Queues packets. The result resolves after the last, and dropping it withdraws the rest.
    pub fn send(
        &self,
        packets: Vec<Vec<u8>>,
        is_urgent: bool,
        tally: Tally,
    ) -> oneshot::Receiver<()> {
        let (done, finished) = oneshot::channel();
        let _ = self.jobs.send(Job { packets: packets.into_iter(), is_urgent, tally, done });
        finished
    }
}

fn open_socket(config: &Multicast) -> io::Result<UdpSocket> {
    let socket = match config.interface {
        IpAddr::V4(own) => {
            let socket = UdpSocket::bind((own, 0))?;
            SockRef::from(&socket).set_multicast_if_v4(&own)?;
            socket.set_multicast_ttl_v4(config.ttl.into())?;
            socket
        }
        IpAddr::V6(own) => {
            let index = index_of(own)?;
            let socket = UdpSocket::bind(SocketAddrV6::new(own, 0, 0, index))?;
            SockRef::from(&socket).set_multicast_if_v6(index)?;
            SockRef::from(&socket).set_multicast_hops_v6(config.ttl.into())?;
            socket
        }
    };
    socket.set_write_timeout(Some(Duration::from_secs(1)))?;
    Ok(socket)
}

struct Wire {
    socket: UdpSocket,
    group: SocketAddr,
    bits_per_second: f64,
    /// When the next packet may go.
    due: Instant,
    bytes: Counter,
    failing: Reminder,
}

impl Wire {
    fn run(mut self, waiting: &mpsc::Receiver<Job>) {
        let mut urgent = VecDeque::new();
        let mut other = VecDeque::new();
        let mut turn = 0;
        loop {
            let is_idle = urgent.is_empty() && other.is_empty();
            let new = if is_idle { waiting.recv().ok() } else { waiting.try_recv().ok() };
            match new {
                Some(job) if job.is_urgent => urgent.push_back(job),
                Some(job) => other.push_back(job),
                None if is_idle => return,
                None => {}
            }
            turn = (turn + 1) % TRICKLE;
            let takes_other = urgent.is_empty() || (turn == 0 && !other.is_empty());
            let queue = if takes_other { &mut other } else { &mut urgent };
            let job = queue.front_mut().expect("there is a job");
            if !job.done.is_closed()
                && let Some(packet) = job.packets.next()
            {
                self.send(&packet, &job.tally);
            } else if let Some(job) = queue.pop_front() {
                let _ = job.done.send(());
            }
        }
    }

    /// A packet that cannot be sent is lost, as the network might lose it.
    fn send(&mut self, packet: &[u8], tally: &Tally) {
        let now = Instant::now();
        let framed = packet.len() + if self.group.is_ipv4() { 42 } else { 62 };
        if self.due > now + SHORTEST_PAUSE {
            thread::sleep(self.due - now);
        }
        self.due = self.due.max(now.checked_sub(CATCH_UP).unwrap_or(now))
            + Duration::from_secs_f64(8.0 * framed as f64 / self.bits_per_second);
        if let Err(error) = self.socket.send_to(packet, self.group) {
            if rustix::io::Errno::from_io_error(&error) != Some(rustix::io::Errno::NOBUFS) {
                self.failing.warn(format_args!("cannot multicast: {error}"));
            }
            return;
        }
        self.bytes.inc_by(framed as u64);
        tally.on_the_wire.inc_by(framed as u64);
        tally.payload.inc_by(packet.len() as u64);
    }
}
