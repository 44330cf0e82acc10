//! `veilcast demo --cdn`: an origin and its edges in one process, talking over loopback.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::thread;

use serde_json::json;
use veilcast::net::{Edge, EdgeConfig, Origin, OriginConfig, OriginCredentials, Traffic};
use veilcast::planning::Survey;
use veilcast::reports::{CatalogFile, Placed};
use veilcast::running::Cancel;
use veilcast::{Catalog, Engine, Site};

use super::daemon;
use super::fetch::{self, PATIENCE};
use crate::cli::demo::{DemoArgs, uncached_share};
use crate::cli::failure::{Failure, Outcome};
use crate::cli::report::{self, Facts, bytes, count, percent};
use crate::cli::{progress, sample};

const GENERATED_FILES: u64 = 24;
const GENERATED_BYTES: u64 = 128 << 20;

pub fn run(args: &DemoArgs) -> Outcome {
    let (engine, scratch) = (args.compute.engine()?, sample::scratch_folder()?);
    if args.trial.library.is_none() && !args.format.json {
        report::print("No folder was given, so this demo generates a library of random files.\n")?;
    }
    daemon::log_to_stderr(tracing::Level::WARN);
    let cancel = daemon::shutdown_on_signal()?;
    let sizes = |total| sample::unequal_sizes(GENERATED_FILES, total);
    let library = args.trial.library(scratch.path(), GENERATED_BYTES, sizes, &cancel)?;
    let (placing, settings) =
        (progress::with_bars(&engine).with_cancel(&cancel), args.trial.settings(30, 8, 2));
    let Placed { site, plan, skipped, .. } =
        placing.place_folder(&library, scratch.path().join("site"), &settings, [])?;
    report::warn_about_library(&skipped, &plan.survey);

    let catalog = site.catalog().clone();
    let demo = Demo { engine, library, scratch: scratch.path(), catalog, cancel };
    match demo.run(site) {
        _ if demo.cancel.is_cancelled() => Err(veilcast::Error::Cancelled.into()),
        traffic => demo.report(args, &plan.survey, &traffic?),
    }
}

struct Demo<'a> {
    engine: Engine,
    library: PathBuf,
    scratch: &'a Path,
    catalog: Catalog,
    cancel: Cancel,
}

impl Demo<'_> {
    /// K' edges, each with one of the largest files: the peak that a link must be sized for.
    fn demands(&self) -> Vec<(u32, &CatalogFile)> {
        let mut files: Vec<&CatalogFile> = self.catalog.files().iter().collect();
        files.sort_by_key(|file| Reverse(file.size()));
        (1..=self.catalog.layout().active()).zip(files.into_iter().cycle()).collect()
    }

    fn run(&self, site: Site) -> Outcome<Traffic> {
        let (demands, mut credentials) = (self.demands(), OriginCredentials::generate()?);
        let enrolled = demands.iter().map(|&(user, _)| credentials.enroll(user));
        let enrolled = enrolled.collect::<Result<Vec<_>, _>>()?;
        let mut config = OriginConfig::new(site, credentials);
        (config.engine, config.cancel) = (self.engine.clone(), self.cancel.clone());
        (config.deadline, config.store_bytes) = (PATIENCE, u64::MAX);
        config.spool = self.scratch.to_owned();
        let origin = Origin::start(config)?;

        let mut edges = Vec::new();
        for (credentials, (user, file)) in enrolled.into_iter().zip(&demands) {
            let state = self.scratch.join(format!("edge-{user}"));
            let mut config = EdgeConfig::new(origin.address(), credentials, state);
            (config.engine, config.cancel) = (self.engine.clone(), self.cancel.clone());
            (config.quiet, config.timeout, config.keep_bytes) = (PATIENCE, PATIENCE, 0);
            // Enough that no refill falls within the peak.
            config.keys = 2 * file.slots() as u32;
            edges.push(Edge::start(config)?);
        }
        for edge in &edges {
            fetch::wait_until_healthy(edge.address()).map_err(Failure::cannot("start an edge"))?;
        }

        thread::scope(|scope| {
            let mut clients = Vec::new();
            // The edges move in here, so that a failure ends them, and with them the clients' waits.
            let edges = edges;
            for (edge, (user, file)) in edges.iter().zip(&demands) {
                let (address, name) = (edge.address(), file.name());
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
        Ok(traffic)
    }

    fn report(&self, args: &DemoArgs, survey: &Survey, traffic: &Traffic) -> Outcome {
        let (demands, layout) = (self.demands(), self.catalog.layout());
        let unicast: u64 = demands.iter().map(|(_, file)| file.size()).sum();
        let slots: u64 = demands.iter().map(|(_, file)| file.slots() as u64).sum();
        let spent = slots * layout.key_bytes();
        let held = (traffic.cache_bytes + spent) / demands.len() as u64;
        let unicast_with_cache = uncached_share(unicast, held, survey.library_bytes);

        let mut facts = Facts::default();
        let edges = count(demands.len(), "edge");
        facts.survey(survey).layout(layout);
        facts.add("running", format!("an origin and {edges} on loopback, with TLS between them"));
        let line = |size: u64, what: &str| format!("{:>9}  {what}", bytes(size));
        let against = |size: u64, what: &str| {
            let times = size as f64 / traffic.broadcast_bytes as f64;
            line(size, &format!("{what}: {times:.2} times the broadcast"))
        };
        let share = percent(held, survey.library_bytes);
        let caches = format!("of caches; each, with a request's keys, is {share} of the library");
        facts.add("off-peak", line(traffic.cache_bytes, &caches));
        facts.add(
            "",
            line(traffic.key_bytes, &format!("of keys, of which {} were spent", bytes(spent))),
        );
        facts.add(
            "broadcast",
            line(traffic.broadcast_bytes, "for all, which multicast would send once"),
        );
        facts.add("sent here", against(traffic.http_bytes, "as HTTP alone sends it to each edge"));
        facts.add("unicast", against(unicast_with_cache, "with the same cache"));
        facts.add("", against(unicast, "with no cache"));
        let mut verified = Vec::new();
        for (user, file) in demands {
            let text = format!("edge {user:<3} {:>9}  {}", bytes(file.size()), file.name());
            facts.add(if verified.is_empty() { "verified" } else { "" }, text);
            verified.push(json!({ "user": user, "name": file.name(), "bytes": file.size() }));
        }
        facts.add("note", "the saving needs multicast (`serve --multicast`); this demo sends none");

        let json = json!({
            "generated": args.trial.library.is_none(),
            "library": survey,
            "layout": layout,
            "transport": "http",
            "sent_cache_bytes": traffic.cache_bytes,
            "sent_key_bytes": traffic.key_bytes,
            "spent_key_bytes": spent,
            "sent_http_bytes": traffic.http_bytes,
            "broadcast_bytes": traffic.broadcast_bytes,
            "unicast_bytes": unicast,
            "unicast_with_cache_bytes": unicast_with_cache,
            "verified": verified,
        });
        args.format.report(&json, &facts)
    }
}
