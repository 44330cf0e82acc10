//! The `place` command that makes what was planned.

use std::path::Path;

use veilcast::{Demands, Memory, Packing, Settings, Size};

use crate::cli::report::{quoted, word};

pub fn place(library: &Path, settings: &Settings) -> String {
    let Settings { users, active, keys, demands, .. } = *settings;
    let flags = [
        match settings.memory {
            Memory::T(t) => Some(format!("--t {t}")),
            Memory::Cache(size) => Some(format!("--cache {}", typed(size))),
            _ => None,
        },
        settings.scheme.map(|scheme| format!("--scheme {scheme}")),
        (keys != 1).then(|| format!("--keys {keys}")),
        (demands != Demands::default()).then(|| format!("--demands {demands}")),
        (!settings.private).then(|| "--no-privacy".to_owned()),
        match settings.packing {
            Packing::OnePerSlot => Some("--one-per-slot".to_owned()),
            Packing::SlotSize(size) => Some(format!("--slot-size {}", typed(size))),
            _ => None,
        },
    ];
    let patterns = settings.exclude.patterns().into_iter();
    let excluded = patterns.map(|pattern| format!("--exclude={}", word(pattern, "GLOB")));
    let flags = Vec::from_iter(flags.into_iter().flatten().chain(excluded)).join(" ");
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
