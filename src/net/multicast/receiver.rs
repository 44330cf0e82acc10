//! An edge's end: one socket, whose packets go to the sessions that the edge was told of.

use std::io;
use std::net::{SocketAddrV4, UdpSocket};
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tokio_util::sync::CancellationToken;

use super::config::Multicast;
use super::objects::Collector;
use super::tag;
use crate::net::error::{Error, Result};
use crate::net::metrics::Counter;
use crate::net::protocol::{Bytes32, Contents, Session};
use crate::net::system::locked;

/// The system may allow less; on Linux, see `net.core.rmem_max`.
const SOCKET_BYTES: usize = 8 << 20;
/// Packets that wait while a fragment is being decoded. More are dropped.
const QUEUED_PACKETS: usize = 8192;
const PACKET_BYTES: usize = 1500;
/// An empty socket is left to fill for this long, since a wake-up costs more than a packet does.
const GATHER: Duration = Duration::from_micros(500);
/// Once the origin has sent all, a silence this long means that no more is coming.
const SILENCE: Duration = Duration::from_millis(300);
/// And replayed packets cannot keep a session open for longer than this.
const LINGER: Duration = Duration::from_secs(5);

struct Subscriber {
    key: Bytes32,
    packets: SyncSender<Vec<u8>>,
}

type Subscribers = Mutex<Vec<Weak<Subscriber>>>;

pub struct Receiver {
    pub group: SocketAddrV4,
    /// Packets that were malformed, forged, or of a broadcast for other edges.
    pub ignored: Counter,
    subscribers: Arc<Subscribers>,
}

impl Receiver {
    pub fn join(config: &Multicast) -> Result<Self> {
        let (group, interface) = config.checked()?;
        let receiver = Self { group, ignored: Counter::default(), subscribers: Arc::default() };
        let (subscribers, ignored) =
            (Arc::downgrade(&receiver.subscribers), receiver.ignored.clone());
        let start = || {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            socket.set_reuse_address(true)?;
            let _ = socket.set_recv_buffer_size(SOCKET_BYTES);
            socket.set_read_timeout(Some(Duration::from_secs(1)))?;
            socket.bind(&group.into())?;
            socket.join_multicast_v4(group.ip(), &interface)?;
            thread::Builder::new()
                .spawn(move || route_packets(&socket.into(), &subscribers, &ignored))
        };
        let joined: io::Result<_> = start();
        joined.map_err(Error::cannot(format!("join {group} on {interface}")))?;
        Ok(receiver)
    }

    /// From now on, the session's packets are kept.
    pub fn subscribe(&self, session: Session) -> Subscription {
        let (sender, packets) = mpsc::sync_channel(QUEUED_PACKETS);
        let subscriber = Arc::new(Subscriber { key: session.key, packets: sender });
        let mut subscribers = locked(&self.subscribers);
        subscribers.retain(|old| old.strong_count() > 0);
        subscribers.push(Arc::downgrade(&subscriber));
        Subscription { session, packets, _subscriber: subscriber }
    }
}

/// Runs until the receiver is dropped. Nothing reads a packet's fields before its tag is checked.
fn route_packets(socket: &UdpSocket, subscribers: &Weak<Subscribers>, ignored: &Counter) {
    let (mut buffer, mut flowing) = ([0; PACKET_BYTES], false);
    while let Some(subscribers) = subscribers.upgrade() {
        let received = socket.recv(&mut buffer);
        if flowing != received.is_ok() {
            flowing = received.is_ok();
            let _ = socket.set_nonblocking(flowing);
        }
        let Ok(len) = received else {
            thread::sleep(GATHER);
            continue;
        };
        let (packet, subscribers) = (&buffer[..len], locked(&subscribers));
        // Newest first: after a retry, an old subscription to the same session may linger.
        let mut present = subscribers.iter().rev().filter_map(Weak::upgrade);
        match present.find(|subscriber| tag::is_authentic(packet, &subscriber.key)) {
            Some(subscriber) => _ = subscriber.packets.try_send(packet.to_vec()),
            None => ignored.add(1),
        }
    }
}

pub struct Subscription {
    session: Session,
    packets: mpsc::Receiver<Vec<u8>>,
    _subscriber: Arc<Subscriber>,
}

impl Subscription {
    /// Offers each `wanted` fragment that arrives to `keep`, which says whether more are wanted.
    /// It blocks until none are, or until the packets stop after `sent` is cancelled.
    pub fn collect(
        self,
        contents: &Contents,
        sent: &CancellationToken,
        wanted: impl Fn(usize) -> bool,
        keep: impl Fn(usize, &[u8]) -> bool,
    ) {
        let (mut collector, mut ended) = (Collector::new(&self.session, contents), None);
        while ended.is_none_or(|ended: Instant| ended.elapsed() < LINGER) {
            ended = ended.or_else(|| sent.is_cancelled().then(Instant::now));
            match self.packets.recv_timeout(SILENCE) {
                Ok(packet) => {
                    let fragment = collector.push(&packet, &wanted);
                    if fragment.is_some_and(|(fragment, bytes)| !keep(fragment, &bytes)) {
                        return;
                    }
                }
                Err(RecvTimeoutError::Timeout) if ended.is_none() => {}
                Err(_) => return,
            }
        }
    }
}
