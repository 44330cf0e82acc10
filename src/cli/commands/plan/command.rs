//! The `place` command that makes what was planned.

use std::path::Path;

use veilcast::planning::Tiering;
use veilcast::{Demands, Memory, Packing, Settings, Size};

use crate::cli::commands::model::ModelArgs;
use crate::cli::commands::options::default_demands;
use crate::cli::process::streams::is_standard;
use crate::cli::report::{quoted, word};

pub fn place(library: &Path, settings: &Settings, model: &ModelArgs) -> String {
    let ModelArgs { load, log, .. } = model;
    let Settings { users, active, keys, demands, min_crowd, .. } = *settings;
    let defaults = Settings::new(users, active, settings.memory);
    let library = quoted(library, "LIBRARY");
    let mut words = vec![format!("veilcast place {library} --out SITE --users {users}")];
    match settings.planner {
        Some(planner) => {
            words.extend(planner.t.map(|t| format!("--t {t}")));
            words.extend(planner.origin_cores.map(|cores| format!("--origin-cores {cores}")));
            words.extend(load.requests_per_second.map(|it| format!("--requests-per-second {it}")));
            words.extend(load.deadline.map(|it| format!("--deadline {}", it.as_secs_f64())));
        }
        None => words.push(format!("--active {active}")),
    }
    match settings.memory {
        Memory::T(t) => words.push(format!("--t {t}")),
        Memory::Cache(size) => words.push(format!("--cache {}", typed(size))),
        _ => {}
    }
    if let Some(scheme) = settings.scheme {
        words.push(format!("--scheme {scheme}"));
    }
    if !settings.keys_for_any_file {
        words.push(format!("--keys {keys}"));
    }
    let is_planned = settings.planner.is_some();
    if demands != if is_planned { Demands::Files } else { default_demands(settings.tiers) } {
        words.push(format!("--demands {demands}"));
    }
    if !settings.private {
        words.push("--no-privacy".to_owned());
    }
    match settings.packing {
        Packing::OnePerSlot => words.push("--one-per-slot".to_owned()),
        Packing::SlotSize(size) => words.push(format!("--slot-size {}", typed(size))),
        _ => {}
    }
    match settings.tiers {
        Tiering::Auto => words.push("--tiers auto".to_owned()),
        Tiering::AtMost(count) => words.push(format!("--tiers {count}")),
        _ => {}
    }
    if min_crowd != defaults.min_crowd {
        words.push(format!("--min-crowd {min_crowd}"));
    }
    match &log.log {
        Some(path) if is_standard(path) => words.push("--log -".to_owned()),
        Some(path) => words.push(format!("--log {}", quoted(path, "FILE"))),
        None => {}
    }
    if let Some(prefix) = &log.log_prefix {
        words.push(format!("--log-prefix={}", word(prefix, "PATH")));
    }
    if let Some(host) = &log.log_host {
        words.push(format!("--log-host={}", word(host, "NAME")));
    }
    for (flag, globs) in
        [("exclude", &settings.exclude), ("pin", &settings.pin), ("bundle", &settings.bundle)]
    {
        for pattern in globs.patterns() {
            words.push(format!("--{flag}={}", word(pattern, "GLOB")));
        }
    }
    words.join(" ")
}

/// One word that parses back to the same size.
pub fn typed(size: Size) -> String {
    let Size::Bytes(bytes @ 1..) = size else { return size.to_string().replace(' ', "") };
    for (prefix, power) in [("T", 4), ("G", 3), ("M", 2), ("K", 1)] {
        for (base, suffix) in [(1024u64, "iB"), (1000, "B")] {
            let unit = base.pow(power);
            if bytes.is_multiple_of(unit) {
                return format!("{}{prefix}{suffix}", bytes / unit);
            }
        }
    }
    bytes.to_string()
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
