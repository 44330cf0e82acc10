//! Flags that several commands share.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use veilcast::planning::{Globs, Tiering};
use veilcast::{
    BackendKind, Demands, Engine, EngineBuilder, Kernel, Memory, Packing, Scheme, Settings, Site,
    Size,
};

use crate::cli::process::memory;
use crate::cli::{Failure, Outcome};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Backend {
    /// For each job, the CPU or a graphics card that should finish it sooner
    Auto,
    /// Plain scalar code, for checking the others
    Reference,
    /// SIMD kernels on all cores
    Cpu,
    /// Compute shaders; an error if there is no adapter
    Gpu,
}

impl From<Backend> for BackendKind {
    fn from(backend: Backend) -> Self {
        match backend {
            Backend::Auto => Self::Auto,
            Backend::Reference => Self::Reference,
            Backend::Cpu => Self::Cpu,
            Backend::Gpu => Self::Gpu,
        }
    }
}

/// How to compute. The bytes that come out are the same under all of these.
#[derive(Args, Clone)]
#[command(next_help_heading = "Computing")]
pub struct Compute {
    /// What does the arithmetic
    #[arg(long, value_enum, default_value = "auto")]
    pub backend: Backend,
    /// A CPU kernel from `veilcast backends` [default: the best]
    #[arg(long, value_name = "NAME")]
    pub kernel: Option<String>,
    /// How many threads to use [default: one for each core]
    #[arg(long, value_name = "COUNT")]
    pub threads: Option<usize>,
    /// A ceiling on buffers, such as 128MiB [default: 192MiB, and 32MiB for each thread]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    pub ram: Option<u64>,
    /// A graphics adapter from `veilcast backends`: its number, or a part of its name
    #[arg(long, value_name = "ADAPTER")]
    pub adapter: Option<String>,
    /// Check a share of the stripes (such as 5%; all if none is given) on a second back end
    #[arg(long, value_name = "SHARE", num_args = 0..=1, default_missing_value = "all", value_parser = share)]
    pub verify: Option<f64>,
}

impl Compute {
    pub fn builder(&self) -> Outcome<EngineBuilder> {
        let mut builder =
            Engine::builder().backend(self.backend.into()).verify(self.verify.unwrap_or(0.0));
        builder = builder.map_files(true);
        if let Some(bytes) = self.ram {
            builder = builder.ram(bytes);
        }
        if let Some(name) = &self.kernel {
            builder = builder
                .kernel(Kernel::named(name).map_err(|error| Failure::from(error).of_arguments())?);
        }
        if let Some(count) = self.threads {
            builder = builder.threads(count);
            if count == 1 {
                memory::note_one_thread();
            }
        }
        if let Some(selector) = &self.adapter {
            builder = builder.adapter(selector);
        }
        Ok(builder)
    }

    pub fn engine(&self) -> Outcome<Engine> {
        self.builder()?.build().map_err(|error| Failure::from(error).of_arguments())
    }
}

/// How much of the library stays in memory, or on a graphics card.
#[derive(Args, Clone, Copy, Default)]
#[command(next_help_heading = "Computing")]
pub struct Residency {
    /// Keep this much of the library in memory, or on the graphics card if one is in use: a share (100%) or bytes (6GiB)
    #[arg(long, value_name = "SIZE")]
    pub resident: Option<Size>,
}

impl Residency {
    pub const NOTHING_KEPT: &str = "--resident keeps nothing: SIZE is less than one stripe of all the slots, or the back end is `reference`";

    /// In bytes.
    pub fn budget(self, site: &Site) -> Option<u64> {
        let size = self.resident?;
        // The last stripe is padded, so the whole is a little larger than the slots.
        if matches!(size, Size::Share(1.0..)) {
            return Some(u64::MAX);
        }
        let tiers = site.catalog().tiers().iter();
        Some(size.of(tiers.map(|tier| tier.slot_bytes() * u64::from(tier.slots())).sum()))
    }
}

fn bytes(text: &str) -> Result<u64, String> {
    match text.parse() {
        Ok(Size::Bytes(bytes)) if bytes >= 1 << 20 => Ok(bytes),
        _ => Err("give a size of 1MiB or more, such as 128MiB or 2GB".to_owned()),
    }
}

fn share(text: &str) -> Result<f64, String> {
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
        None if text == "all" => Ok(1.0),
        None => text.parse(),
    };
    match share {
        Ok(share) if share > 0.0 && share <= 1.0 => Ok(share),
        _ => Err("give a share above zero, such as 5%, 0.05 or all".to_owned()),
    }
}

/// Parses one of `all` by its name, and lists the names in help and completions.
fn named<T: Copy + Send + Sync + std::str::FromStr<Err = veilcast::Error>>(
    all: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(all.iter().copied().map(name)).try_map(|name| name.parse::<T>())
}

/// The choices of a placement other than its users and its cache size.
#[derive(Args, Clone)]
#[command(next_help_heading = "Placement")]
pub struct PlacementArgs {
    /// [default: wedge with --t, and the best with --cache]
    #[arg(long, value_name = "NAME", value_parser = named(Scheme::ALL, Scheme::name))]
    pub scheme: Option<Scheme>,
    /// Keys of each tier in each new cache; a request spends one for each slot of its file [default:
    /// the planner's choice; with --active, 1 or as many as the largest file needs]
    #[arg(long, value_name = "COUNT")]
    pub keys: Option<u32>,
    /// What users may ask for: any linear combination, XORs of files, or files alone [default: any,
    /// or files with --tiers or without --active]
    #[arg(long, value_parser = named(Demands::ALL, Demands::name))]
    pub demands: Option<Demands>,
    /// Let everyone see the demands; caches are smaller and need no keys
    #[arg(long)]
    pub no_privacy: bool,
    /// Give each file a slot of its own, so that any files can be combined
    #[arg(long, conflicts_with = "slot_size")]
    pub one_per_slot: bool,
    /// Cut larger files over several slots of this size [default: the largest file's]
    #[arg(long, value_name = "SIZE")]
    pub slot_size: Option<Size>,
    /// Leave out the files and folders that match, such as .DS_Store, '*.part' or /drafts; give this
    /// once for each pattern. A site remembers them
    #[arg(long, value_name = "GLOB")]
    pub exclude: Vec<Globs>,
    /// Let a small file cost little, in tiers or in one pool of small slots. A request then shows the
    /// size class of its file
    #[arg(long, value_name = "auto|COUNT", value_parser = tiering)]
    pub tiers: Option<Tiering>,
    /// The fewest files that a tier or a class may have; a bundle counts as one [default: 16]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    pub min_crowd: Option<u32>,
    /// Keep the files that match whole in every cache, where they cost no key and no traffic; give
    /// this once for each pattern
    #[arg(long, value_name = "GLOB")]
    pub pin: Vec<Globs>,
    /// Lay each folder that matches, such as 'films/*', in one slot, so that one request brings all
    /// of it; give this once for each pattern
    #[arg(long, value_name = "GLOB")]
    pub bundle: Vec<Globs>,
}

fn tiering(text: &str) -> Result<Tiering, &'static str> {
    match text.parse() {
        Ok(count @ 1..) => Ok(Tiering::AtMost(count)),
        _ if text.eq_ignore_ascii_case("auto") => Ok(Tiering::Auto),
        _ => Err("give auto, or a number of tiers from 1 up"),
    }
}

impl PlacementArgs {
    fn packing(&self) -> Packing {
        match self.slot_size {
            Some(size) => Packing::SlotSize(size),
            None if self.one_per_slot => Packing::OnePerSlot,
            None => Packing::Shared,
        }
    }

    pub fn settings(&self, users: u32, active: u32, memory: Memory) -> Outcome<Settings> {
        if self.tiers.is_some() && self.slot_size.is_some() {
            return Err(Failure::usage(
                "--tiers cannot be used with --slot-size, unless the planner chooses K'",
            ));
        }
        let mut settings = Settings::new(users, active, memory);
        settings.demands = default_demands(self.tiers.unwrap_or_default());
        Ok(self.applied_to(settings))
    }

    pub fn applied_to(&self, mut settings: Settings) -> Settings {
        settings.keys = self.keys.unwrap_or(1);
        settings.keys_for_any_file = self.keys.is_none();
        settings.scheme = self.scheme;
        settings.private = !self.no_privacy;
        settings.packing = self.packing();
        settings.tiers = self.tiers.unwrap_or_default();
        settings.demands = self.demands.unwrap_or(settings.demands);
        settings.min_crowd = self.min_crowd.unwrap_or(settings.min_crowd);
        settings.exclude = self.exclude.iter().cloned().collect();
        settings.pin = self.pin.iter().cloned().collect();
        settings.bundle = self.bundle.iter().cloned().collect();
        settings
    }
}

/// Files of different tiers cannot be combined, and queries for files alone travel as bits.
pub fn default_demands(tiers: Tiering) -> Demands {
    if tiers == Tiering::One { Demands::default() } else { Demands::Files }
}

/// How large the caches are.
#[derive(Args, Clone)]
#[command(next_help_heading = "Placement")]
pub struct CacheSize {
    /// The scheme's corner point: caches grow with T, and the broadcast shrinks
    #[arg(long, value_name = "T")]
    pub t: Option<u32>,
    /// The most that a user may store, keys included: a share of the library (25%) or bytes (10GiB)
    #[arg(long, value_name = "SIZE")]
    pub cache: Option<Size>,
}

impl CacheSize {
    /// For a given K'. `None` if the flags leave it open. `single-message` has only one corner point.
    pub fn memory(&self, scheme: Option<Scheme>, active: u32) -> Outcome<Option<Memory>> {
        match (self.cache, self.t) {
            (Some(_), Some(_)) => Err(Failure::usage(
                "--t cannot be used with --cache, unless the planner chooses K'",
            )),
            (Some(size), None) => Ok(Some(Memory::Cache(size))),
            (None, t) => Ok(t.or_else(|| scheme?.only_t(active)).map(Memory::T)),
        }
    }
}
