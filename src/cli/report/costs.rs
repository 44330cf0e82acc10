//! What a plan makes and what its requests cost, as `plan`, `place`, `demo` and `bench` tell it.

use serde::Serialize;
use tabular::{Row, Table};
use veilcast::Settings;
use veilcast::planning::{Caveat, Costs, Forecast, Layout, Plan, Survey, TierSurvey};
use veilcast::reports::Name;

use super::number::decimal;
use super::{Facts, bytes, count, percent};

pub const FILES_ARE_FASTER: &str = "\
If users only ask for files, and never for combinations of them, use --demands files.
It is just as private, and a busy server delivers faster.";

/// The fields that every report on a plan has.
#[derive(Serialize)]
pub struct PlanFields<'a> {
    tiers: Vec<Tier<'a>>,
    bundles: &'a [Name],
    costs: &'a Costs,
    classes: &'a [u32],
    forecast: Option<&'a Forecast>,
}

#[derive(Serialize)]
struct Tier<'a> {
    layout: &'a Layout,
    keys: u32,
    #[serde(flatten)]
    survey: &'a TierSurvey,
}

impl<'a> PlanFields<'a> {
    pub fn of(plan: &'a Plan) -> Self {
        Self {
            tiers: tiers(plan).collect(),
            bundles: &plan.bundles,
            costs: &plan.costs,
            classes: &plan.classes,
            forecast: plan.forecast.as_ref(),
        }
    }
}

fn tiers(plan: &Plan) -> impl Iterator<Item = Tier<'_>> {
    plan.tiers.iter().zip(&plan.tier_surveys).map(|(layout, survey)| {
        let keys = if layout.needs_keys() { plan.stocks[layout.tier()] } else { 0 };
        Tier { layout, keys, survey }
    })
}

impl Facts {
    /// The library, and how it is laid out.
    pub fn contents(&mut self, plan: &Plan) -> &mut Self {
        let Survey { files, library_bytes, slots, slot_bytes, padding_bytes, .. } = plan.survey;
        let within = if !plan.classes.is_empty() {
            format!("one pool of {} of {}", count(plan.layout.slots(), "slot"), bytes(slot_bytes))
        } else if plan.has_tiers() {
            count(plan.tiers.iter().filter(|tier| !tier.is_pinned()).count(), "tier")
        } else {
            format!("{} of {}", count(slots, "slot"), bytes(slot_bytes))
        };
        let files = count(files, "file");
        let total = bytes(library_bytes);
        // Empty files that are all pinned have no slots for the padding to be a share of.
        let padding = if padding_bytes == 0 { 0.0 } else { 100.0 * plan.survey.padding() };
        self.add("library", format!("{files}, {total}, in {within} ({padding:.1}% padding)"));
        if let Some(Tier { survey: pinned, .. }) = tiers(plan).find(|tier| tier.layout.is_pinned())
        {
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
        if plan.has_tiers() { self.users(&plan.layout) } else { self.layout(&plan.layout) }
    }

    pub fn crowd(&mut self, plan: &Plan) -> &mut Self {
        let noun = if plan.bundles.is_empty() { "files" } else { "files or bundles" };
        let classes = format!("shows which of {} size classes it is in, and ", plan.classes.len());
        let shown = match plan.survey.largest_file_slots {
            _ if plan.classes.len() > 1 => &classes,
            _ if plan.tiers.iter().filter(|tier| !tier.is_pinned()).count() > 1 => {
                "shows its tier, and "
            }
            2.. if plan.classes.is_empty() => "shows its number of slots, and ",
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
        let file = bytes(file);
        let alone = bytes(alone);
        let shared = bytes(in_full_rounds);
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
    if !plan.has_tiers() || plan.layout.is_pinned() {
        return None;
    }
    let mut table = Table::new("{:>}  {:>}  {:>}  {:>}  {:>}  {:>}  {:>}  {:>}  {:>}  {:<}");
    let heading = [
        "tier",
        "files",
        "slots",
        "slot size",
        "keys",
        "cache",
        "requests",
        "alone",
        "full round",
        "scheme",
    ];
    table.add_row(Row::from_cells(heading));
    for Tier { layout, keys, survey } in tiers(plan).filter(|tier| !tier.layout.is_pinned()) {
        let key_bytes = layout.key_bytes().saturating_mul(keys.max(1).into());
        table.add_row(
            Row::new()
                .with_cell(layout.tier() + 1)
                .with_cell(survey.files)
                .with_cell(layout.slots())
                .with_cell(bytes(layout.slot_bytes()))
                .with_cell(keys)
                .with_cell(bytes(layout.cache_bytes().saturating_add(key_bytes)))
                .with_cell(format!("{:.1}%", 100.0 * survey.share))
                .with_cell(bytes(survey.alone))
                .with_cell(bytes(survey.full_round))
                .with_cell(schemes(layout)),
        );
    }
    Some(table.to_string().trim_end().to_owned())
}

fn schemes(layout: &Layout) -> String {
    let mut schemes = Vec::new();
    for part in layout.parts() {
        let mut text = format!("{} at t = {}", part.scheme(), part.t());
        if layout.parts().len() > 1 {
            text += &format!(" ({})", percent(part.bytes(), layout.slot_bytes()));
        }
        schemes.push(text);
    }
    schemes.join(", ")
}

/// Says so if the broadcasts are longer than what unicast would send. The planner has a better measure.
pub fn verdict(plan: &Plan, settings: &Settings) -> Option<String> {
    if settings.planner.is_some() {
        return None;
    }
    let Costs { together, in_full_rounds, unicast, .. } = plan.costs;
    let active = plan.layout.active();
    let times = |cost: f64| match unicast {
        0 => "more than unicast, which would send nothing".to_owned(),
        _ => format!("{} times what unicast would send", times(cost / unicast as f64)),
    };
    let caveats = plan.caveats(settings);
    if caveats.contains(&Caveat::Loses) {
        let cost = times(in_full_rounds as f64);
        return Some(format!("Coding loses here: even in full rounds, a request costs {cost}."));
    }
    if caveats.contains(&Caveat::LosesUnlessBusy) {
        return Some(format!(
            "Coding loses unless the server is busy: {} at once seldom fill a round, and cost\n\
             {}. In full rounds they cost {}.",
            count(active, "request"),
            times(together as f64 / f64::from(active)),
            times(in_full_rounds as f64)
        ));
    }
    None
}

/// The value of a line that sets `size` beside a broadcast's.
pub fn beside_broadcast(size: u64, what: &str, broadcast_bytes: u64) -> String {
    let ratio = size as f64 / broadcast_bytes.max(1) as f64;
    format!("{:>9}  {what}: {ratio:.2} times the broadcast", bytes(size))
}

pub fn times(ratio: f64) -> String {
    if ratio < 100.0 { format!("{ratio:.2}") } else { decimal(ratio.round()) }
}

/// Says so if a new cache has too few keys for some file.
pub fn shortage_of_keys(plan: &Plan, settings: &Settings) -> Option<String> {
    if !plan.caveats(settings).contains(&Caveat::TooFewKeys) {
        return None;
    }
    let needed = plan.survey.largest_file_slots;
    let keys = plan.keys;
    Some(format!(
        "The largest file spans {needed} slots, and a request for it spends as many keys. A new\n\
         cache has {keys}, so it cannot ask for that file until it gets more; see --keys."
    ))
}

/// The keys that a new cache has, as in "with 3 keys".
pub fn stock(plan: &Plan) -> String {
    let stocks: Vec<u32> = tiers(plan).map(|tier| tier.keys).filter(|&keys| keys > 0).collect();
    match stocks[..] {
        [] => count(0, "key"),
        [keys] => format!("{} of {}", count(keys, "key"), bytes(plan.tiers.key_bytes())),
        [keys, ..] if stocks.iter().all(|&other| other == keys) => {
            format!("{} of each tier", count(keys, "key"))
        }
        _ => format!("{} in all", count(stocks.iter().sum::<u32>(), "key")),
    }
}

/// The bytes of a new cache's coded data and keys.
pub fn held_bytes(plan: &Plan) -> u64 {
    let keys = tiers(plan).map(|tier| tier.layout.key_bytes().saturating_mul(tier.keys.into()));
    keys.fold(plan.tiers.cache_bytes(), u64::saturating_add)
}
