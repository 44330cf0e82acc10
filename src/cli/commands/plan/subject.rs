//! What the flags of `plan` ask about.

use std::io;

use veilcast::logs::AccessLog;
use veilcast::planning::curves::Tradeoff;
use veilcast::planning::{Plan, Recommendation, Size, Survey};
use veilcast::reports::Advice;
use veilcast::storage::{ReadAt, Source};
use veilcast::{Library, Memory, Settings};

use super::PlanArgs;
use super::replay::Replayed;
use crate::cli::report::{count, warnings};
use crate::cli::{Failure, Outcome};

/// The cache size where a library is given without one.
const ASSUMED_CACHE: Size = Size::Share(0.25);

/// What is being planned for.
pub struct Subject {
    /// With the memory that was asked for or assumed, or else a stand-in.
    pub settings: Settings,
    /// The same before K' and the keys were filled in from the plan.
    pub given: Settings,
    pub assumption: Option<String>,
    /// Those of the first tier, as is the tradeoff.
    pub slots: u32,
    pub tradeoff: Tradeoff,
    /// Present where bytes can be counted.
    pub library: Option<Library>,
    planned: Option<Planned>,
    /// Present where there is a memory to recommend a point for.
    pub recommendation: Option<Recommendation>,
}

/// A plan, and the replay of any log against the plan that its first half would have given.
struct Planned {
    plan: Plan,
    replayed: Option<Replayed>,
}

impl Subject {
    pub fn new(args: &PlanArgs) -> Outcome<Self> {
        let memory = args.model.memory()?;
        let stand_in = match args.model.active {
            Some(_) => Memory::T(0),
            None => Memory::Cache(ASSUMED_CACHE),
        };
        let settings = args.model.settings(args.users, memory.unwrap_or(stand_in))?;
        // Wrong numbers are refused before a large folder is listed.
        let slots = args.slots.unwrap_or(1);
        let tradeoff = Tradeoff::new(&settings, slots, None).map_err(refusal_of_numbers)?;
        if let Some(library) = library(args, &settings, slots)? {
            return Self::of_library(args, library, settings, memory.is_some());
        }
        if settings.planner.is_some() {
            return Err(Failure::usage(
                "the planner needs sizes: give --library DIR, or add --slot-size or --active to --slots",
            ));
        }
        let recommendation = match memory {
            Some(_) => Some(Recommendation::for_slots(&settings, slots)?),
            None => None,
        };
        Ok(Self {
            given: settings.clone(),
            settings,
            assumption: None,
            slots,
            tradeoff,
            library: None,
            planned: None,
            recommendation,
        })
    }

    fn of_library(
        args: &PlanArgs,
        library: Library,
        mut settings: Settings,
        has_memory: bool,
    ) -> Outcome<Self> {
        let log = args.model.log.read(&library, settings.users)?;
        settings = args.model.informed(&settings, log.as_ref());
        let mut assumption = None;
        if !has_memory {
            settings.memory = Memory::Cache(ASSUMED_CACHE);
            assumption =
                Some(format!("assuming a cache of {ASSUMED_CACHE} (give yours with --cache)"));
        }
        let planned = match Planned::new(args, &library, &settings, log.as_ref()) {
            Err(refusal) if !has_memory && settings.planner.is_none() => {
                let pins = if settings.pin.is_empty() { "" } else { " and the pinned files" };
                settings.memory = Memory::T(0);
                assumption = Some(format!(
                    "assuming t = 0, since {ASSUMED_CACHE} of this library cannot hold a catalog{pins}"
                ));
                Planned::new(args, &library, &settings, log.as_ref()).map_err(|_| refusal)?
            }
            planned => planned?,
        };
        let plan = &planned.plan;
        warnings::about_plan(library.skipped(), plan, &settings);
        let recommendation = Some(Recommendation::for_plan(&library, &settings, plan)?);
        let given = settings.clone();
        settings.keys = plan.keys;
        settings.active = plan.layout.active();
        let slots = plan.layout.slots();
        Ok(Self {
            assumption,
            slots,
            tradeoff: Tradeoff::new(&settings, slots, Some(plan.layout.slot_bytes()))?,
            recommendation,
            given,
            library: Some(library),
            planned: Some(planned),
            settings,
        })
    }

    pub fn plan(&self) -> Option<&Plan> {
        self.planned.as_ref().map(|planned| &planned.plan)
    }

    pub fn replayed(&self) -> Option<&Replayed> {
        self.planned.as_ref()?.replayed.as_ref()
    }

    pub fn survey(&self) -> Option<&Survey> {
        self.plan().map(|plan| &plan.survey)
    }

    pub fn has_tiers(&self) -> bool {
        self.plan().is_some_and(Plan::has_tiers)
    }

    pub fn is_planned(&self) -> bool {
        self.settings.planner.is_some()
    }

    pub fn title(&self) -> String {
        let Settings { users, active, demands, private, keys, .. } = self.settings;
        let privacy = match (private, keys) {
            (false, _) => "NOT private".to_owned(),
            (true, keys) => format!("private, with {} in a cache", count(keys.max(1), "key")),
        };
        let users = count(users, "user");
        let slots = count(self.slots, "slot");
        let slots = if self.has_tiers() { format!("{slots} in the first tier") } else { slots };
        format!("{users}, {active} active, {slots}; demands: {demands}, {privacy}")
    }
}

impl Planned {
    fn new(
        args: &PlanArgs,
        library: &Library,
        settings: &Settings,
        log: Option<&AccessLog>,
    ) -> Outcome<Self> {
        let plan = library.plan(settings)?;
        let replayed = log.map(|log| Replayed::new(log, library, settings, args)).transpose()?;
        Ok(Self { plan, replayed })
    }
}

/// The number of slots was given outright here, so no slot size would change it.
fn refusal_of_numbers(error: veilcast::Error) -> Failure {
    if error.advice() == Some(Advice::LargerSlots) {
        return Failure::new(format!("{}; lower --slots", error.problem()));
    }
    error.into()
}

/// `None` if no sizes are known.
fn library(args: &PlanArgs, settings: &Settings, slots: u32) -> Outcome<Option<Library>> {
    if let Some(folder) = &args.library {
        return Ok(Some(Library::open_excluding(folder, &settings.exclude)?));
    }
    match args.model.placement.slot_size {
        Some(Size::Bytes(bytes)) => {
            let file = |slot| (format!("file-{slot:07}"), Source::new("", SizeOnly(bytes)));
            Ok(Some(Library::from_files((0..slots).map(file))?))
        }
        Some(_) => Err(Failure::usage("with --slots, give --slot-size in bytes, such as 64MiB")),
        None => Ok(None),
    }
}

/// A file that has only a size, which is all that planning looks at.
struct SizeOnly(u64);

impl ReadAt for SizeOnly {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0)
    }

    fn read_exact_at(&self, _buffer: &mut [u8], _offset: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
