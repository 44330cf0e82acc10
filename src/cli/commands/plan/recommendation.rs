//! The point to place at, and what it costs.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;
use veilcast::Memory;
use veilcast::planning::curves::{Exact, Portion};
use veilcast::planning::{
    Costs, Demands, Forecast, Layout, Plan, Recommendation, Size, SmallerRounds,
};

use super::subject::Subject;
use super::{PlanArgs, command};
use crate::cli::report::costs::{self, FILES_ARE_FASTER, PlanFields};
use crate::cli::report::number::{decimal, fraction, rounded};
use crate::cli::report::totals::Totals;
use crate::cli::report::{Facts, bytes, count, of_library};

/// The report of a [`Recommendation`]. What is counted in slots describes the first tier.
#[derive(Serialize)]
pub struct Recommended<'a> {
    #[serde(skip)]
    subject: &'a Subject,
    #[serde(skip)]
    recommendation: &'a Recommendation,
    #[serde(skip)]
    source_of_load: &'a str,
    /// The command with the suggested demands.
    #[serde(skip)]
    faster_command: Option<String>,
    assumption: Option<&'a str>,
    parts: &'a [Portion],
    memory: &'a Exact,
    load: &'a Exact,
    key: &'a Exact,
    unicast: f64,
    converse: f64,
    traffic: Totals,
    in_rounds: Option<&'a SmallerRounds>,
    with_tiers: Option<WithTiers<'a>>,
    bytes: Option<InBytes>,
    layout: Option<&'a Layout>,
    command: Option<String>,
    suggested_demands: Option<Demands>,
    #[serde(flatten)]
    plan: Option<PlanFields<'a>>,
}

#[derive(Serialize)]
struct WithTiers<'a> {
    forecast: Option<&'a Forecast>,
    costs: &'a Costs,
    command: Option<String>,
}

#[derive(Serialize)]
struct InBytes {
    cache: u64,
    cache_folder: u64,
    key: u64,
    broadcast: u64,
    unicast: u64,
    converse: Option<u64>,
    traffic: Totals,
}

impl InBytes {
    fn of(plan: &Plan, converse: Option<u64>) -> Self {
        let is_one_round = !plan.has_tiers() && plan.survey.largest_file_slots == 1;
        Self {
            cache: plan.costs.cache,
            cache_folder: plan.cache_folder_bytes,
            key: plan.tiers.key_bytes(),
            broadcast: if is_one_round {
                plan.layout.broadcast_bytes()
            } else {
                plan.costs.together
            },
            unicast: plan.costs.unicast.saturating_mul(plan.layout.active().into()),
            converse,
            traffic: Totals::in_bytes(plan),
        }
    }
}

impl<'a> Recommended<'a> {
    /// `None` if there is no cache size to go by.
    pub fn new(args: &PlanArgs, subject: &'a Subject) -> Option<Self> {
        let recommendation = subject.recommendation.as_ref()?;
        let command =
            |settings| Some(command::place(args.library.as_ref()?, settings, &args.model));
        let mut faster = subject.given.clone();
        faster.demands = recommendation.faster_demands.unwrap_or(faster.demands);
        let with_tiers = recommendation.with_tiers.as_ref().map(|tiered| WithTiers {
            forecast: tiered.plan.forecast.as_ref(),
            costs: &tiered.plan.costs,
            command: command(&tiered.settings),
        });
        let choice = &recommendation.choice;
        let plan = subject.plan();
        Some(Self {
            subject,
            recommendation,
            source_of_load: args.model.source_of_load(),
            faster_command: command(&faster),
            assumption: subject.assumption.as_deref(),
            parts: &choice.parts,
            memory: &choice.memory,
            load: &choice.load,
            key: &choice.key,
            unicast: recommendation.unicast,
            converse: recommendation.converse,
            traffic: Totals::in_slots(&recommendation.traffic, subject.settings.keys),
            in_rounds: recommendation.smaller_rounds.as_ref(),
            with_tiers,
            bytes: plan.map(|plan| InBytes::of(plan, recommendation.converse_bytes)),
            layout: plan.map(|plan| &plan.layout),
            command: command(&subject.given),
            suggested_demands: recommendation.faster_demands,
            plan: plan.map(PlanFields::of),
        })
    }

    pub fn command(&self) -> Option<&str> {
        self.command.as_deref()
    }

    fn add_schemes(&self, facts: &mut Facts) {
        let mut schemes = Vec::new();
        for part in self.parts {
            let mut text = format!("{} at t = {}", part.scheme, part.t);
            if self.parts.len() > 1 {
                text += &format!(", on {:.1}% of each slot", 100.0 * part.share.to_f64());
            }
            schemes.push(text);
        }
        facts.list("scheme", schemes);
    }

    fn facts_in_slots(&self) -> Facts {
        let Self { memory, load, key, .. } = self;
        let mut facts = Facts::default();
        let unicast = count(decimal(self.unicast), "slot");
        let converse = count(decimal(self.converse), "slot");
        let requests = count(self.subject.settings.active, "request");
        self.add_schemes(&mut facts);
        facts
            .add("cache", slots(memory))
            .add("broadcast", format!("{} for {requests}", slots(load)))
            .add(
                "unicast",
                format!("{unicast} for the same requests and cache size, without privacy"),
            )
            .add("converse", format!("{converse}; no scheme sends less with this cache size"));
        if self.recommendation.spends_keys {
            facts.add("one more key", format!("{}; each request spends one", slots(key)));
        }
        facts
    }

    fn facts_in_bytes(&self, plan: &Plan) -> Facts {
        let mut facts = Facts::default();
        facts.contents(plan);
        if self.subject.has_tiers() || self.subject.is_planned() {
            facts.users(&plan.layout);
        }
        if !self.subject.has_tiers() {
            self.add_schemes(&mut facts);
        }
        let cache = of_library(plan.costs.cache, plan.survey.library_bytes);
        facts.add("cache", format!("{cache}; at most {} on disk", bytes(plan.cache_folder_bytes)));
        if self.subject.is_planned() && self.recommendation.spends_keys {
            facts.add("stock", costs::stock(plan));
        }
        facts.crowd(plan).load(plan, &self.subject.settings, self.source_of_load);
        if self.subject.is_planned() {
            return facts;
        }
        facts.requests(plan);
        if let Some(converse) = self.recommendation.converse_bytes.map(bytes) {
            let slots = count(plan.layout.active(), "full slot");
            facts.add("converse", format!("{converse}; no scheme sends less for {slots}"));
        }
        if self.recommendation.spends_keys {
            let key = bytes(plan.tiers.key_bytes());
            let spent = bytes(plan.costs.keys);
            let each = if self.subject.has_tiers() { " for all tiers together" } else { "" };
            facts.add("one more key", format!("{key}{each}; a request spends {spent} on average"));
        }
        facts
    }

    fn write_remarks(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let subject = self.subject;
        if let Some(SmallerRounds { active: fewer, rounds, load, .. }) = self.in_rounds {
            let active = subject.settings.active;
            let load = match subject.survey() {
                Some(survey) => {
                    bytes((load.to_f64() * survey.slot_bytes as f64) as u64).to_string()
                }
                None => count(decimal(load.to_f64()), "slot"),
            };
            write!(
                f,
                "\n\nSmaller rounds would send less, since better points for {active} active users cannot run:\n\
                 with --active {fewer}, one broadcast serves them in {rounds} rounds, with about {load} in all."
            )?;
        }
        if let Some(vectors) = self.recommendation.clashing_users {
            write!(
                f,
                "\n\nUsers whose numbers differ by a multiple of {vectors} cannot share a round. When they\n\
                 ask together, the broadcast has more rounds and is longer."
            )?;
        }
        let Some(plan) = subject.plan() else { return Ok(()) };
        if let Some(shortage) = costs::shortage_of_keys(plan, &subject.settings) {
            write!(f, "\n\n{shortage}")?;
        }
        if let Some(size) = plan.survey.suggested_slot_bytes {
            let size = command::typed(Size::Bytes(size));
            write!(
                f,
                "\n\nPadding is cached and sent like data; --slot-size {size} would have less of it."
            )?;
        }
        let Some(WithTiers { costs, forecast, command }) = &self.with_tiers else { return Ok(()) };
        let crowd = count(costs.smallest_crowd.unwrap_or(0), "file");
        if let (Some(with), Some(without)) = (forecast, &plan.forecast)
            && subject.is_planned()
        {
            let share = costs::times(with.total as f64 / without.total as f64);
            write!(
                f,
                "\n\nWith --tiers auto, the origin would send {share} times as much. A request would then\n\
                 show the size class of its file, and hide among at least {crowd}."
            )?;
            return command.as_ref().map_or(Ok(()), |command| write!(f, "\n  {command}"));
        }
        let alone = bytes(costs.alone);
        let shared = bytes(costs.in_full_rounds);
        write!(
            f,
            "\n\nWith --tiers auto, a request would cost {alone} alone, or {shared} in full rounds.\n\
             It would show its tier, and the smallest of those would have {crowd}."
        )
    }
}

impl Display for Recommended<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let subject = self.subject;
        match (self.assumption, subject.settings.memory) {
            (Some(assumption), _) => write!(f, "Recommended, {assumption}:")?,
            (None, Memory::Cache(size)) => write!(f, "Recommended for a cache of {size}:")?,
            (None, _) => write!(f, "At the chosen t:")?,
        }
        if let Some(plan) = subject.plan() {
            write!(f, "\n\n{}", self.facts_in_bytes(plan))?;
            if let Some(table) = costs::tier_table(plan) {
                write!(f, "\n\n{table}")?;
            }
            if let Some(verdict) = costs::verdict(plan, &subject.settings) {
                write!(f, "\n\n{verdict}")?;
            }
        } else {
            write!(f, "\n\n{}", self.facts_in_slots())?;
        }
        if let Some(replayed) = subject.replayed() {
            write!(f, "\n\n{replayed}")?;
        } else if self.recommendation.spends_keys && !subject.is_planned() {
            let totals = self.bytes.as_ref().map_or(&self.traffic, |bytes| &bytes.traffic);
            write!(f, "\n\n{totals}")?;
        }
        self.write_remarks(f)?;
        if self.suggested_demands.is_some() {
            write!(f, "\n\n{FILES_ARE_FASTER}")?;
            if let Some(command) = &self.faster_command {
                write!(f, "\n  {command}")?;
            }
        }
        Ok(())
    }
}

fn slots(value: &Exact) -> String {
    let slots = count(rounded(value), "slot");
    match fraction(value) {
        Some(exact) => format!("{slots} ({exact})"),
        None => slots,
    }
}
