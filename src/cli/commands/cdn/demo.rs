//! `veilcast demo --cdn`: an origin and its edges in one process, which multicast within a network
//! of their own where the system allows one.

use std::fmt::{self, Display, Formatter};
use std::net::SocketAddr;
use std::path::Path;
use std::{io, thread};

use serde::Serialize;
use tracing::level_filters::LevelFilter;
use veilcast::net::{Edge, EdgeConfig, Origin, OriginConfig, OriginCredentials, Traffic};
use veilcast::planning::{Layout, Plan, Survey};
use veilcast::reports::Name;
use veilcast::running::Cancel;
use veilcast::{Engine, Library, Settings, Site};

use super::daemon;
use super::fetch::{self, PATIENCE};
use super::isolation::{self, Network};
use crate::cli::commands::cycle::{Cycle, Finished, Runner, Transport, Verified};
use crate::cli::commands::demo::DemoArgs;
use crate::cli::report::totals::Totals;
use crate::cli::report::{Facts, bytes, costs, count, percent};
use crate::cli::{Failure, Outcome};

const GENERATED_BYTES: u64 = 128 << 20;
const USUAL_KEYS: u32 = 8;
/// Slow enough that all the edges keep up, on the few cores that they may have to share.
const MEGABITS_PER_SECOND: u32 = 400;

pub fn run(args: &DemoArgs) -> Outcome {
    let network = if args.no_multicast {
        Network::Shared { reason: "--no-multicast was given".to_owned() }
    } else {
        isolation::enter()?
    };
    let engine = args.compute.engine()?;
    daemon::log_to_stderr(LevelFilter::WARN);
    let cancel = daemon::shutdown_on_signal()?;
    let mut runner = Runner::for_demo(&args.cycle, GENERATED_BYTES, &cancel, args.format)?;
    let settings = args.cycle.settings()?;
    let cdn = Cdn { engine, network, cancel };
    let finished = runner.run(&cdn.engine, &settings, &cdn)?;
    let totals = busy_totals(runner.library(), settings, &finished.plan);
    args.format.print(&CdnReport::new(args, &cdn.network, &finished, totals))
}

/// An edge's usual stock shows what one feed can serve. It may not fit within a `--cache`.
fn busy_totals(library: &Path, mut settings: Settings, plan: &Plan) -> Totals {
    settings.keys = USUAL_KEYS;
    match Library::open(library).and_then(|library| library.plan(&settings)) {
        Ok(stocked) if stocked.tiers == plan.tiers => Totals::in_bytes(&stocked),
        _ => Totals::in_bytes(plan),
    }
}

/// An origin, an edge for each online user, and a client for each edge.
struct Cdn {
    engine: Engine,
    network: Network,
    cancel: Cancel,
}

/// What the origin sent.
struct Sent {
    /// Before the requests.
    off_peak: Traffic,
    total: Traffic,
    /// Of the keys that the requests spent.
    spent_key_bytes: u64,
}

impl Transport for Cdn {
    type Measured = Sent;

    fn online(&self, settings: &Settings) -> Vec<u32> {
        (1..=settings.active).collect()
    }

    fn needs_placed_caches(&self) -> bool {
        false
    }

    fn serve(&self, site: Site, cycle: &Cycle) -> Outcome<Sent> {
        let mut credentials = OriginCredentials::generate()?;
        let mut enrolled = Vec::new();
        for &user in cycle.online {
            enrolled.push(credentials.enroll(user)?);
        }
        let origin = self.start_origin(site, cycle.scratch, credentials)?;

        let key_bytes = cycle.plan.tiers[cycle.tier].key_bytes();
        let mut spent_key_bytes = 0;
        let mut edges = Vec::new();
        for (credentials, (user, file)) in enrolled.into_iter().zip(cycle.wanted(0)) {
            let state = cycle.scratch.join(format!("edge-{user}"));
            let mut config = EdgeConfig::new(origin.address(), credentials, state);
            config.engine = self.engine.clone();
            config.cancel = self.cancel.clone();
            config.quiet = Some(PATIENCE);
            config.timeout = PATIENCE;
            config.keep_bytes = 0;
            config.multicast = self.network.multicast();
            // Enough that no refill falls within the peak.
            config.keys = 2 * file.slots() as u32;
            edges.push(Edge::start(config)?);
            spent_key_bytes += file.slots() as u64 * key_bytes;
        }
        for edge in &edges {
            fetch::wait_until_healthy(edge.address()).map_err(Failure::cannot("start an edge"))?;
        }
        let off_peak = origin.traffic();
        fetch_together(cycle, edges)?;
        let total = origin.traffic();
        origin.shutdown()?;
        Ok(Sent { off_peak, total, spent_key_bytes })
    }
}

impl Cdn {
    fn start_origin(
        &self,
        site: Site,
        spool: &Path,
        credentials: OriginCredentials,
    ) -> Outcome<Origin> {
        let mut config = OriginConfig::new(site, credentials);
        config.engine = self.engine.clone();
        config.cancel = self.cancel.clone();
        config.deadline = PATIENCE;
        config.store_bytes = u64::MAX;
        config.spool = spool.to_owned();
        config.multicast = self.network.multicast();
        if let Some(multicast) = &mut config.multicast {
            multicast.megabits_per_second = MEGABITS_PER_SECOND;
        }
        Ok(Origin::start(config)?)
    }
}

/// Has a client fetch each edge's file, all at once, and then shuts the edges down.
fn fetch_together(cycle: &Cycle, edges: Vec<Edge>) -> Outcome {
    thread::scope(|scope| {
        let mut clients = Vec::new();
        // The edges move in here, so that a failure ends them, and with them the clients' waits.
        let edges = edges;
        for (edge, (user, file)) in edges.iter().zip(cycle.wanted(0)) {
            let address = edge.address();
            let name = file.name();
            let failed = Failure::cannot(format!("fetch {name} from edge {user}"));
            let client = move || fetch_and_compare(cycle, address, name).map_err(failed);
            let client = thread::Builder::new().spawn_scoped(scope, client);
            clients.push(client.map_err(Failure::cannot("start threads"))?);
        }
        for client in clients {
            client.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        }
        for edge in edges {
            edge.shutdown()?;
        }
        Ok(())
    })
}

fn fetch_and_compare(cycle: &Cycle, edge: SocketAddr, name: &Name) -> io::Result<()> {
    if !cycle.is_original(name, fetch::file(edge, name)?)? {
        return Err(io::Error::other("it sent other bytes than the original's"));
    }
    Ok(())
}

#[derive(Serialize)]
struct CdnReport<'a> {
    #[serde(skip)]
    plan: &'a Plan,
    /// An edge's coded data, with the keys of a request.
    #[serde(skip)]
    held_bytes: u64,
    #[serde(skip)]
    off_peak_multicast_bytes: u64,
    generated: bool,
    library: &'a Survey,
    layout: &'a Layout,
    transport: &'static str,
    why_no_multicast: Option<&'a str>,
    sent_cache_bytes: u64,
    sent_key_bytes: u64,
    sent_feed_bytes: u64,
    spent_key_bytes: u64,
    sent_http_bytes: u64,
    sent_multicast_bytes: u64,
    broadcast_bytes: u64,
    unicast_bytes: u64,
    unicast_with_cache_bytes: u64,
    traffic: Totals,
    verified: &'a [Verified],
}

impl<'a> CdnReport<'a> {
    fn new(
        args: &DemoArgs,
        network: &'a Network,
        finished: &'a Finished<Sent>,
        traffic: Totals,
    ) -> Self {
        let plan = &finished.plan;
        let Sent { off_peak, total, spent_key_bytes } = &finished.measured;
        let held_bytes =
            plan.tiers.cache_bytes() + spent_key_bytes / finished.verified.len() as u64;
        let unicast_bytes = finished.verified_bytes();
        let why_no_multicast = match network {
            Network::Isolated(_) => None,
            Network::Shared { reason } => Some(reason.as_str()),
        };
        Self {
            plan,
            held_bytes,
            off_peak_multicast_bytes: off_peak.multicast_wire_bytes,
            generated: args.cycle.library.is_none(),
            library: &plan.survey,
            layout: &plan.layout,
            transport: if why_no_multicast.is_none() { "multicast" } else { "http" },
            why_no_multicast,
            sent_cache_bytes: total.cache_bytes,
            sent_key_bytes: total.key_bytes,
            sent_feed_bytes: total.feed_bytes,
            spent_key_bytes: *spent_key_bytes,
            sent_http_bytes: total.http_bytes,
            sent_multicast_bytes: total.multicast_wire_bytes - off_peak.multicast_wire_bytes,
            broadcast_bytes: total.broadcast_bytes,
            unicast_bytes,
            unicast_with_cache_bytes: plan.unicast_bytes(unicast_bytes, held_bytes),
            traffic,
            verified: &finished.verified,
        }
    }

    fn add_off_peak(&self, facts: &mut Facts) {
        let edges = count(self.verified.len(), "edge");
        let share = percent(self.held_bytes, self.library.library_bytes);
        let cache = format!("each, with a request's keys, is {share} of the library");
        if self.why_no_multicast.is_none() {
            let feed = "of one feed, from which the edges made their own caches and keys";
            facts
                .add("running", format!("an origin that multicasts to {edges}, in a network namespace with no link out"))
                .add("off-peak", line(self.off_peak_multicast_bytes, feed))
                .add("", format!("{:>9}  {cache}", ""));
        } else {
            let keys = format!("of keys, of which {} were spent", bytes(self.spent_key_bytes));
            facts
                .add("running", format!("an origin and {edges} on loopback, with TLS between them"))
                .add("off-peak", line(self.sent_cache_bytes, &format!("of caches; {cache}")))
                .add("", line(self.sent_key_bytes, &keys));
        }
    }

    fn add_peak(&self, facts: &mut Facts) {
        let peak = self.sent_multicast_bytes + self.sent_http_bytes;
        let way = match self.why_no_multicast {
            None => "with the packets' headers and any repairs",
            Some(_) => "as HTTP alone sends it to each edge",
        };
        let against = |size, what| costs::beside_broadcast(size, what, self.broadcast_bytes);
        facts
            .add(
                "broadcast",
                line(self.broadcast_bytes, "for all, each asking for one of the largest files"),
            )
            .add("sent here", against(peak, way))
            .add("unicast", against(self.unicast_with_cache_bytes, "with the same cache"))
            .add("", against(self.unicast_bytes, "with no cache"));
        if peak < self.unicast_with_cache_bytes {
            let share = percent(peak, self.unicast_with_cache_bytes);
            facts.add("saving", format!("the peak took {share} of unicast with the same cache"));
        }
    }
}

impl Display for CdnReport<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut facts = Facts::default();
        facts.contents(self.plan).service(self.plan);
        self.add_off_peak(&mut facts);
        self.add_peak(&mut facts);
        facts.list("verified", self.verified.iter().map(|file| file.line("edge")));
        if let Some(reason) = self.why_no_multicast {
            facts.add(
                "note",
                format!("the saving needs multicast, and this run sent none: {reason}"),
            );
        }
        write!(f, "{facts}")?;
        if self.plan.tiers.needs_keys() {
            write!(
                f,
                "\n\nWhat follows is computed, for a site that stays busy.\n\n{}",
                self.traffic
            )?;
        }
        Ok(())
    }
}

fn line(size: u64, what: &str) -> String {
    format!("{:>9}  {what}", bytes(size))
}
