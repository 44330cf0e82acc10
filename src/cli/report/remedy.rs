//! Words the library's advice as flags and commands.

use veilcast::Error;
use veilcast::reports::Advice;

/// The error's message, with its remedy in the terms of the command line.
pub fn explain(error: &Error) -> String {
    if let Error::Io { file, cause, .. } = error
        && let Some(hint) = super::hints::for_path(file, cause)
    {
        return format!("{error}; {hint}");
    }
    match error.advice() {
        Some(advice) => format!("{}; {}", error.problem(), as_flags(&advice)),
        None => error.to_string(),
    }
}

fn as_flags(advice: &Advice) -> String {
    match advice {
        Advice::LargerSlots => "use a larger --slot-size".into(),
        Advice::SmallerSlots => "use a smaller --slot-size".into(),
        Advice::SlotSize { bytes, .. } => format!("use --slot-size {bytes} or more"),
        Advice::OnePerSlot => "place with --one-per-slot to allow that".into(),
        Advice::FewerUsers => "lower --users".into(),
        Advice::FewerActive => "lower --active or raise --users".into(),
        Advice::MoreRam { bytes } => format!("raise --ram to {}MiB", bytes.div_ceil(1 << 20)),
        Advice::FewerKeys => "lower --keys, and add more later".into(),
        Advice::AnyDemands => "--demands any does".into(),
        Advice::PrivacyOrWedge => "drop --no-privacy, or use --scheme wedge".into(),
        Advice::OtherPoint { t, wedge_t, .. } => {
            let wedge = wedge_t.map(|t| format!("--scheme wedge --t {t}"));
            let choices = t.map(|t| format!("--t {t}")).into_iter().chain(wedge);
            format!("use {}", choices.collect::<Vec<_>>().join(", or "))
        }
        Advice::Wedge { t, .. } => format!(
            "use --scheme wedge --t {t}: at equal t, wedge has the same load and never more memory"
        ),
        Advice::MoreRounds { active, .. } => {
            format!("use --scheme wedge --active {active} --t 1, which serves more in rounds")
        }
        Advice::LargerCache { bytes, .. } => {
            format!("use --cache {}KiB or more, or choose the point with --t", bytes / 1024)
        }
        Advice::SlotSizeOrShare => {
            "add --slot-size SIZE, use --library DIR, or give a share such as --cache 25%".into()
        }
        Advice::RepeatSettings { site, .. } => format!(
            "`veilcast inspect {site}` shows them. Repeat those to add users, or give none; or else place \
             into a new folder"
        ),
        Advice::MoreKeys { user, needed, .. } => format!(
            "draw more with `veilcast fill CACHE FEED --keys {needed}`; or, if you trust the server, \
             make them with `veilcast rekey LIBRARY --site SITE --user {user} --keys {needed} --out \
             KEYS`, then run `veilcast import CACHE KEYS`"
        ),
        Advice::WholeFeed => {
            "use a whole feed, which `veilcast feed` writes without --for-keys".into()
        }
        Advice::ApplyUpdates { .. } => format!(
            "{advice}: give what is missing to `veilcast apply`, or start the cache again with \
             `veilcast fill` and a whole feed"
        ),
        Advice::TrustedCatalog { .. } => format!("{advice}, and give it as --catalog"),
        Advice::AllowWeakerCatalog => "if you accept that, add --allow-weaker-catalog".into(),
        Advice::AllowRemovals => "if the files are meant to go, add --allow-removals".into(),
        Advice::WithoutOldFiles => "if the old versions are gone, leave out --old".into(),
        Advice::OldFiles => {
            "put their old versions in the folder of --old, or drop --keep-keys".into()
        }
        Advice::ChooseDecodedRequest => {
            "only --request REQUEST decodes an earlier one again".into()
        }
        Advice::StartAgain => format!("{advice} with `veilcast fill CACHE FEED`"),
        Advice::OpenAgain => "run the command again".into(),
        Advice::ListFiles => "`veilcast inspect CACHE` lists the files".into(),
        Advice::ChooseRequest => "choose one with --name or --request".into(),
        Advice::DeliverShards { missing, count, .. } => match missing[..] {
            [index] => format!("`deliver --shard {index}/{count}` makes it"),
            _ => format!("`deliver --shard I/{count}` makes each"),
        },
        Advice::UseCpu => "use --backend cpu".into(),
        _ => advice.to_string(),
    }
}
