//! The point to place at, and what it costs.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use veilcast::curves::{Choice, Exact};
use veilcast::planning::{Demands, Plan, Scheme, Size, Traffic};
use veilcast::{Library, Memory, Settings};

use super::{Subject, command};
use crate::cli::Outcome;
use crate::cli::number::{decimal, fraction, rounded};
use crate::cli::report::{self, FILES_ARE_FASTER, Facts, bytes, count, percent};
use crate::cli::totals::Totals;

/// The cache size where a library is given without one.
const ASSUMED_CACHE: Size = Size::Share(0.25);
/// Smaller rounds are suggested where their load is at most this share of one round's.
const WORTH_ROUNDS: f64 = 0.9;

pub struct Advice {
    pub choice: Choice,
    /// With the memory that was asked for or assumed.
    settings: Settings,
    assumption: Option<String>,
    /// In slots.
    unicast: f64,
    converse: f64,
    /// A lower --active, and the load of all its rounds.
    in_rounds: Option<(u32, Exact)>,
    totals: Totals,
    sizes: Option<Sizes>,
    /// Settings that are faster, for users who only ask for files.
    for_files: Option<Settings>,
    library: Option<PathBuf>,
}

/// The real bytes, with headers, checksums and padding.
struct Sizes {
    plan: Plan,
    /// The coded data and the keys.
    cache: u64,
    unicast: u64,
    converse: u64,
    totals: Totals,
}

impl Advice {
    /// `None` if there is neither a size nor a library to go by.
    pub fn new(
        subject: &Subject,
        memory: Option<Memory>,
        folder: Option<&Path>,
    ) -> Outcome<Option<Self>> {
        let (tradeoff, mut settings) = (&subject.tradeoff, subject.settings.clone());
        settings.memory = memory.unwrap_or(Memory::Cache(ASSUMED_CACHE));
        let (plan, assumption) = match (&subject.files, memory) {
            (None, None) => return Ok(None),
            (None, Some(_)) => (None, None),
            (Some((library, _)), Some(_)) => (Some(library.plan(&settings)?), None),
            (Some((library, _)), None) => {
                let (plan, assumption) = assume(library, &mut settings)?;
                (Some(plan), Some(assumption))
            }
        };
        let choice = match &plan {
            Some(plan) => tradeoff.describe(&plan.layout),
            None => tradeoff.choose(settings.memory)?,
        };

        let (held, converse) = (choice.memory.to_f64(), tradeoff.converse());
        let missing = (1.0 - held / f64::from(subject.slots)).max(0.0);
        let free = matches!(settings.memory, Memory::Cache(_))
            && settings.scheme.unwrap_or_default() == Scheme::default();
        let in_rounds = free.then(|| tradeoff.best_in_rounds(&choice.memory)).flatten();
        let in_rounds =
            in_rounds.filter(|(_, load)| load.to_f64() < WORTH_ROUNDS * choice.load.to_f64());
        let sizes = plan.map(|plan| {
            let (layout, slot_bytes) = (&plan.layout, plan.survey.slot_bytes as f64);
            let keys = layout.key_bytes().saturating_mul(settings.keys.max(1).into());
            let cache = layout.cache_bytes().saturating_add(keys);
            let converse = (converse.load_at(cache as f64 / slot_bytes) * slot_bytes) as u64;
            let totals = Totals::in_bytes(Traffic::of(layout, settings.keys.max(1)), &settings);
            Sizes { unicast: layout.unicast_bytes(cache), cache, converse, totals, plan }
        });
        // Without keys there are no pads, and a request for a file is made of bits anyway.
        let for_files =
            (settings.demands != Demands::Files && choice.key.to_f64() > 0.0).then(|| {
                let mut for_files = settings.clone();
                for_files.demands = Demands::Files;
                for_files
            });
        Ok(Some(Self {
            unicast: missing * f64::from(settings.active),
            converse: converse.load_at(held),
            totals: Totals::in_slots(tradeoff.traffic(&choice), &settings),
            library: folder.map(Path::to_owned),
            for_files,
            choice,
            settings,
            assumption,
            in_rounds,
            sizes,
        }))
    }

    pub fn json(&self) -> Value {
        let Choice { parts, memory, load, key, .. } = &self.choice;
        let sizes = self.sizes.as_ref().map(|Sizes { plan, cache, unicast, converse, totals }| {
            json!({
                "cache": cache,
                "cache_folder": plan.cache_folder_bytes,
                "key": plan.layout.key_bytes(),
                "broadcast": plan.layout.broadcast_bytes(),
                "unicast": unicast,
                "converse": converse,
                "traffic": totals.json(),
            })
        });
        let in_rounds = self.in_rounds.as_ref().map(|(active, load)| {
            json!({ "active": active, "rounds": self.settings.active.div_ceil(*active), "load": load })
        });
        json!({
            "assumption": self.assumption,
            "parts": parts,
            "memory": memory,
            "load": load,
            "key": key,
            "unicast": self.unicast,
            "converse": self.converse,
            "traffic": self.totals.json(),
            "in_rounds": in_rounds,
            "bytes": sizes,
            "layout": self.sizes.as_ref().map(|sizes| &sizes.plan.layout),
            "command": self.command(&self.settings),
            "suggested_demands": self.for_files.as_ref().map(|settings| settings.demands),
        })
    }

    fn command(&self, settings: &Settings) -> Option<String> {
        self.library.as_ref().map(|library| command::place(library, settings))
    }

    pub fn text(&self, subject: &Subject) -> String {
        let heading = match (&self.assumption, self.settings.memory) {
            (Some(assumption), _) => format!("Recommended, {assumption}:"),
            (None, Memory::Cache(size)) => format!("Recommended for a cache of {size}:"),
            (None, _) => "At the chosen t:".to_owned(),
        };
        let mut paragraphs = vec![heading, self.facts(subject).to_string()];
        if self.choice.key.to_f64() > 0.0 {
            let totals = self.sizes.as_ref().map_or(&self.totals, |sizes| &sizes.totals);
            paragraphs.extend(totals.paragraphs());
        }
        paragraphs.extend(self.remarks(subject));
        let command = self.command(&self.settings);
        paragraphs.extend(command.map(|command| format!("To place it:\n  {command}")));
        paragraphs.extend(self.for_files.iter().map(|settings| {
            let command = self.command(settings).map(|command| format!("\n  {command}"));
            format!("{FILES_ARE_FASTER}{}", command.unwrap_or_default())
        }));
        paragraphs.join("\n\n")
    }

    fn facts(&self, subject: &Subject) -> Facts {
        let Choice { parts, memory, load, key, .. } = &self.choice;
        let mut facts = Facts::default();
        if let Some(survey) = subject.survey() {
            facts.survey(survey);
        }
        for (index, part) in parts.iter().enumerate() {
            let share = format!(", on {:.1}% of each slot", 100.0 * part.share.to_f64());
            let share = if parts.len() > 1 { &share } else { "" };
            let label = if index == 0 { "scheme" } else { "" };
            facts.add(label, format!("{} at t = {}{share}", part.scheme, part.t));
        }

        let (cache, [broadcast, unicast, converse, one_key]) = match &self.sizes {
            Some(Sizes { plan, cache, unicast, converse, .. }) => {
                let share = percent(*cache, plan.survey.library_bytes);
                let (cache, folder) = (bytes(*cache), bytes(plan.cache_folder_bytes));
                let sizes =
                    [plan.layout.broadcast_bytes(), *unicast, *converse, plan.layout.key_bytes()];
                (
                    format!("{cache}, {share} of the library; at most {folder} on disk"),
                    sizes.map(|size| bytes(size).to_string()),
                )
            }
            None => {
                let [unicast, converse] =
                    [self.unicast, self.converse].map(|v| count(decimal(v), "slot"));
                (slots(memory), [slots(load), unicast, converse, slots(key)])
            }
        };
        facts
            .add("cache", cache)
            .add("broadcast", format!("{broadcast} for {}", count(self.settings.active, "request")))
            .add(
                "unicast",
                format!("{unicast} for the same requests and cache size, without privacy"),
            )
            .add("converse", format!("{converse}; no scheme sends less with this cache size"));
        if key.to_f64() > 0.0 {
            facts.add("one more key", format!("{one_key}; each request spends one for each slot"));
        }
        facts
    }

    fn remarks(&self, subject: &Subject) -> Vec<String> {
        let Settings { users, active, .. } = self.settings;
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
        if let Some(Sizes { plan, .. }) = &self.sizes {
            let (needed, keys) = (plan.survey.largest_file_slots, self.settings.keys);
            if plan.layout.needs_keys() && needed > keys.max(1) {
                remarks.push(format!(
                    "The largest file spans {needed} slots, and a request for it spends as many keys. A new\n\
                     cache has {keys}, so it cannot ask for that file until it gets more; see --keys."
                ));
            }
            let mut parts = plan.layout.parts().iter();
            if parts.any(|part| u64::from(part.subfiles()) > plan.survey.slot_bytes) {
                report::warn(
                    "this point is too fine for the slot size, and is mostly padding; lower --t",
                );
            }
            remarks.extend(plan.survey.suggested_slot_bytes.map(|size| {
                let size = command::typed(Size::Bytes(size));
                format!("Padding is cached and sent like data; --slot-size {size} would have less of it.")
            }));
        }
        remarks
    }
}

/// Plans for a library that came without a cache size, and says for which.
fn assume(library: &Library, settings: &mut Settings) -> Outcome<(Plan, String)> {
    let refusal = match library.plan(settings) {
        Ok(plan) => {
            return Ok((
                plan,
                format!("assuming a cache of {ASSUMED_CACHE} (give yours with --cache)"),
            ));
        }
        Err(refusal) => refusal,
    };
    settings.memory = Memory::T(0);
    let plan = library.plan(settings).map_err(|_| refusal)?;
    Ok((
        plan,
        format!("assuming t = 0, since {ASSUMED_CACHE} of this library cannot hold a catalog"),
    ))
}

fn slots(value: &Exact) -> String {
    let exact = fraction(value).map_or_else(String::new, |exact| format!(" ({exact})"));
    count(rounded(value), "slot") + &exact
}
