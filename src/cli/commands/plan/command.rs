//! The `place` command that makes what was planned.

use std::path::Path;

use veilcast::planning::Tiering;
use veilcast::{Memory, Packing, Settings, Size};

use crate::cli::commands::log::LogSource;
use crate::cli::commands::options::default_demands;
use crate::cli::process::streams::is_standard;
use crate::cli::report::{quoted, word};

pub fn place(library: &Path, settings: &Settings, log: &LogSource) -> String {
    let Settings { users, active, keys, demands, min_crowd, .. } = *settings;
    let defaults = Settings::new(users, active, settings.memory);
    let flags = [
        match settings.memory {
            Memory::T(t) => Some(format!("--t {t}")),
            Memory::Cache(size) => Some(format!("--cache {}", typed(size))),
            _ => None,
        },
        settings.scheme.map(|scheme| format!("--scheme {scheme}")),
        (!settings.keys_for_any_file).then(|| format!("--keys {keys}")),
        (demands != default_demands(settings.tiers)).then(|| format!("--demands {demands}")),
        (!settings.private).then(|| "--no-privacy".to_owned()),
        match settings.packing {
            Packing::OnePerSlot => Some("--one-per-slot".to_owned()),
            Packing::SlotSize(size) => Some(format!("--slot-size {}", typed(size))),
            _ => None,
        },
        match settings.tiers {
            Tiering::Auto => Some("--tiers auto".to_owned()),
            Tiering::AtMost(count) => Some(format!("--tiers {count}")),
            _ => None,
        },
        (min_crowd != defaults.min_crowd).then(|| format!("--min-crowd {min_crowd}")),
        log.log.as_ref().map(|log| {
            if is_standard(log) {
                "--log -".to_owned()
            } else {
                format!("--log {}", quoted(log, "FILE"))
            }
        }),
        log.log_prefix.as_ref().map(|prefix| format!("--log-prefix={}", word(prefix, "PATH"))),
    ];
    let globs =
        [("exclude", &settings.exclude), ("pin", &settings.pin), ("bundle", &settings.bundle)];
    let patterns = globs.into_iter().flat_map(|(flag, globs)| {
        globs.patterns().into_iter().map(move |glob| format!("--{flag}={}", word(glob, "GLOB")))
    });
    let flags = Vec::from_iter(flags.into_iter().flatten().chain(patterns)).join(" ");
    let library = quoted(library, "LIBRARY");
    format!("veilcast place {library} --out SITE --users {users} --active {active} {flags}")
}

/// One word that parses back to the same size.
pub fn typed(size: Size) -> String {
    let Size::Bytes(bytes @ 1..) = size else { return size.to_string().replace(' ', "") };
    let units = ["K", "M", "G", "T"].into_iter().zip(1..).flat_map(|(prefix, power)| {
        [(1000u64.pow(power), format!("{prefix}B")), (1024u64.pow(power), format!("{prefix}iB"))]
    });
    let largest = units.filter(|&(unit, _)| bytes.is_multiple_of(unit)).max();
    largest.map_or_else(|| bytes.to_string(), |(unit, name)| format!("{}{name}", bytes / unit))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_parse_back() {
        for text in ["0B", "1023", "10GiB", "500MB", "1536KiB", "3KB", "7%", "12.5%"] {
            assert_eq!(typed(text.parse().unwrap()), text);
        }
    }

    #[test]
    fn paths_survive_a_shell() {
        let shown = ["a/b.c", "-x", "my films", "it's $HOME", "a\nb"]
            .map(|p| quoted(Path::new(p), "LIBRARY"));
        assert_eq!(shown, ["a/b.c", "./-x", "'my films'", r"'it'\''s $HOME'", "LIBRARY"]);
    }
}
