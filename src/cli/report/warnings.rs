//! Warnings that several commands give.

use veilcast::Settings;
use veilcast::planning::{Caveat, Plan, SlotRemedy, Survey};
use veilcast::reports::{Skipped, Work};

use super::{bytes, count, warn, word};

pub fn warn_of_fallback(work: &Work) {
    if let Some(problem) = &work.fallback {
        warn(format_args!("{problem}; the CPU took over"));
    }
}

/// Warns of what a library's folder holds besides files.
pub fn skipped(skipped: &[Skipped]) {
    const MOST_LISTED: usize = 20;
    for entry in skipped.iter().take(MOST_LISTED) {
        warn(format_args!("skipped {}: it is {}", entry.path, entry.reason));
    }
    if skipped.len() > MOST_LISTED {
        warn(format_args!("skipped {} more", skipped.len() - MOST_LISTED));
    }
}

/// Warns of what was skipped, of settings that did not do what they say, and of waste.
pub fn about_plan(left_out: &[Skipped], plan: &Plan, settings: &Settings) {
    skipped(left_out);
    padding(&plan.survey);
    idle_patterns("--pin", &plan.idle_pins, "file");
    idle_patterns("--bundle", &plan.idle_bundles, "folder");
    for caveat in plan.caveats(settings) {
        match caveat {
            Caveat::FewerTiers { made, asked, for_crowd, .. } => {
                let least = settings.min_crowd;
                let why = if for_crowd {
                    format!("each needs {least} files; a lower --min-crowd allows more")
                } else {
                    "more would save nothing".to_owned()
                };
                warn(format_args!("there will be {}, not {asked}: {why}", count(made, "tier")));
            }
            Caveat::OversizedSlots(remedy) => oversized_slots(plan, remedy),
            Caveat::TooFine => too_fine(settings),
            Caveat::KeysCrowdOutCoding { key_bytes, uncoded_bytes, .. } => warn(format_args!(
                "{} would take {} and leave too little room for coding, so each broadcast carries {} \
                 of the library whole; lower --keys, or leave that to the planner by omitting it and --active",
                count(settings.keys, "key"),
                bytes(key_bytes),
                bytes(uncoded_bytes)
            )),
            // The report tells of the others, beside the figures that they are about.
            _ => {}
        }
    }
}

fn padding(survey: &Survey) {
    let Some(size) = survey.suggested_slot_bytes else { return };
    let power = (size.trailing_zeros() / 10).min(3);
    let size = format!("{}{}", size >> (10 * power), ["", "KiB", "MiB", "GiB"][power as usize]);
    let padding = 100.0 * survey.padding();
    warn(format_args!(
        "{padding:.0}% of the slots is padding; --slot-size {size} would make it 5% or less"
    ));
}

fn idle_patterns(flag: &str, patterns: &[String], kind: &str) {
    for pattern in patterns {
        let pattern = word(pattern, "GLOB");
        warn(format_args!("{flag} {pattern} matches no {kind}; patterns start within the library"));
    }
}

fn oversized_slots(plan: &Plan, remedy: Option<SlotRemedy>) {
    let remedy = match remedy {
        Some(SlotRemedy::SmallerSlots) => {
            "; use a smaller --slot-size, or --tiers auto in its place"
        }
        Some(SlotRemedy::Tiers) => "; --tiers auto gives small files slots of their own",
        Some(SlotRemedy::MoreTiers) => "; use more tiers, or --tiers auto",
        Some(SlotRemedy::SlotSizeOrSmallerCrowds) => {
            "; use --slot-size, or --tiers auto with a lower --min-crowd"
        }
        Some(SlotRemedy::SmallerCrowds) => "; a lower --min-crowd allows more tiers",
        _ => "",
    };
    let file = bytes(plan.costs.typical_file);
    let slots = bytes(plan.costs.typical_slots);
    warn(format_args!(
        "the typical file has {file}, but a request for it fetches {slots} of slots{remedy}"
    ));
}

fn too_fine(settings: &Settings) {
    let has_one_point = settings.scheme.is_some_and(|it| it.only_t(settings.active).is_some());
    let remedy = if has_one_point { "choose another scheme" } else { "lower --t" };
    warn(format_args!(
        "this point is too fine: a slot has fewer bytes than subfiles, so it is padded to one \
         byte for each; {remedy}"
    ));
}
