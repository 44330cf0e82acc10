//! `veilcast demo --cdn`: an origin and its edges in one process, which multicast within a network
//! of their own where the system allows one.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::thread;

use serde_json::json;
use veilcast::net::{
    Edge, EdgeConfig, Multicast, Origin, OriginConfig, OriginCredentials, Traffic,
};
use veilcast::planning::Plan;
use veilcast::reports::{CatalogFile, Placed};
use veilcast::running::Cancel;
use veilcast::{Catalog, Engine, Library, Site};

use super::fetch::{self, PATIENCE};
use super::{daemon, isolation};
use crate::cli::commands::demo::{DemoArgs, uncached_share};
use crate::cli::commands::sample;
use crate::cli::report::totals::Totals;
use crate::cli::report::{self, Facts, bytes, costs, count, percent, progress};
use crate::cli::{Failure, Outcome};

const GENERATED_FILES: u64 = 24;
const GENERATED_BYTES: u64 = 128 << 20;
const USUAL_KEYS: u32 = 8;
/// Slow enough that all the edges keep up, on the few cores that they may have to share.
const MEGABITS_PER_SECOND: u32 = 400;

pub fn run(args: &DemoArgs) -> Outcome {
    let multicast = if args.no_multicast {
        Err("--no-multicast was given".to_owned())
    } else {
        isolation::enter()?
    };
    let engine = args.compute.engine()?;
    let scratch = sample::scratch_folder()?;
    if args.trial.library.is_none() && !args.format.json {
        report::print("No folder was given, so this demo generates a library of random files.\n")?;
    }
    daemon::log_to_stderr(tracing::Level::WARN);
    let cancel = daemon::shutdown_on_signal()?;
    let sizes = |total| sample::unequal_sizes(GENERATED_FILES, total);
    let library = args.trial.library(scratch.path(), GENERATED_BYTES, sizes, &cancel)?;
    let placing = progress::with_bars(&engine).with_cancel(&cancel);
    let settings = args.trial.settings(30, 8, 2);
    let Placed { site, plan, skipped, .. } =
        placing.place_folder(&library, scratch.path().join("site"), &settings, [])?;
    costs::warn(&skipped, &plan, &settings);

    // An edge's usual stock shows what one feed can serve. It may not fit within a `--cache`.
    let mut stocked = settings.clone();
    stocked.keys = USUAL_KEYS;
    let stocked = Library::open(&library).and_then(|library| library.plan(&stocked)).ok();
    let totals =
        Totals::in_bytes(stocked.as_ref().filter(|it| it.tiers == plan.tiers).unwrap_or(&plan));

    let catalog = site.catalog().clone();
    let demo = Demo { engine, library, scratch: scratch.path(), catalog, multicast, cancel };
    match demo.run(site) {
        _ if demo.cancel.is_cancelled() => Err(veilcast::Error::Cancelled.into()),
        traffic => demo.report(args, (&plan, &totals), &traffic?),
    }
}

struct Demo<'a> {
    engine: Engine,
    library: PathBuf,
    scratch: &'a Path,
    catalog: Catalog,
    /// Or why there is none.
    multicast: Result<Multicast, String>,
    cancel: Cancel,
}

impl Demo<'_> {
    /// K' edges, each with one of the largest files: the peak that a link must be sized for.
    fn demands(&self) -> Vec<(u32, &CatalogFile)> {
        let mut files: Vec<&CatalogFile> = self.catalog.files().iter().collect();
        files.sort_by_key(|file| (self.catalog.tier_of(file).is_pinned(), Reverse(file.size())));
        // A round is of one tier.
        let tier = self.catalog.tier_of(files[0]);
        files.retain(|file| self.catalog.tier_of(file) == tier);
        (1..=self.catalog.layout().active()).zip(files.into_iter().cycle()).collect()
    }

    /// Returns the traffic before the requests, and after them.
    fn run(&self, site: Site) -> Outcome<[Traffic; 2]> {
        let demands = self.demands();
        let mut credentials = OriginCredentials::generate()?;
        let enrolled = demands.iter().map(|&(user, _)| credentials.enroll(user));
        let enrolled = enrolled.collect::<Result<Vec<_>, _>>()?;
        let mut config = OriginConfig::new(site, credentials);
        config.engine = self.engine.clone();
        config.cancel = self.cancel.clone();
        config.deadline = PATIENCE;
        config.store_bytes = u64::MAX;
        config.spool = self.scratch.to_owned();
        config.multicast = self.multicast.clone().ok();
        if let Some(it) = &mut config.multicast {
            it.megabits_per_second = MEGABITS_PER_SECOND;
        }
        let origin = Origin::start(config)?;

        let mut edges = Vec::new();
        for (credentials, (user, file)) in enrolled.into_iter().zip(&demands) {
            let state = self.scratch.join(format!("edge-{user}"));
            let mut config = EdgeConfig::new(origin.address(), credentials, state);
            config.engine = self.engine.clone();
            config.cancel = self.cancel.clone();
            config.quiet = Some(PATIENCE);
            config.timeout = PATIENCE;
            config.keep_bytes = 0;
            config.multicast = self.multicast.clone().ok();
            // Enough that no refill falls within the peak.
            config.keys = 2 * file.slots() as u32;
            edges.push(Edge::start(config)?);
        }
        for edge in &edges {
            fetch::wait_until_healthy(edge.address()).map_err(Failure::cannot("start an edge"))?;
        }
        let off_peak = origin.traffic();

        thread::scope(|scope| {
            let mut clients = Vec::new();
            // The edges move in here, so that a failure ends them, and with them the clients' waits.
            let edges = edges;
            for (edge, (user, file)) in edges.iter().zip(&demands) {
                let address = edge.address();
                let name = file.name();
                let failed = Failure::cannot(format!("fetch {name} from edge {user}"));
                let client = move || fetch::compare(address, name, &self.library).map_err(failed);
                let client = thread::Builder::new().spawn_scoped(scope, client);
                clients.push(client.map_err(Failure::cannot("start threads"))?);
            }
            for client in clients {
                client.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            }
            Outcome::Ok(edges.into_iter().try_for_each(Edge::shutdown)?)
        })?;
        let traffic = origin.traffic();
        origin.shutdown()?;
        Ok([off_peak, traffic])
    }

    fn report(
        &self,
        args: &DemoArgs,
        (plan, totals): (&Plan, &Totals),
        [off_peak, traffic]: &[Traffic; 2],
    ) -> Outcome {
        let demands = self.demands();
        let survey = &plan.survey;
        let unicast: u64 = demands.iter().map(|(_, file)| file.size()).sum();
        let keys =
            |file: &CatalogFile| file.slots() as u64 * self.catalog.tier_of(file).key_bytes();
        let spent: u64 = demands.iter().map(|(_, file)| keys(file)).sum();
        let held = self.catalog.tiers().cache_bytes() + spent / demands.len() as u64;
        let unicast_with_cache = uncached_share(unicast, held, survey.library_bytes);
        let multicast = traffic.multicast_wire_bytes - off_peak.multicast_wire_bytes;
        let peak = multicast + traffic.http_bytes;

        let mut facts = Facts::default();
        let edges = count(demands.len(), "edge");
        let line = |size: u64, what: &str| format!("{:>9}  {what}", bytes(size));
        let against = |size: u64, what: &str| {
            line(
                size,
                &format!(
                    "{what}: {:.2} times the broadcast",
                    size as f64 / traffic.broadcast_bytes.max(1) as f64
                ),
            )
        };
        let cache = format!(
            "each, with a request's keys, is {} of the library",
            percent(held, survey.library_bytes)
        );
        facts.contents(plan).service(plan);
        if self.multicast.is_ok() {
            facts.add(
                "running",
                format!(
                    "an origin that multicasts to {edges}, in a network namespace with no link out"
                ),
            );
            facts.add(
                "off-peak",
                line(
                    off_peak.multicast_wire_bytes,
                    "of one feed, from which the edges made their own caches and keys",
                ),
            );
            facts.add("", format!("{:>9}  {cache}", ""));
        } else {
            facts.add(
                "running",
                format!("an origin and {edges} on loopback, with TLS between them"),
            );
            facts.add("off-peak", line(traffic.cache_bytes, &format!("of caches; {cache}")));
            facts.add(
                "",
                line(traffic.key_bytes, &format!("of keys, of which {} were spent", bytes(spent))),
            );
        }
        facts.add(
            "broadcast",
            line(traffic.broadcast_bytes, "for all, each asking for one of the largest files"),
        );
        let way = if self.multicast.is_ok() {
            "with the packets' headers and any repairs"
        } else {
            "as HTTP alone sends it to each edge"
        };
        facts.add("sent here", against(peak, way));
        facts.add("unicast", against(unicast_with_cache, "with the same cache"));
        facts.add("", against(unicast, "with no cache"));
        if peak < unicast_with_cache {
            let share = percent(peak, unicast_with_cache);
            facts.add("saving", format!("the peak took {share} of unicast with the same cache"));
        }
        let mut verified = Vec::new();
        for (user, file) in demands {
            let text = format!("edge {user:<3} {:>9}  {}", bytes(file.size()), file.name());
            facts.add(if verified.is_empty() { "verified" } else { "" }, text);
            verified.push(json!({ "user": user, "name": file.name(), "bytes": file.size() }));
        }
        if let Err(reason) = &self.multicast {
            facts.add(
                "note",
                format!("the saving needs multicast, and this run sent none: {reason}"),
            );
        }
        let mut paragraphs = vec![facts.to_string()];
        if plan.tiers.needs_keys() {
            paragraphs.push("What follows is computed, for a site that stays busy.".to_owned());
            paragraphs.extend(totals.paragraphs());
        }

        let json = json!({
            "generated": args.trial.library.is_none(),
            "library": survey,
            "layout": self.catalog.layout(),
            "transport": if self.multicast.is_ok() { "multicast" } else { "http" },
            "why_no_multicast": self.multicast.as_ref().err(),
            "sent_cache_bytes": traffic.cache_bytes,
            "sent_key_bytes": traffic.key_bytes,
            "sent_feed_bytes": traffic.feed_bytes,
            "spent_key_bytes": spent,
            "sent_http_bytes": traffic.http_bytes,
            "sent_multicast_bytes": multicast,
            "broadcast_bytes": traffic.broadcast_bytes,
            "unicast_bytes": unicast,
            "unicast_with_cache_bytes": unicast_with_cache,
            "traffic": totals.json(),
            "verified": verified,
        });
        args.format.report(&json, &paragraphs.join("\n\n"))
    }
}
