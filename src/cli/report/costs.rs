//! What a plan makes and what its requests cost, as `plan`, `place`, `demo` and `bench` tell it.

use serde_json::{Value, json};
use tabular::{Row, Table};
use veilcast::planning::{Costs, Layout, Packing, Plan, TierSurvey, Tiering};
use veilcast::{Settings, Skipped};

use super::number::decimal;
use crate::cli::report::{self, Facts, bytes, count, percent};

/// A slot dwarfs a file if it is so many times as large,
const DWARFING: u64 = 8;
/// unless it is so small that headers matter as much.
const SMALL_SLOT: u64 = 16 << 10;

/// Whether there is more to a plan than its first layout.
pub fn has_tiers(plan: &Plan) -> bool {
    plan.tiers.len() > 1 || plan.layout.is_pinned()
}

fn tiers(plan: &Plan) -> impl Iterator<Item = (&Layout, &TierSurvey)> {
    plan.tiers.iter().zip(&plan.tier_surveys)
}

/// Adds the fields that every report on a plan has.
pub fn add_json(plan: &Plan, report: &mut Value) {
    let tier = |(layout, survey): (&Layout, &TierSurvey)| {
        let mut tier = json!(survey);
        tier["layout"] = json!(layout);
        tier
    };
    report["tiers"] = tiers(plan).map(tier).collect();
    report["bundles"] = json!(plan.bundles);
    report["costs"] = json!(plan.costs);
}

impl Facts {
    /// The library, and how it is laid out.
    pub fn contents(&mut self, plan: &Plan) -> &mut Self {
        if has_tiers(plan) {
            let survey = &plan.survey;
            let tiers = tiers(plan).filter(|(it, _)| !it.is_pinned());
            let files = count(survey.files, "file");
            let total = bytes(survey.library_bytes);
            let tiers = count(tiers.count(), "tier");
            let padding = 100.0 * survey.padding();
            self.add("library", format!("{files}, {total}, in {tiers} ({padding:.1}% padding)"));
        } else {
            self.survey(&plan.survey);
        }
        if let Some((_, pinned)) = tiers(plan).find(|(layout, _)| layout.is_pinned()) {
            let files = count(pinned.files, "file");
            let total = bytes(pinned.bytes);
            let share = 100.0 * pinned.share;
            self.add("pinned", format!("{files}, {total}, for {share:.1}% of requests"));
        }
        if !plan.bundles.is_empty() {
            self.add(
                "bundles",
                format!("{}, each in one slot", count(plan.bundles.len(), "folder")),
            );
        }
        self
    }

    /// Who is served, and by which scheme where there is only one tier.
    pub fn service(&mut self, plan: &Plan) -> &mut Self {
        if has_tiers(plan) { self.users(&plan.layout) } else { self.layout(&plan.layout) }
    }

    pub fn crowd(&mut self, plan: &Plan) -> &mut Self {
        let noun = if plan.bundles.is_empty() { "files" } else { "files or bundles" };
        let shown = match plan.survey.largest_file_slots {
            _ if has_tiers(plan) => "shows its tier, and ",
            2.. => "shows its number of slots, and ",
            _ => "",
        };
        let text = match plan.costs.smallest_crowd {
            None => "every file is pinned, so none need be asked for".to_owned(),
            Some(_) if !plan.layout.private() => "none: a request shows its slot".to_owned(),
            Some(1) => format!("1 at the least: a request {shown}may give its file away"),
            Some(crowd) => format!("a request {shown}hides among at least {crowd} {noun}"),
        };
        self.add("crowd", text)
    }

    /// The mean cost of a request, and of K' at once.
    pub fn requests(&mut self, plan: &Plan) -> &mut Self {
        let Costs { together, dearest, unicast, .. } = plan.costs;
        let active = plan.layout.active();
        let mut broadcast = format!("{} for {}", bytes(together), count(active, "request"));
        if bytes(dearest).to_string() != bytes(together).to_string() {
            broadcast +=
                &format!(" on average; {} if all are for the largest files", bytes(dearest));
        }
        let unicast = bytes(unicast.saturating_mul(active.into()));
        self.average_request(plan).add("broadcast", broadcast).add(
            "unicast",
            format!("{unicast} for the same requests and cache size, without privacy"),
        )
    }

    pub fn average_request(&mut self, plan: &Plan) -> &mut Self {
        let Costs { file, alone, in_full_rounds, .. } = plan.costs;
        let [file, alone, shared] = [file, alone, in_full_rounds].map(bytes);
        self.add(
            "a request",
            format!(
                "brings {file} on average, and costs {alone} alone, or {shared} in full rounds"
            ),
        )
    }
}

/// A paragraph with a row for each tier, unless there is only one.
pub fn tier_table(plan: &Plan) -> Option<String> {
    let mut table = Table::new("{:>}  {:>}  {:>}  {:>}  {:>}  {:>}  {:>}  {:>}  {:<}");
    let heading = [
        "tier",
        "files",
        "slots",
        "slot size",
        "cache",
        "requests",
        "alone",
        "full round",
        "scheme",
    ];
    table.add_row(Row::from_cells(heading));
    let rows = tiers(plan).filter(|(layout, _)| !layout.is_pinned()).zip(1..);
    for ((layout, survey), number) in rows {
        let keys = layout.key_bytes().saturating_mul(plan.keys.max(1).into());
        let parts = layout.parts().iter().map(|part| {
            let share = format!(" ({})", percent(part.bytes(), layout.slot_bytes()));
            let share = if layout.parts().len() > 1 { &share } else { "" };
            format!("{} at t = {}{share}", part.scheme(), part.t())
        });
        let row =
            Row::from_cells([number, survey.files, layout.slots() as usize].map(|n| n.to_string()))
                .with_cell(bytes(layout.slot_bytes()))
                .with_cell(bytes(layout.cache_bytes().saturating_add(keys)))
                .with_cell(format!("{:.1}%", 100.0 * survey.share))
                .with_cell(bytes(survey.alone))
                .with_cell(bytes(survey.full_round));
        table.add_row(row.with_cell(Vec::from_iter(parts).join(", ")));
    }
    (has_tiers(plan) && !plan.layout.is_pinned()).then(|| table.to_string().trim_end().to_owned())
}

/// Says so if the broadcasts are longer than what unicast would send.
pub fn verdict(plan: &Plan) -> Option<String> {
    let Costs { together, in_full_rounds, unicast, .. } = plan.costs;
    let active = plan.layout.active();
    let times = |cost: f64| match unicast {
        0 => "more than unicast, which would send nothing".to_owned(),
        _ => format!("{} times what unicast would send", times(cost / unicast as f64)),
    };
    if in_full_rounds > unicast {
        let cost = times(in_full_rounds as f64);
        return Some(format!("Coding loses here: even in full rounds, a request costs {cost}."));
    }
    (together > unicast.saturating_mul(active.into())).then(|| {
        format!(
            "Coding loses unless the server is busy: {} at once seldom fill a round, and cost\n\
             {}. In full rounds they cost {}.",
            count(active, "request"),
            times(together as f64 / f64::from(active)),
            times(in_full_rounds as f64)
        )
    })
}

pub fn times(ratio: f64) -> String {
    if ratio < 100.0 { format!("{ratio:.2}") } else { decimal(ratio.round()) }
}

/// Whether the typical request pays mostly for other bytes than its file's.
pub fn slots_dwarf_files(plan: &Plan) -> bool {
    let Costs { typical_file, typical_slots, .. } = plan.costs;
    typical_slots > SMALL_SLOT && typical_slots / DWARFING >= typical_file
}

/// Warns of what was skipped, of settings that did not do what they say, and of waste.
pub fn warn(skipped: &[Skipped], plan: &Plan, settings: &Settings) {
    report::warn_about_library(skipped, &plan.survey);
    for (flag, patterns, kind) in
        [("pin", &plan.idle_pins, "file"), ("bundle", &plan.idle_bundles, "folder")]
    {
        for pattern in patterns.iter().map(|pattern| report::word(pattern, "GLOB")) {
            report::warn(format_args!(
                "--{flag} {pattern} matches no {kind}; patterns start within the library"
            ));
        }
    }

    let crowds = || tiers(plan).filter(|(it, _)| !it.is_pinned()).map(|(_, survey)| survey.crowd);
    let made = crowds().count();
    let things = crowds().sum::<usize>();
    let least = settings.min_crowd;
    if let Tiering::AtMost(asked) = settings.tiers
        && made < asked as usize
    {
        let why = if things / least as usize <= made {
            format!("each needs {least} files; a lower --min-crowd allows more")
        } else {
            "more would save nothing".to_owned()
        };
        report::warn(format_args!("there will be {}, not {asked}: {why}", count(made, "tier")));
    }

    if slots_dwarf_files(plan) {
        let remedy = match settings.tiers {
            _ if matches!(settings.packing, Packing::SlotSize(_)) => {
                "use a smaller --slot-size, or --tiers auto in its place"
            }
            Tiering::One if things >= 2 * least as usize => {
                "--tiers auto gives small files slots of their own"
            }
            Tiering::AtMost(_) if things >= (made + 1) * least as usize => {
                "use more tiers, or --tiers auto"
            }
            Tiering::One => "use --slot-size, or --tiers auto with a lower --min-crowd",
            _ => "a lower --min-crowd allows more tiers",
        };
        let [file, slots] = [plan.costs.typical_file, plan.costs.typical_slots].map(bytes);
        report::warn(format_args!(
            "the typical file has {file}, but a request for it fetches {slots} of slots; {remedy}"
        ));
    }

    let too_fine = |tier: &Layout| {
        tier.parts().iter().any(|part| u64::from(part.subfiles()) > tier.slot_bytes())
    };
    if plan.tiers.iter().any(too_fine) {
        report::warn(
            "this point is too fine: a slot has fewer bytes than subfiles, so it is padded to one \
             byte for each; lower --t",
        );
    }
}

/// Says so if a new cache has too few keys for some file.
pub fn shortage_of_keys(plan: &Plan) -> Option<String> {
    let needed = plan.survey.largest_file_slots;
    let keys = plan.keys;
    (plan.tiers.needs_keys() && needed > keys.max(1)).then(|| {
        format!(
            "The largest file spans {needed} slots, and a request for it spends as many keys. A new\n\
             cache has {keys}, so it cannot ask for that file until it gets more; see --keys."
        )
    })
}
