//! Stands between edges and their origin, with the origin's own certificate, and so sees what the
//! origin sees. Its address outlasts an origin that is killed.

use std::collections::HashMap;
use std::io;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::select;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Cdn, Daemon, wait_until};

pub struct Tap {
    pub address: String,
    shared: Arc<Shared>,
    _end: DropGuard,
}

type Forgery = Box<dyn FnMut(&mut serde_json::Value) + Send>;

#[derive(Default)]
struct Shared {
    origin: Mutex<String>,
    /// What the edges sent, for each connection.
    heard: Mutex<Vec<Vec<u8>>>,
    /// The bytes that have gone to the edges, and how many may.
    passed: AtomicUsize,
    allowed: AtomicUsize,
    cut: Notify,
    /// What becomes of each announcement on its way to an edge.
    forgery: Mutex<Option<Forgery>>,
}

impl Tap {
    #[allow(deprecated, reason = "the builders choose ring, as the product does")]
    pub fn new(cdn: &Cdn, origin: &Daemon) -> Self {
        let credentials = cdn.credentials("origin");
        let field = |name: &str| hex::decode(credentials[name].as_str().unwrap()).unwrap();
        let certificate = CertificateDer::from(field("certificate"));
        let mut roots = RootCertStore::empty();
        roots.add(certificate.clone()).unwrap();
        let client = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        let server = ServerConfig::builder()
            .with_no_client_auth()
            .with_single_cert(vec![certificate], PrivateKeyDer::Pkcs8(field("private_key").into()));
        let acceptor = TlsAcceptor::from(Arc::new(server.unwrap()));
        let connector = TlsConnector::from(Arc::new(client));

        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let shared = Arc::<Shared>::default();
        let end = CancellationToken::new();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let accepted = Arc::clone(&shared);
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(relay(
                    stream,
                    acceptor.clone(),
                    connector.clone(),
                    Arc::clone(&accepted),
                ));
            }
        });
        let tap = Self { address, shared, _end: end.clone().drop_guard() };
        std::thread::spawn(move || runtime.block_on(end.cancelled()));
        tap.connect(Some(origin));
        tap
    }

    /// Breaks every connection, and sends new ones to this origin, if any.
    pub fn connect(&self, origin: Option<&Daemon>) {
        *self.shared.origin.lock().unwrap() = origin.map(|o| o.address.clone()).unwrap_or_default();
        self.shared.cut.notify_waiters();
        self.go_on();
    }

    /// From now on, each announcement is changed like this, in place of any earlier way.
    pub fn forge(&self, change: impl FnMut(&mut serde_json::Value) + Send + 'static) {
        *self.shared.forgery.lock().unwrap() = Some(Box::new(change));
    }

    /// Ends a stall.
    pub fn go_on(&self) {
        self.shared.allowed.store(usize::MAX, Ordering::SeqCst);
    }

    /// Calls `start`, and returns when `bytes` more have gone to the edges. No more go after them.
    pub fn stall_after<T>(&self, bytes: usize, start: impl FnOnce() -> T) -> T {
        let allowed = self.shared.passed.load(Ordering::SeqCst) + bytes;
        self.shared.allowed.store(allowed, Ordering::SeqCst);
        let started = start();
        wait_until("the tap stalls", || self.shared.passed.load(Ordering::SeqCst) >= allowed);
        started
    }

    /// Everything that the edges have sent, one connection after another.
    pub fn heard(&self) -> Vec<u8> {
        self.shared.heard.lock().unwrap().concat()
    }

    /// The edges' calls, without what differs from run to run: the requests' own bytes, the random
    /// names of transfers, and the heartbeats. They are in order for each connection.
    pub fn calls(&self) -> Vec<String> {
        let heard = String::from_utf8_lossy(&self.heard()).into_owned();
        let head = |(at, _): (usize, &str)| {
            let start = heard[..at].trim_end_matches(|it: char| it.is_ascii_uppercase()).len();
            let method =
                ["GET", "POST", "DELETE"].into_iter().find(|it| heard[start..at].ends_with(it));
            let mut head = heard[at..].split_once("\r\n\r\n")?.0.replace(&self.address, "");
            if let Some(at) = head.find("/broadcasts/").map(|at| at + "/broadcasts/".len()) {
                head.replace_range(at..at + 32, "");
            }
            (!head.contains("veilcast-watch")).then(|| format!("{}{head}", method.unwrap()))
        };
        heard.match_indices(" /v1/").filter_map(head).collect()
    }

    /// How many slots each request asks for, in the order that has the most requests.
    pub fn slots_of_longest_order(&self) -> Vec<usize> {
        let heard = self.heard();
        let starts: Vec<usize> =
            (0..heard.len()).filter(|&at| heard[at..].starts_with(b" /v1/")).collect();
        let mut longest = Vec::new();
        for (index, &start) in starts.iter().enumerate() {
            let call = &heard[start..starts.get(index + 1).copied().unwrap_or(heard.len())];
            let requests = (0..call.len()).filter(|&at| call[at..].starts_with(b"VEILCASTRQST"));
            // After the preamble, the placement and the user.
            let slots: Vec<usize> = requests.map(|at| call[at + 20 + 32 + 4].into()).collect();
            if slots.len() > longest.len() {
                longest = slots;
            }
        }
        longest
    }

    /// Checks that no key served two different queries, and returns how many keys were used.
    #[track_caller]
    pub fn keys_used_once(&self) -> usize {
        let mut vectors: HashMap<Vec<u8>, Vec<u8>> = HashMap::new();
        for (ticket, vector) in queries(&self.heard()) {
            assert_eq!(
                *vectors.entry(ticket).or_insert(vector.clone()),
                vector,
                "a key was reused"
            );
        }
        // One pad under two tickets would give vectors that differ in two places at most.
        let vectors: Vec<_> = vectors.into_values().collect();
        for (index, a) in vectors.iter().enumerate() {
            assert!(a.len() >= 8, "too few slots to tell pads apart");
            for b in &vectors[..index] {
                assert!(a.iter().zip(b).filter(|(a, b)| a != b).count() > 2, "a pad was reused");
            }
        }
        vectors.len()
    }
}

/// The ticket and the vector of each query of each request among these bytes.
fn queries(bytes: &[u8]) -> Vec<(Vec<u8>, Vec<u8>)> {
    fn take<'a>(rest: &mut &'a [u8], len: usize) -> &'a [u8] {
        rest.split_off(..len).unwrap()
    }
    let number = |rest: &mut &[u8]| u32::from_le_bytes(take(rest, 4).try_into().unwrap()) as usize;
    let mut queries = Vec::new();
    for start in (0..bytes.len()).filter(|&at| bytes[at..].starts_with(b"VEILCASTRQST")) {
        // After the preamble, the placement and the user.
        let rest = &mut &bytes[start + 20 + 32 + 4..];
        for _ in 0..number(rest) {
            let ticket = take(rest, 16);
            let len = number(rest);
            queries.push((ticket.to_vec(), take(rest, len).to_vec()));
            number(rest);
        }
    }
    queries
}

async fn relay(
    edge: TcpStream,
    acceptor: TlsAcceptor,
    connector: TlsConnector,
    shared: Arc<Shared>,
) -> io::Result<()> {
    let cut = shared.cut.notified();
    let address = shared.origin.lock().unwrap().clone();
    let address: std::net::SocketAddr = address.parse().map_err(io::Error::other)?;
    let origin = TcpStream::connect(address).await?;
    edge.set_nodelay(true).and(origin.set_nodelay(true))?;
    let origin = connector.connect("veilcast-origin".try_into().unwrap(), origin).await?;
    let (from_origin, to_origin) = tokio::io::split(origin);
    let (from_edge, to_edge) = tokio::io::split(acceptor.accept(edge).await?);

    let connection = {
        let mut heard = shared.heard.lock().unwrap();
        heard.push(Vec::new());
        heard.len() - 1
    };
    let record = |bytes: &mut Vec<u8>| shared.heard.lock().unwrap()[connection].extend(&*bytes);
    let count = |bytes: &mut Vec<u8>| {
        shared.passed.fetch_add(bytes.len(), Ordering::SeqCst);
        if let Some(change) = &mut *shared.forgery.lock().unwrap()
            && let Some(forged) = forged(bytes, change)
        {
            *bytes = forged;
        }
    };
    let stalled = || shared.passed.load(Ordering::SeqCst) >= shared.allowed.load(Ordering::SeqCst);
    let up = pin!(copy(from_edge, to_origin, record, || false));
    let down = pin!(copy(from_origin, to_edge, count, stalled));
    select(pin!(cut), select(up, down)).await;
    Ok(())
}

/// `None` unless these bytes are a response with an announcement, which is short enough to come whole.
fn forged(response: &[u8], change: &mut Forgery) -> Option<Vec<u8>> {
    let (_, body) = str::from_utf8(response).ok()?.split_once("\r\n\r\n")?;
    let mut announcement: serde_json::Value = serde_json::from_str(body).ok()?;
    announcement.get("contents")?;
    change(&mut announcement);
    let body = announcement.to_string();
    Some(format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len()).into_bytes())
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    note: impl Fn(&mut Vec<u8>),
    stalled: impl Fn() -> bool,
) -> io::Result<()> {
    let mut buffer = vec![0; 16 << 10];
    loop {
        let len @ 1.. = from.read(&mut buffer).await? else { return Ok(()) };
        while stalled() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let mut bytes = buffer[..len].to_vec();
        note(&mut bytes);
        to.write_all(&bytes).await?;
        to.flush().await?;
    }
}
