//! Clients that come at random, to a site that the planner chose, with no flag on any server but its
//! addresses.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use super::{Cdn, Deployment, Network, PATIENCE, peak_disk};
use crate::common::Sandbox;
use crate::generated::Dice;

const ZIPF_EXPONENT: f64 = 0.8;

pub struct Scenario {
    /// How busy each edge is, relative to the others.
    pub weights: Vec<u32>,
    pub files: usize,
    pub file_bytes: f64,
    pub per_second: f64,
    pub seconds: f64,
}

#[derive(Debug)]
#[allow(dead_code, reason = "the benchmark reports it all")]
pub struct Outcome {
    /// What `plan --log` says of the requests that were made, and what left the origin's interface.
    /// Both charge the keys that are spent by the end as a share of a feed.
    pub planned: f64,
    pub sent: f64,
    /// What the same replay gives for warm LRU caches.
    pub lru: f64,
    /// The origin's own count, as a share of the interface's.
    pub counted: f64,
    pub feeds: u64,
    /// All that was sent of them, with repairs and headers, as a multiple of their size.
    pub feed_cost: f64,
    /// The most that any edge was seen to store, as a share of its budget.
    pub fullest: f64,
    /// The seconds that a miss took: the median, the 99th percentile and the most.
    pub misses: [f64; 3],
    /// The seconds that the mean broadcast takes at the default rate.
    pub on_the_wire: f64,
}

struct Arrival {
    seconds: f64,
    edge: usize,
    file: usize,
}

impl Scenario {
    /// 32 edges, of which a quarter are so many times as busy as the others.
    pub fn of_32_edges(busier: u32) -> Self {
        let weights = (0..32).map(|edge| if edge % 4 == 0 { busier } else { 1 }).collect();
        // So slow that a stock lasts far longer than a feed takes to reach them all on one machine.
        let (per_second, seconds) = if busier == 1 { (7.0, 380.0) } else { (4.5, 400.0) };
        Self { weights, files: 256, file_bytes: 100e3, per_second, seconds }
    }

    /// The log has twice the time, since `plan` learns from its first half.
    fn arrivals(&self) -> Vec<Arrival> {
        let mut dice = Dice::new(7);
        let mut pick = |weights: &[f64]| {
            let mut left = dice.share() * weights.iter().sum::<f64>();
            let is_reached = |weight: &f64| {
                left -= weight;
                left <= 0.0
            };
            weights.iter().position(is_reached).unwrap_or(0)
        };
        let of_edges = Vec::from_iter(self.weights.iter().map(|&weight| f64::from(weight)));
        let of_files = Vec::from_iter((1..=self.files).map(|it| (it as f64).powf(-ZIPF_EXPONENT)));
        let mut gaps = Dice::new(8);
        let mut seconds = 0.0;
        let count = 2 * (self.seconds * self.per_second) as usize;
        let arrival = |_| {
            seconds -= gaps.share().ln() / self.per_second;
            Arrival { seconds, edge: pick(&of_edges), file: pick(&of_files) }
        };
        (0..count).map(arrival).collect()
    }

    pub fn run(&self) -> Option<Outcome> {
        let mut network = Network::new()?;
        let sizes = Dice::new(6).sizes(self.files, self.file_bytes, 0.2);
        let sandbox = Sandbox::with_library(&Vec::from_iter(sizes.iter().map(|&it| it as usize)));
        let arrivals = self.arrivals();
        let line = |&Arrival { seconds, edge, file }: &Arrival| {
            let request = format!(r#""method":"GET","uri":"/f{file}","status":200"#);
            format!(r#"{{"ts":{:.3},"client_ip":"192.0.2.{edge}",{request}}}"#, 1.7e9 + seconds)
                + "\n"
        };
        sandbox.write("access.log", String::from_iter(arrivals.iter().map(line)).as_bytes());
        let edges = self.weights.len() as u32;
        let flags = "--cache 25% --tiers auto --log access.log";
        let plan = sandbox.json(&format!("plan --library lib --users {edges} {flags}"));
        let ours = Deployment::by_default(Cdn::new(sandbox, edges, flags)?, &mut network, edges);
        let ours = ours.with_edges();
        let judged = plan["replay"]["requests"].as_u64().unwrap() as usize;
        let outcome = measure(&ours, &arrivals[arrivals.len() - judged..], &plan["replay"]);
        ours.stop();
        Some(outcome)
    }
}

/// The origin's counts, in bytes but for the two of transfers.
struct Counts {
    interface: f64,
    own_total: f64,
    for_feeds: f64,
    feed_sizes: f64,
    feeds: u64,
    for_broadcasts: f64,
    broadcasts: u64,
}

impl Counts {
    fn of(ours: &Deployment) -> Self {
        let log = ours.origin.log();
        let sizes = log.lines().filter_map(|line| line.split_once("offers a feed bytes="));
        let for_feeds = ["feeds", "repairs", "fallbacks"].map(|part| ours.sent(part) as f64);
        Self {
            interface: ours.hosts[0].sent_bytes() as f64,
            own_total: ours.origin.metric("wire_bytes_total") as f64,
            for_feeds: for_feeds.iter().sum(),
            feed_sizes: sizes.map(|(_, bytes)| bytes.parse::<f64>().unwrap()).sum(),
            feeds: ours.origin.metric("feeds_total"),
            for_broadcasts: ours.sent("broadcasts") as f64,
            broadcasts: ours.origin.metric("broadcasts_total"),
        }
    }
}

/// The share of each tier's feed that its spent keys stand for.
fn owed_bytes(ours: &Deployment, stocks: &[serde_json::Value]) -> f64 {
    let mut owed = 0.0;
    for (tier, stock) in (1..).zip(stocks).filter(|(_, stock)| **stock != 0) {
        let feed = format!("feed lib --site site --for-keys --tier {tier} --out feed");
        let bytes = ours.cdn.sandbox.json(&feed)["bytes"].as_f64().unwrap();
        let left = format!("tier_keys_left{{tier=\"{tier}\"}}");
        let fewest = ours.edges.iter().map(|edge| edge.metric(&left)).min().unwrap();
        owed += (1.0 - fewest as f64 / stock.as_f64().unwrap()) * bytes;
    }
    owed
}

fn measure(ours: &Deployment, arrivals: &[Arrival], replay: &serde_json::Value) -> Outcome {
    let plan = ours.cdn.sandbox.json("inspect site")["plan"].take();
    let before = Counts::of(ours);
    let (mut seconds, fullest) = peak_disk(&ours.edges, || play(ours, arrivals));
    // A feed may be under way, and must be counted whole.
    let mut last = 0;
    while std::mem::replace(&mut last, ours.sent("feeds")) != last {
        thread::sleep(Duration::from_secs(2));
    }
    let after = Counts::of(ours);
    // Those that took longest stand for the misses.
    seconds.sort_by(f64::total_cmp);
    let requests = ours.origin.metric("requests_total") as usize;
    let misses = &seconds[seconds.len().saturating_sub(requests)..];
    let sent = after.interface - before.interface;
    let broadcasts = (after.broadcasts - before.broadcasts) as f64;
    Outcome {
        planned: replay["coded"]["total"].as_f64().unwrap(),
        lru: replay["warm_lru"]["total"].as_f64().unwrap(),
        sent: sent + owed_bytes(ours, plan["keys"].as_array().unwrap()),
        counted: (after.own_total - before.own_total) / sent,
        feeds: after.feeds - before.feeds,
        feed_cost: (after.for_feeds - before.for_feeds) / (after.feed_sizes - before.feed_sizes),
        fullest: fullest as f64 / plan["cache_bytes"].as_f64().unwrap(),
        misses: [0.5, 0.99, 1.0].map(|share| misses[(share * (misses.len() - 1) as f64) as usize]),
        on_the_wire: (after.for_broadcasts - before.for_broadcasts) / broadcasts * 8.0 / 100e6,
    }
}

/// Returns the seconds of each fetch.
fn play(ours: &Deployment, arrivals: &[Arrival]) -> Vec<f64> {
    let start = Instant::now();
    thread::scope(|scope| {
        let mut clients = Vec::new();
        for arrival in arrivals {
            let due = start + Duration::from_secs_f64(arrival.seconds - arrivals[0].seconds);
            thread::sleep(due.saturating_duration_since(Instant::now()));
            clients.push(
                scope.spawn(|| ours.time_a_fetch(arrival.edge, &format!("f{}", arrival.file))),
            );
        }
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

impl Deployment {
    /// Fetches a file and checks it. Returns the seconds that took.
    pub fn time_a_fetch(&self, edge: usize, name: &str) -> f64 {
        let address = &self.edges[edge].address;
        let mut stream = self.hosts[edge + 1].within(|| TcpStream::connect(address)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let start = Instant::now();
        let request =
            format!("GET /files/{name} HTTP/1.1\r\nHost: edge\r\nConnection: close\r\n\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        let mut response = Vec::new();
        stream.read_to_end(&mut response).unwrap();
        let seconds = start.elapsed().as_secs_f64();
        let end = response.windows(4).position(|four| four == b"\r\n\r\n").unwrap();
        let head = String::from_utf8_lossy(&response[..end]);
        assert!(response[end + 4..] == self.cdn.sandbox.read(format!("lib/{name}")), "{head}");
        seconds
    }
}
