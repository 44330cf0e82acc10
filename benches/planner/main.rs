//! The figures of `docs/tiers.md`.
//!
//! ```text
//! cargo bench --bench planner -- lru          where coding wins and loses against LRU caches
//! cargo bench --bench planner -- million      the time and memory of `plan` on a million lines
//! cargo bench --bench planner -- FOLDER...    what `--tiers auto` plans, beside real broadcasts
//! ```

mod folder;
#[path = "../../tests/common/generated.rs"]
mod generated;
mod lru;
mod million;

fn main() {
    let mut tasks: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).collect();
    if tasks.is_empty() {
        tasks = vec!["lru".to_owned(), "million".to_owned()];
    }
    for task in tasks {
        match task.as_str() {
            "lru" => lru::run(),
            "million" => million::run(),
            folder => folder::run(folder).unwrap_or_else(|error| panic!("{error}")),
        }
    }
}
