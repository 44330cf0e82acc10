//! The one runner of `demo`, `demo --cdn` and `bench`. It places a library in a temporary folder,
//! and has a [`Transport`] bring K' users the largest files: the peak that a link must be sized for.

mod args;
mod files;
mod sample;
mod timing;

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde::Serialize;
use tempfile::TempDir;
use veilcast::planning::curves::Tradeoff;
use veilcast::planning::{Plan, Size};
use veilcast::reports::{CatalogFile, Name, Placed};
use veilcast::running::Cancel;
use veilcast::{Catalog, Engine, Settings, Site};

pub use self::args::CycleArgs;
pub use self::files::{Feeding, Files, KeySource, Phases};
pub use self::sample::Sample;
pub use self::timing::Timing;
use crate::cli::report::{self, Format, progress, warnings};
use crate::cli::{Failure, Outcome};

/// How caches, requests and broadcasts travel between the server and its users.
pub trait Transport {
    /// What it measures on the way.
    type Measured;

    /// The K' users who ask. The others stay offline.
    fn online(&self, settings: &Settings) -> Vec<u32>;

    /// Whether their caches are to be placed in the site's folder.
    fn needs_placed_caches(&self) -> bool;

    /// Brings each user its file, and fails unless [`Cycle::is_original`] holds for all of them.
    fn serve(&self, site: Site, cycle: &Cycle) -> Outcome<Self::Measured>;
}

/// A cycle whose library has been placed.
pub struct Cycle<'a> {
    /// It draws progress bars, and can be cancelled.
    pub engine: &'a Engine,
    pub library: &'a Path,
    /// An empty folder but for the site. It goes when the cycle ends.
    pub scratch: &'a Path,
    pub site_folder: &'a Path,
    pub plan: &'a Plan,
    pub online: &'a [u32],
    /// The tier that is asked in, since a round is of one tier.
    pub tier: usize,
    /// Its files, the largest first.
    pub files: Vec<&'a CatalogFile>,
}

impl<'a> Cycle<'a> {
    /// What each online user asks for in a round, counting from 0.
    pub fn wanted(&self, round: usize) -> impl Iterator<Item = (u32, &'a CatalogFile)> {
        self.online.iter().copied().zip(self.files.iter().copied().cycle().skip(round))
    }

    /// A check that owes nothing to the engine's own hashes.
    pub fn is_original(&self, name: &Name, copy: impl Read) -> io::Result<bool> {
        const BUFFER_BYTES: usize = 256 << 10;
        let original = File::open(self.library.join(Path::new(name)))?;
        let mut original = BufReader::with_capacity(BUFFER_BYTES, original);
        let mut copy = BufReader::with_capacity(BUFFER_BYTES, copy);
        loop {
            let expected = original.fill_buf()?;
            let actual = copy.fill_buf()?;
            let len = expected.len().min(actual.len());
            if len == 0 || expected[..len] != actual[..len] {
                return Ok(expected.is_empty() && actual.is_empty());
            }
            original.consume(len);
            copy.consume(len);
        }
    }
}

/// What came of a cycle.
pub struct Finished<M> {
    pub plan: Plan,
    /// It counts the library's bytes once.
    pub place: Timing,
    pub verified: Vec<Verified>,
    pub measured: M,
}

impl<M> Finished<M> {
    /// The sizes of the verified files, which is what unicast sends to users with no cache.
    pub fn verified_bytes(&self) -> u64 {
        self.verified.iter().map(|file| file.bytes).sum()
    }
}

/// A user whose file equalled the original.
#[derive(Serialize)]
pub struct Verified {
    pub user: u32,
    pub name: Name,
    pub bytes: u64,
}

impl Verified {
    /// Its line in a report, where a user is called `role`.
    pub fn line(&self, role: &str) -> String {
        format!("{role} {:<3} {:>9}  {}", self.user, report::bytes(self.bytes), self.name)
    }
}

/// Runs cycles on one library, in a temporary folder that goes when it is dropped.
pub struct Runner {
    library: PathBuf,
    scratch: TempDir,
    cancel: Cancel,
    has_warned: bool,
}

impl Runner {
    /// On the user's library, or else on `sample`, in the size that the flags give.
    pub fn new(args: &CycleArgs, mut sample: Sample, cancel: &Cancel) -> Outcome<Self> {
        let scratch = tempfile::Builder::new().prefix("veilcast-").tempdir();
        let scratch = scratch
            .map_err(Failure::cannot("make a temporary folder (set TMPDIR to choose where)"))?;
        match args.size {
            Some(Size::Bytes(bytes)) => sample.bytes = bytes,
            Some(_) => return Err(Failure::usage("give --size in bytes, such as 4GiB")),
            None => {}
        }
        let library = match &args.library {
            Some(library) => library.clone(),
            None => sample.generate(scratch.path(), cancel)?,
        };
        Ok(Self { library, scratch, cancel: cancel.clone(), has_warned: false })
    }

    /// As [`new`](Self::new), but a person is first told that a library will be generated.
    pub fn for_demo(
        args: &CycleArgs,
        bytes: u64,
        cancel: &Cancel,
        format: Format,
    ) -> Outcome<Self> {
        if args.library.is_none() && !format.json {
            report::print(
                "No folder was given, so this demo generates a library of random files.\n",
            )?;
        }
        Self::new(args, Sample::unequal(bytes), cancel)
    }

    pub fn library(&self) -> &Path {
        &self.library
    }

    /// Runs one cycle. The first also warns of what is amiss with the plan.
    pub fn run<T: Transport>(
        &mut self,
        engine: &Engine,
        settings: &Settings,
        transport: &T,
    ) -> Outcome<Finished<T::Measured>> {
        let engine = progress::with_bars(engine).with_cancel(&self.cancel);
        let scratch = self.scratch.path().join("cycle");
        let site_folder = scratch.join("site");
        // Wrong numbers are refused before a list of that many users is made.
        Tradeoff::new(settings, 1, None)?;
        let online = transport.online(settings);
        let caches = if transport.needs_placed_caches() { online.clone() } else { Vec::new() };
        let start = Instant::now();
        let Placed { site, plan, skipped, work, .. } =
            engine.place_folder(&self.library, &site_folder, settings, caches)?;
        let place = Timing::since(start, plan.survey.library_bytes);
        if !self.has_warned {
            warnings::about_plan(&skipped, &plan, settings);
            self.has_warned = true;
        }
        report::warn_of_fallback(&work);

        // The last tier that is sent has the largest files.
        let tier = plan.tiers.iter().rposition(|tier| !tier.is_pinned()).unwrap_or(0);
        let catalog = site.catalog().clone();
        let cycle = Cycle {
            engine: &engine,
            library: &self.library,
            scratch: &scratch,
            site_folder: &site_folder,
            plan: &plan,
            online: &online,
            tier,
            files: largest_first(&catalog, tier),
        };
        let served = transport.serve(site, &cycle);
        // A transport that is cancelled may fail in other words.
        if self.cancel.is_cancelled() {
            return Err(veilcast::Error::Cancelled.into());
        }
        let measured = served?;
        let mut verified = Vec::new();
        for (user, file) in cycle.wanted(0) {
            verified.push(Verified { user, name: file.name().clone(), bytes: file.size() });
        }
        fs::remove_dir_all(scratch).map_err(Failure::cannot("clear the temporary folder"))?;
        Ok(Finished { plan, place, verified, measured })
    }
}

fn largest_first(catalog: &Catalog, tier: usize) -> Vec<&CatalogFile> {
    let is_in_tier = |file: &&CatalogFile| catalog.tier_of(file).tier() == tier;
    let mut files: Vec<&CatalogFile> = catalog.files().iter().filter(is_in_tier).collect();
    files.sort_by_key(|file| Reverse(file.size()));
    files
}
