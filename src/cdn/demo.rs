//! `veilcast demo --cdn`: an origin and its edges in one process, talking over loopback.

use std::cmp::Reverse;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axum::body::Bytes;
use axum::http::request;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde_json::json;
use tokio_util::sync::CancellationToken;
use veilcast::{Cancel, Catalog, CatalogFile, Engine, Placed, Site, Survey};

use super::credentials::OriginCredentials;
use super::http::client::{Client, Reply};
use super::runtime::{self, Running};
use super::{edge, origin};
use crate::cli::demo::{DemoArgs, uncached_share};
use crate::cli::report::{self, Facts, bytes, count, percent};
use crate::cli::{Failure, Outcome, progress, sample};

const GENERATED_FILES: u64 = 24;
const GENERATED_BYTES: u64 = 128 << 20;
const LOOPBACK: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
/// For any one step. All the edges ask together, so the origin never waits for its deadline.
const PATIENCE: Duration = Duration::from_secs(600);

pub fn demo(args: &DemoArgs) -> Outcome {
    let (engine, scratch) = (args.compute.engine()?, sample::scratch_folder()?);
    if args.trial.library.is_none() && !args.format.json {
        report::print("No folder was given, so this demo generates a library of random files.\n")?;
    }
    runtime::log_to_stderr(tracing::Level::WARN);
    runtime::until_signal(async |stop| {
        let (cancel, signal) = (Cancel::new(), stop.clone());
        let placing = progress::with_bars(&engine).with_cancel(&cancel);
        let switch = cancel.clone();
        tokio::spawn(async move {
            signal.cancelled().await;
            switch.cancel();
        });
        let sizes = |total| sample::unequal_sizes(GENERATED_FILES, total);
        let library = args.trial.library(scratch.path(), GENERATED_BYTES, sizes, &cancel)?;
        let settings = args.trial.settings(30, 8, 2);
        let Placed { site, plan, skipped, .. } =
            placing.place_folder(&library, scratch.path().join("site"), &settings, [])?;
        report::warn_about_library(&skipped, &plan.survey);

        let stage =
            Stage { engine, library, scratch: scratch.path(), catalog: site.catalog().clone() };
        let traffic = stop.run_until_cancelled(stage.run(site, stop.child_token())).await;
        stage.report(args, &plan.survey, &traffic.ok_or(veilcast::Error::Cancelled)??)
    })
}

struct Stage<'a> {
    engine: Engine,
    library: PathBuf,
    scratch: &'a Path,
    catalog: Catalog,
}

/// What the origin counted.
struct Traffic {
    caches: u64,
    keys: u64,
    broadcast: u64,
    http: u64,
}

impl Stage<'_> {
    /// K' edges, each with one of the largest files: the peak that a link must be sized for.
    fn demands(&self) -> Vec<(u32, &CatalogFile)> {
        let mut files: Vec<&CatalogFile> = self.catalog.files().iter().collect();
        files.sort_by_key(|file| Reverse(file.size()));
        (1..=self.catalog.layout().active()).zip(files.into_iter().cycle()).collect()
    }

    async fn run(&self, site: Site, stop: CancellationToken) -> Outcome<Traffic> {
        let (demands, mut credentials) = (self.demands(), OriginCredentials::generate()?.0);
        let enrolled = demands.iter().map(|&(user, _)| credentials.enroll(user));
        let enrolled = enrolled.collect::<Outcome<Vec<_>>>()?;
        let config = origin::Config {
            credentials,
            site,
            engine: self.engine.clone(),
            address: LOOPBACK,
            deadline: PATIENCE,
            store_bytes: u64::MAX,
            spool: self.scratch.to_owned(),
            transmitter: None,
        };
        let (origin, metrics) = origin::start(config, stop.clone()).await?;

        let mut edges = Vec::new();
        for (credentials, (user, file)) in enrolled.into_iter().zip(&demands) {
            let config = edge::Config {
                credentials,
                origin: origin.address.to_string(),
                state: self.scratch.join(format!("edge-{user}")),
                engine: self.engine.clone(),
                address: LOOPBACK,
                // Enough that no refill falls within the peak.
                keys: 2 * file.slots(),
                quiet: PATIENCE,
                keep_bytes: 0,
                timeout: PATIENCE,
                receiver: None,
            };
            edges.push(edge::start(config, stop.clone()).await?);
        }
        for edge in &edges {
            until_ready(edge).await.map_err(Failure::cannot("start an edge"))?;
        }

        let mut fetches = tokio::task::JoinSet::new();
        for (edge, (user, file)) in edges.iter().zip(&demands) {
            let name = percent_encode(file.name().as_bytes(), NON_ALPHANUMERIC).to_string();
            let (address, original) = (edge.address, self.library.join(Path::new(file.name())));
            let failed = Failure::cannot(format!("fetch {} from edge {user}", file.name()));
            fetches.spawn(async move { compare(address, &name, original).await.map_err(failed) });
        }
        while let Some(fetched) = fetches.join_next().await {
            fetched.map_err(Failure::new)??;
        }
        stop.cancel();
        for running in edges.into_iter().chain([origin]) {
            running.wait().await?;
        }
        Ok(Traffic {
            caches: metrics.cache_bytes.get(),
            keys: metrics.key_bytes.get(),
            broadcast: metrics.broadcast_bytes.get(),
            http: metrics.http_bytes.get(),
        })
    }

    fn report(&self, args: &DemoArgs, survey: &Survey, traffic: &Traffic) -> Outcome {
        let (demands, layout) = (self.demands(), self.catalog.layout());
        let unicast: u64 = demands.iter().map(|(_, file)| file.size()).sum();
        let slots: u64 = demands.iter().map(|(_, file)| file.slots() as u64).sum();
        let spent = slots * layout.key_bytes();
        let held = (traffic.caches + spent) / demands.len() as u64;
        let unicast_with_cache = uncached_share(unicast, held, survey.library_bytes);

        let mut facts = Facts::default();
        let edges = count(demands.len(), "edge");
        facts.survey(survey).layout(layout);
        facts.add("running", format!("an origin and {edges} on loopback, with TLS between them"));
        let line = |size: u64, what: &str| format!("{:>9}  {what}", bytes(size));
        let against = |size: u64, what: &str| {
            let times = size as f64 / traffic.broadcast as f64;
            line(size, &format!("{what}: {times:.2} times the broadcast"))
        };
        let share = percent(held, survey.library_bytes);
        let caches = format!("of caches; each, with a request's keys, is {share} of the library");
        facts.add("off-peak", line(traffic.caches, &caches));
        facts
            .add("", line(traffic.keys, &format!("of keys, of which {} were spent", bytes(spent))));
        facts.add("broadcast", line(traffic.broadcast, "for all, which multicast would send once"));
        facts.add("sent here", against(traffic.http, "as HTTP alone sends it to each edge"));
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
            "sent_cache_bytes": traffic.caches,
            "sent_key_bytes": traffic.keys,
            "spent_key_bytes": spent,
            "sent_http_bytes": traffic.http,
            "broadcast_bytes": traffic.broadcast,
            "unicast_bytes": unicast,
            "unicast_with_cache_bytes": unicast_with_cache,
            "verified": verified,
        });
        args.format.report(&json, &facts)
    }
}

async fn get(edge: SocketAddr, path: &str) -> io::Result<Reply> {
    let head = request::Builder::new().uri(path);
    Client::new(edge.to_string(), None).call(head, Bytes::new(), PATIENCE).await
}

async fn until_ready(edge: &Running) -> io::Result<()> {
    let polling = async {
        while !get(edge.address, "/health").await?.status.is_success() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    };
    tokio::time::timeout(PATIENCE, polling).await?
}

/// A check that owes nothing to the engine's own hashes.
async fn compare(edge: SocketAddr, name: &str, original: PathBuf) -> io::Result<()> {
    const CHUNK: usize = 256 << 10;
    let mut reply = get(edge, &format!("/files/{name}")).await?;
    if !reply.status.is_success() {
        return Err(io::Error::other(format!("it says {}", reply.status)));
    }
    let mut original = BufReader::new(File::open(original)?);
    loop {
        let mut expected = Vec::with_capacity(CHUNK);
        (&mut original).take(CHUNK as u64).read_to_end(&mut expected)?;
        if reply.take(CHUNK).await? != expected {
            return Err(io::Error::other("it sent other bytes than the original's"));
        }
        if expected.is_empty() {
            return Ok(());
        }
    }
}
