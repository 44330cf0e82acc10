//! The point to place at, what it is measured against, and the settings that would do better.

use super::curves::{Choice, Exact, Tradeoff};
use super::{Memory, Plan, Settings, Tiering, Traffic};
use crate::Result;
use crate::library::Library;
use crate::scheme::{Demands, Scheme};

/// Smaller rounds are suggested where their load is at most this share of one round's.
const WORTH_ROUNDS: f64 = 0.9;
/// Tiers are suggested where a request would cost at most this share of what it does without.
const WORTH_TIERS: f64 = 0.5;
/// The planner knows the total traffic, and tells of any real saving in it.
const WORTH_PLANNED_TIERS: f64 = 0.95;

/// What some settings achieve beside unicast and the converse, and which others would do better.
///
/// With tiers, all that is counted in slots describes the first tier.
///
/// ```
/// use veilcast::planning::{Demands, Recommendation, Size};
/// use veilcast::{Memory, Settings};
///
/// let settings = Settings::new(30, 12, Memory::Cache(Size::Share(0.25)));
/// let best = Recommendation::for_slots(&settings, 20)?;
/// assert!(best.converse < best.choice.load.to_f64());
/// assert_eq!(best.unicast, 9.0);
/// assert_eq!(best.faster_demands, Some(Demands::Files));
/// # Ok::<(), veilcast::Error>(())
/// ```
#[derive(Clone, PartialEq, Debug)]
#[non_exhaustive]
pub struct Recommendation {
    /// The corner points.
    pub choice: Choice,
    /// The slots that unicast would send for K' requests, with the same cache size.
    pub unicast: f64,
    /// The slots that any scheme must send for them.
    pub converse: f64,
    /// That bound in bytes, for a library whose slots are all of one size.
    pub converse_bytes: Option<u64>,
    /// All the traffic that requests cause, in slots.
    pub traffic: Traffic,
    /// Whether requests spend keys.
    pub spends_keys: bool,
    /// If some users cannot share a round: those whose numbers differ by a multiple of this.
    pub clashing_users: Option<u32>,
    /// A lower K' that sends less, where the better points for this one are too large to run.
    pub smaller_rounds: Option<SmallerRounds>,
    /// Demands that are delivered faster, and suffice for users who only ask for files.
    pub faster_demands: Option<Demands>,
    /// Settings with tiers, where requests would cost far less under them.
    pub with_tiers: Option<Alternative>,
}

/// A way to serve K' requests in several rounds.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct SmallerRounds {
    /// The users that each round serves.
    pub active: u32,
    /// How many rounds it takes.
    pub rounds: u32,
    /// The slots in all of them.
    pub load: Exact,
}

/// Other settings for the same library.
#[derive(Clone, PartialEq, Debug)]
#[non_exhaustive]
pub struct Alternative {
    /// The settings.
    pub settings: Settings,
    /// What they would make.
    pub plan: Plan,
}

impl Recommendation {
    /// For so many files that each fill a slot, of a size that is not known.
    pub fn for_slots(settings: &Settings, slots: u32) -> Result<Self> {
        let tradeoff = Tradeoff::new(settings, slots, None)?;
        let choice = tradeoff.choose(settings.memory)?;
        Ok(Self::new(&tradeoff, choice, settings, None))
    }

    /// For the plan that these settings make of this library.
    pub fn for_plan(library: &Library, settings: &Settings, plan: &Plan) -> Result<Self> {
        let with_tiers = with_tiers(library, settings.clone(), plan);
        let settings =
            Settings { keys: plan.keys, active: plan.layout.active(), ..settings.clone() };
        let slot_bytes = plan.layout.slot_bytes();
        let tradeoff = Tradeoff::new(&settings, plan.layout.slots(), Some(slot_bytes))?;
        let choice = tradeoff.describe(&plan.layout);
        let mut recommendation = Self::new(&tradeoff, choice, &settings, Some(plan));
        if !plan.has_tiers() {
            let load = tradeoff.converse().load_at(plan.costs.cache as f64 / slot_bytes as f64);
            recommendation.converse_bytes = Some((load * slot_bytes as f64) as u64);
        }
        recommendation.with_tiers = with_tiers;
        Ok(recommendation)
    }

    fn new(tradeoff: &Tradeoff, choice: Choice, settings: &Settings, plan: Option<&Plan>) -> Self {
        let held = choice.memory.to_f64();
        let missing = (1.0 - held / f64::from(tradeoff.slots())).max(0.0);
        let spends_keys = match plan {
            Some(plan) => plan.costs.keys > 0,
            None => choice.key.to_f64() > 0.0,
        };
        // Without keys there are no pads, and a request for a file is made of bits anyway.
        let files_are_faster = spends_keys && settings.demands != Demands::Files;
        let vectors = choice.parts.iter().filter_map(|part| part.scheme.code_vectors()).min();
        let has_tiers = plan.is_some_and(Plan::has_tiers);
        Self {
            unicast: missing * f64::from(settings.active),
            converse: tradeoff.converse().load_at(held),
            converse_bytes: None,
            traffic: tradeoff.traffic(&choice),
            spends_keys,
            clashing_users: vectors.filter(|&vectors| settings.users > vectors),
            smaller_rounds: if has_tiers || settings.planner.is_some() {
                None
            } else {
                smaller_rounds(tradeoff, &choice, settings)
            },
            faster_demands: files_are_faster.then_some(Demands::Files),
            with_tiers: None,
            choice,
        }
    }
}

fn smaller_rounds(
    tradeoff: &Tradeoff,
    choice: &Choice,
    settings: &Settings,
) -> Option<SmallerRounds> {
    let point_is_given = matches!(settings.memory, Memory::T(_));
    if point_is_given || settings.scheme.unwrap_or_default() != Scheme::default() {
        return None;
    }
    let (active, load) = tradeoff.best_in_rounds(&choice.memory)?;
    if load.to_f64() >= WORTH_ROUNDS * choice.load.to_f64() {
        return None;
    }
    Some(SmallerRounds { active, rounds: settings.active.div_ceil(active), load })
}

fn with_tiers(library: &Library, mut settings: Settings, plan: &Plan) -> Option<Alternative> {
    let is_planned = settings.planner.is_some();
    let may_help = is_planned || plan.costs.alone / 2 > plan.costs.file;
    if settings.tiers != Tiering::One || !may_help {
        return None;
    }
    settings.tiers = Tiering::Auto;
    if !is_planned {
        settings.keys = plan.keys;
        settings.demands = Demands::Files;
    }
    let tiered = library.plan(&settings).ok()?;
    let helps = match (&tiered.forecast, &plan.forecast) {
        (Some(with), Some(without)) if is_planned => {
            (with.total as f64) < WORTH_PLANNED_TIERS * without.total as f64
        }
        _ => {
            tiered.has_tiers() && tiered.costs.alone as f64 <= WORTH_TIERS * plan.costs.alone as f64
        }
    };
    helps.then_some(Alternative { settings, plan: tiered })
}
