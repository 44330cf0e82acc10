//! Real multicast, between hosts in network namespaces, on a bridge with no link out.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use crate::common::{Sandbox, random_bytes};
use crate::support::{Cdn, Deployment, Host, MIB, Network, PATIENCE, files_from};

impl Deployment {
    /// A round, which also prints the rate at which the first `load` bytes left.
    fn timed_round(&self, load: u64) -> u64 {
        let host = &self.hosts[0];
        let start = Instant::now();
        let before = host.sent_bytes();
        let passing = |bytes: u64| {
            while host.sent_bytes() < before + bytes && start.elapsed() < PATIENCE {
                std::thread::sleep(Duration::from_millis(2));
            }
            (Instant::now(), host.sent_bytes())
        };
        let (sent, [from, to]) = std::thread::scope(|scope| {
            let watching = scope.spawn(|| [MIB, load].map(passing));
            (self.round(0), watching.join().unwrap())
        });
        let rate = 8e-6 * (to.1 - from.1) as f64 / (to.0 - from.0).as_secs_f64();
        let edges = self.edges.len();
        let repaired = self.origin.metric("http_bytes_total");
        println!("to {edges} edge(s): {rate:.0} Mbit/s, with {repaired} bytes repaired");
        sent
    }
}

#[test]
fn the_origin_sends_the_broadcast_once() {
    let Some(mut network) = Network::new() else { return };
    let Some(ours) = Deployment::new(&mut network, 4, 1, 8, 8 * MIB, 40) else { return };
    let start = Instant::now();
    let sent = ours.round(0);
    let took = start.elapsed();

    // R = C(4,2) / C(4,1) slots.
    let load = 8 * MIB * 6 / 4;
    let ratio = sent as f64 / load as f64;
    eprintln!("the origin's interface sent {sent} bytes: {ratio:.3} times the load of {load}");
    assert!((1.0..=1.15).contains(&ratio));
    assert_eq!(ours.origin.metric("http_bytes_total"), 0);
    assert!(took.as_secs_f64() > 8.0 * load as f64 / 40e6, "the packets were not paced");
    ours.stop();
}

#[test]
fn files_arrive_through_loss_reordering_lateness_and_strangers() {
    let Some(mut network) = Network::new() else { return };
    let Some(mut ours) = Deployment::new(&mut network, 4, 1, 6, 10 * MIB, 20) else { return };
    let Some(other) = Deployment::new(&mut network, 1, 0, 2, 4 * MIB, 10) else { return };
    let relay_host = network.add_host();
    let relay = Relay::start(&relay_host, ours.hosts[0].address);
    // Edge 2 hears our origin only through the relay. Edge 3 loses three packets in ten.
    // Edge 4 comes late.
    for (user, loss) in [(1, 5), (2, 5), (3, 30), (4, 5)] {
        let unheard = if user == 2 { ours.hosts[0].address } else { relay_host.address };
        ours.hosts[user].drop_packets(&format!("ip saddr {unheard}"));
        ours.hosts[user].drop_packets(&format!("numgen random mod 100 < {loss}"));
    }

    let late = ours.edges.pop().unwrap();
    let abandoned = late.download("f3");
    ours.origin.wait_for("requests_waiting", |waiting| waiting == 1);
    drop((late, abandoned));
    let downloads: Vec<_> =
        files_from(0, &ours.edges).map(|(edge, name)| (edge.download(&name), name)).collect();
    ours.origin.wait_for("multicast_bytes_total", |sent| sent > MIB);
    ours.edges.push(ours.start_edge(4));
    let late = ours.edges[3].download("f3");
    let strangers = other.edges[0].download("f1");

    for (download, name) in downloads {
        ours.cdn.expect(download, &name);
    }
    ours.cdn.expect(late, "f3");
    other.cdn.expect(strangers, "f1");
    assert!(relay.stop() > 1000, "the relay reordered too little");
    assert_eq!(ours.origin.metric("broadcasts_total"), 1);
    assert!(other.edges[0].metric("multicast_bytes_total") > 0);

    let whole = ours.origin.metric("broadcast_bytes_total");
    for (user, edge) in (1..).zip(&ours.edges) {
        let [multicast, repaired] =
            ["multicast_bytes_total", "http_bytes_total"].map(|name| edge.metric(name));
        eprintln!("edge {user}: {multicast} bytes by multicast, {repaired} over HTTP");
        assert_eq!(multicast + repaired, whole);
        assert!(ours.hosts[user].dropped_packets() > 100);
        assert!(edge.metric("ignored_packets_total") > 100);
        assert_eq!(edge.metric("bad_pieces_total"), 0, "a forged packet got past its tag");
        assert!(multicast > repaired, "repair symbols should cover the loss");
    }
    ours.stop();
}

#[test]
fn an_origin_killed_mid_multicast_recovers() {
    let Some(mut network) = Network::new() else { return };
    let Some(ours) = Deployment::new(&mut network, 2, 0, 4, 4 * MIB, 20) else { return };
    let downloads = [0, 1].map(|index| ours.edges[index].download(&format!("f{index}")));
    ours.origin.wait_for("multicast_bytes_total", |sent| sent > 0);
    let port = ours.origin.address.rsplit_once(':').unwrap().1.to_owned();
    drop(ours.origin);

    // The host is the test's own, so the port is still free.
    let flags = format!("--bind 0.0.0.0 --deadline 1000 --port {port}");
    let host = &ours.hosts[0];
    let origin = ours.cdn.origin_on(host, &format!("{flags} {}", host.multicast_flags()));
    for (got, name) in downloads.into_iter().zip(["f0", "f1"]) {
        ours.cdn.expect(got, name);
    }
    assert_eq!(origin.metric("broadcasts_total"), 1);
    assert!(ours.edges.iter().all(|edge| edge.metric("keys_left") == 2));
}

/// Every edge of a transfer knows the key of its tags. Here the second edge's token gets that key,
/// and sends the first a wrong symbol before the origin sends the right one.
#[test]
fn a_wrong_piece_under_a_good_tag_is_fetched_over_http() {
    let Some(host) = Host::alone() else { return };
    for is_forged in [false, true] {
        let sandbox = Sandbox::with_library(&[100_000; 4]);
        let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1") else { return };
        cdn.sandbox.ok("place lib --out site --users 2 --active 2 --t 1 --only 2");
        cdn.sandbox.ok("request site/user-2 f1 --out request");
        let request = cdn.sandbox.read("request");
        cdn.sandbox.write("order", &[&(request.len() as u32).to_le_bytes()[..], &request].concat());
        // At this rate, the broadcast's last symbols leave well after the forger has its key.
        let origin =
            cdn.origin_on(&host, &format!("--deadline 1000 --rate 1 {}", host.multicast_flags()));
        let flags = format!("--keys-from origin {}", host.multicast_flags());
        let edge = cdn.start_edge(&host, 1, &origin.address, &flags).ready();

        let download = edge.download("f0");
        let token = format!("Authorization: Bearer 2.{}", cdn.token(2));
        let announced =
            origin.get(&cdn.path("/orders"), &["-H", &token, "--data-binary", "@order"]);
        let announced: serde_json::Value = serde_json::from_slice(&announced.body).unwrap();
        let mut key = [0; 32];
        if is_forged {
            hex::decode_to_slice(announced["multicast"]["key"].as_str().unwrap(), &mut key)
                .unwrap();
        }
        let packet = wrong_symbol(announced["multicast"]["tsi"].as_u64().unwrap() as u32, &key);
        let socket = host.within(|| UdpSocket::bind((host.address, 0)).unwrap());
        socket2::SockRef::from(&socket).set_multicast_if_v4(&host.address).unwrap();
        // A later copy of a symbol replaces an earlier one, so this goes on until the piece is judged.
        crate::support::wait_until("the edge has the broadcast", || {
            socket.send_to(&packet, Network::GROUP).unwrap();
            edge.log().contains("received a broadcast")
        });

        cdn.expect(download, "f0");
        let bytes = announced["bytes"].as_u64().unwrap();
        let counts = ["bad_pieces_total", "http_bytes_total", "multicast_bytes_total"]
            .map(|name| edge.metric(name));
        // The control has a wrong tag, and so spoils nothing.
        assert_eq!(counts, if is_forged { [1, bytes, 0] } else { [0, 0, bytes] });
        assert_eq!(edge.metric("requests_total"), 1);
    }
}

/// A packet with symbol 0 of the first fragment, as docs/protocol.md describes it.
fn wrong_symbol(session: u32, key: &[u8; 32]) -> Vec<u8> {
    let start = [0x10, 0xa0, 9, 6, 0, 0, 0, 0];
    let header = [&start[..], &session.to_be_bytes(), &1u32.to_be_bytes(), &[1, 5, 0, 0]].concat();
    let payload = [&0u32.to_be_bytes()[..], &[0x55; 1400]].concat();
    let tag = blake3::keyed_hash(key, &[&header[..], &payload].concat());
    [&header, &tag.as_bytes()[..16], &payload].concat()
}

#[test]
#[ignore = "measures the figures of docs/cdn.md; run it with --release"]
fn measure_traffic() {
    const FILE_BYTES: u64 = 32 * MIB;
    let Some(mut network) = Network::new() else { return };
    if let Some(alone) = Deployment::new(&mut network, 1, 0, 2, 4 * FILE_BYTES, 1000) {
        alone.timed_round(4 * FILE_BYTES);
    }
    let Some(mut ours) = Deployment::new(&mut network, 4, 2, 16, FILE_BYTES, 1000) else {
        return;
    };
    let origin = &ours.origin;
    let load = FILE_BYTES * 4 / 6;
    let multicast = ours.timed_round(load);
    let cache = origin.metric("cache_bytes_total") / 4;
    let key = origin.metric("key_bytes_total") / origin.metric("keys_total");

    for server in ours.edges.drain(..) {
        server.stop();
    }
    ours.edges = (1..=4).map(|user| ours.start_edge_with(user, "").ready()).collect();
    // A restarted edge has its keys, so this is the broadcast alone.
    let http = ours.round(4);
    for (what, bytes) in [
        ("theoretical load", load),
        ("multicast", multicast),
        ("HTTP alone", http),
        ("unicast, same cache and key", 4 * (FILE_BYTES - (cache + key) / 16)),
        ("unicast, no cache", 4 * FILE_BYTES),
        ("one cache", cache),
        ("four keys", 4 * key),
    ] {
        let size = bytes as f64 / MIB as f64;
        let ratio = bytes as f64 / load as f64;
        println!("{what:28} {size:6.1} MiB  {ratio:5.2} times the load");
    }
}

/// Sends an origin's packets to the group again, out of order, and among malformed ones.
struct Relay {
    stopping: Arc<AtomicBool>,
    relayed: mpsc::Receiver<usize>,
}

impl Relay {
    fn start(host: &Host, origin: Ipv4Addr) -> Self {
        let group: SocketAddrV4 = Network::GROUP.parse().unwrap();
        let socket = host.within(|| UdpSocket::bind(group).unwrap());
        socket.join_multicast_v4(group.ip(), &host.address).unwrap();
        socket.set_multicast_loop_v4(false).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        socket2::SockRef::from(&socket).set_multicast_if_v4(&host.address).unwrap();
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();

        let stopping = Arc::<AtomicBool>::default();
        let (report, relayed) = mpsc::channel();
        let stop = Arc::clone(&stopping);
        let start = Instant::now();
        std::thread::spawn(move || {
            let mut held = Vec::new();
            let mut buffer = [0; 1500];
            let mut count = 0;
            while !stop.load(Ordering::Relaxed) && start.elapsed() < PATIENCE {
                let received = socket.recv_from(&mut buffer);
                if let Ok((len, from)) = received {
                    held.extend((from.ip() == origin).then(|| buffer[..len].to_vec()));
                }
                if held.len() < 16 && (received.is_ok() || held.is_empty()) {
                    continue;
                }
                // The forgeries go first, so that a receiver which took them would keep them.
                let mut forged = held[0].clone();
                let choice = random_bytes(count as u64, 2000);
                forged[usize::from(choice[0]) % 100] ^= 1;
                let lengths = [&held[0][..choice[1].into()], &choice[..7 * usize::from(choice[2])]];
                let reversed = held.iter().rev().map(Vec::as_slice);
                for packet in [&forged[..]].into_iter().chain(lengths).chain(reversed) {
                    socket.send_to(packet, group).unwrap();
                }
                count += held.drain(..).len();
            }
            let _ = report.send(count);
        });
        Self { stopping, relayed }
    }

    /// Returns how many packets it passed on.
    fn stop(self) -> usize {
        self.stopping.store(true, Ordering::Relaxed);
        self.relayed.recv().unwrap()
    }
}
