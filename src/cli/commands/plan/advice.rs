//! The point to place at, and what it costs.

use serde_json::{Value, json};
use veilcast::curves::{Choice, Exact};
use veilcast::planning::{Demands, Plan, Scheme, Size, Tiering};
use veilcast::{Memory, Settings};

use super::{PlanArgs, Subject, command};
use crate::cli::Outcome;
use crate::cli::report::number::{decimal, fraction, rounded};
use crate::cli::report::totals::Totals;
use crate::cli::report::{FILES_ARE_FASTER, Facts, bytes, costs, count, percent};

/// Smaller rounds are suggested where their load is at most this share of one round's.
const WORTH_ROUNDS: f64 = 0.9;
/// Tiers are suggested where a request would cost at most this share of what it does without.
const WORTH_TIERS: f64 = 0.5;

pub struct Advice<'a> {
    subject: &'a Subject,
    args: &'a PlanArgs,
    /// That of the first tier, as are the amounts in slots.
    pub choice: Choice,
    /// In slots.
    unicast: f64,
    converse: f64,
    /// A lower --active, and the load of all its rounds.
    in_rounds: Option<(u32, Exact)>,
    /// Settings that are faster, for users who only ask for files.
    for_files: Option<Settings>,
    /// Settings under which requests cost far less, and their plan.
    with_tiers: Option<(Settings, Plan)>,
}

impl<'a> Advice<'a> {
    pub fn new(subject: &'a Subject, args: &'a PlanArgs) -> Outcome<Self> {
        let Subject { tradeoff, settings, .. } = subject;
        let choice = match subject.plan() {
            Some(plan) => tradeoff.describe(&plan.layout),
            None => tradeoff.choose(settings.memory)?,
        };
        let held = choice.memory.to_f64();
        let missing = (1.0 - held / f64::from(subject.slots)).max(0.0);
        let free = matches!(settings.memory, Memory::Cache(_))
            && settings.scheme.unwrap_or_default() == Scheme::default()
            && !subject.has_tiers();
        let in_rounds = free.then(|| tradeoff.best_in_rounds(&choice.memory)).flatten();
        let in_rounds =
            in_rounds.filter(|(_, load)| load.to_f64() < WORTH_ROUNDS * choice.load.to_f64());
        let mut advice = Self {
            subject,
            args,
            unicast: missing * f64::from(settings.active),
            converse: tradeoff.converse().load_at(held),
            choice,
            in_rounds,
            for_files: None,
            with_tiers: with_tiers(subject),
        };
        // Without keys there are no pads, and a request for a file is made of bits anyway.
        if settings.demands != Demands::Files && advice.spends_keys() {
            advice.for_files.insert(settings.clone()).demands = Demands::Files;
        }
        Ok(advice)
    }

    fn spends_keys(&self) -> bool {
        self.subject.plan().map_or(self.choice.key.to_f64() > 0.0, |plan| plan.costs.keys > 0)
    }

    fn totals_in_slots(&self) -> Totals {
        Totals::in_slots(self.subject.tradeoff.traffic(&self.choice), &self.subject.settings)
    }

    /// The bound is for K' requests for one slot each, in slots of one size.
    fn converse_bytes(&self, plan: &Plan) -> Option<u64> {
        let slot_bytes = plan.layout.slot_bytes() as f64;
        let load = self.subject.tradeoff.converse().load_at(plan.costs.cache as f64 / slot_bytes);
        (!self.subject.has_tiers()).then_some((load * slot_bytes) as u64)
    }

    pub fn json(&self) -> Value {
        let Choice { parts, memory, load, key, .. } = &self.choice;
        let subject = self.subject;
        let active = subject.settings.active;
        let sizes = subject.plan().map(|plan| {
            let one_round = !subject.has_tiers() && plan.survey.largest_file_slots == 1;
            json!({
                "cache": plan.costs.cache,
                "cache_folder": plan.cache_folder_bytes,
                "key": plan.tiers.key_bytes(),
                "broadcast": if one_round { plan.layout.broadcast_bytes() } else { plan.costs.together },
                "unicast": plan.costs.unicast.saturating_mul(active.into()),
                "converse": self.converse_bytes(plan),
                "traffic": Totals::in_bytes(plan).json(),
            })
        });
        let in_rounds = self.in_rounds.as_ref().map(|(fewer, load)| {
            json!({ "active": fewer, "rounds": active.div_ceil(*fewer), "load": load })
        });
        let with_tiers = self.with_tiers.as_ref().map(
            |(settings, plan)| json!({ "costs": plan.costs, "command": self.command(settings) }),
        );
        let mut json = json!({
            "assumption": subject.assumption,
            "parts": parts,
            "memory": memory,
            "load": load,
            "key": key,
            "unicast": self.unicast,
            "converse": self.converse,
            "traffic": self.totals_in_slots().json(),
            "in_rounds": in_rounds,
            "with_tiers": with_tiers,
            "bytes": sizes,
            "layout": subject.plan().map(|plan| &plan.layout),
            "command": self.command(&subject.settings),
            "suggested_demands": self.for_files.as_ref().map(|settings| settings.demands),
        });
        subject.plan().inspect(|plan| costs::add_json(plan, &mut json));
        json
    }

    fn command(&self, settings: &Settings) -> Option<String> {
        self.args.library.as_ref().map(|library| command::place(library, settings, &self.args.log))
    }

    pub fn text(&self) -> String {
        let subject = self.subject;
        let plan = self.subject.plan();
        let heading = match (&subject.assumption, subject.settings.memory) {
            (Some(assumption), _) => format!("Recommended, {assumption}:"),
            (None, Memory::Cache(size)) => format!("Recommended for a cache of {size}:"),
            (None, _) => "At the chosen t:".to_owned(),
        };
        let facts = plan.map_or_else(|| self.facts_in_slots(), |plan| self.facts_in_bytes(plan));
        let mut paragraphs = vec![heading, facts.to_string()];
        paragraphs.extend(plan.and_then(costs::tier_table));
        paragraphs.extend(plan.and_then(costs::verdict));
        match &subject.replayed {
            Some(replayed) => paragraphs.extend(replayed.paragraphs()),
            None if self.spends_keys() => paragraphs
                .extend(plan.map_or_else(|| self.totals_in_slots(), Totals::in_bytes).paragraphs()),
            None => {}
        }
        paragraphs.extend(self.remarks());
        let command = self.command(&subject.settings);
        paragraphs.extend(command.map(|command| format!("To place it:\n  {command}")));
        paragraphs.extend(self.for_files.iter().map(|settings| {
            let command = self.command(settings).map(|command| format!("\n  {command}"));
            format!("{FILES_ARE_FASTER}{}", command.unwrap_or_default())
        }));
        paragraphs.join("\n\n")
    }

    fn add_schemes(&self, facts: &mut Facts) {
        let parts = &self.choice.parts;
        for (index, part) in parts.iter().enumerate() {
            let share = format!(", on {:.1}% of each slot", 100.0 * part.share.to_f64());
            let share = if parts.len() > 1 { &share } else { "" };
            let label = if index == 0 { "scheme" } else { "" };
            facts.add(label, format!("{} at t = {}{share}", part.scheme, part.t));
        }
    }

    fn facts_in_slots(&self) -> Facts {
        let Choice { memory, load, key, .. } = &self.choice;
        let mut facts = Facts::default();
        let [unicast, converse] = [self.unicast, self.converse].map(|v| count(decimal(v), "slot"));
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
        if self.spends_keys() {
            facts.add("one more key", format!("{}; each request spends one", slots(key)));
        }
        facts
    }

    fn facts_in_bytes(&self, plan: &Plan) -> Facts {
        let mut facts = Facts::default();
        facts.contents(plan);
        if self.subject.has_tiers() {
            facts.users(&plan.layout);
        } else {
            self.add_schemes(&mut facts);
        }
        let cache = bytes(plan.costs.cache);
        let folder = bytes(plan.cache_folder_bytes);
        let share = percent(plan.costs.cache, plan.survey.library_bytes);
        facts.add("cache", format!("{cache}, {share} of the library; at most {folder} on disk"));
        facts.crowd(plan).requests(plan);
        if let Some(converse) = self.converse_bytes(plan).map(bytes) {
            let slots = count(plan.layout.active(), "full slot");
            facts.add("converse", format!("{converse}; no scheme sends less for {slots}"));
        }
        if self.spends_keys() {
            let key = bytes(plan.tiers.key_bytes());
            let spent = bytes(plan.costs.keys);
            let each = if self.subject.has_tiers() { " for all tiers together" } else { "" };
            facts.add("one more key", format!("{key}{each}; a request spends {spent} on average"));
        }
        facts
    }

    fn remarks(&self) -> Vec<String> {
        let subject = self.subject;
        let Settings { users, active, .. } = subject.settings;
        let amount = |slots: f64| match subject.survey() {
            Some(survey) => bytes((slots * survey.slot_bytes as f64) as u64).to_string(),
            None => count(decimal(slots), "slot"),
        };
        let mut remarks = Vec::new();
        if let Some((fewer, load)) = &self.in_rounds {
            let load = amount(load.to_f64());
            remarks.push(format!(
                "Smaller rounds would send less, since better points for {active} active users cannot run:\n\
                 with --active {fewer}, one broadcast serves them in {} rounds, with about {load} in all.",
                active.div_ceil(*fewer)
            ));
        }
        let vectors = self.choice.parts.iter().filter_map(|part| part.scheme.code_vectors()).min();
        if let Some(vectors) = vectors.filter(|&vectors| users > vectors) {
            remarks.push(format!(
                "Users whose numbers differ by a multiple of {vectors} cannot share a round. When they\n\
                 ask together, the broadcast has more rounds and is longer."
            ));
        }
        remarks.extend(subject.plan().and_then(costs::shortage_of_keys));
        remarks
            .extend(subject.survey().and_then(|survey| survey.suggested_slot_bytes).map(|size| {
            let size = command::typed(Size::Bytes(size));
            format!(
                "Padding is cached and sent like data; --slot-size {size} would have less of it."
            )
        }));
        remarks.extend(self.with_tiers.iter().map(|(_, plan)| {
            let [alone, shared] = [plan.costs.alone, plan.costs.in_full_rounds].map(bytes);
            let crowd = count(plan.costs.smallest_crowd.unwrap_or(0), "file");
            format!(
                "With --tiers auto, a request would cost {alone} alone, or {shared} in full rounds.\n\
                 It would show its tier, and the smallest of those would have {crowd}."
            )
        }));
        remarks
    }
}

fn with_tiers(subject: &Subject) -> Option<(Settings, Plan)> {
    let (library, plan) = subject.files.as_ref().filter(|(_, plan)| {
        subject.settings.tiers == Tiering::One && plan.costs.alone / 2 > plan.costs.file
    })?;
    let mut settings = subject.settings.clone();
    settings.tiers = Tiering::Auto;
    settings.demands = Demands::Files;
    let tiered = library.plan(&settings).ok().filter(costs::has_tiers)?;
    (tiered.costs.alone as f64 <= WORTH_TIERS * plan.costs.alone as f64)
        .then_some((settings, tiered))
}

fn slots(value: &Exact) -> String {
    let exact = fraction(value).map_or_else(String::new, |exact| format!(" ({exact})"));
    count(rounded(value), "slot") + &exact
}
