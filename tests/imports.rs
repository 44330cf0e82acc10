//! Imports point one way.
//!
//! The files and subfolders of one folder are *siblings*, and no chain of imports may lead from a
//! sibling back to it. A re-exported name counts as imported from where it is defined. A module
//! and its own children are one unit, and may use each other. Test code is left out.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

/// A path such as `format::layout`, by its segments.
type Segments = Vec<String>;

#[derive(Default)]
struct Module {
    /// Every path in the code, as written.
    paths: Vec<Segments>,
    /// The names that `use` brings in, each with its path.
    uses: BTreeMap<String, Segments>,
}

/// Words, `::`, and single marks. Comment lines and a closing module of tests are dropped.
fn tokens(code: &str) -> VecDeque<&str> {
    let code = code.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut tokens = VecDeque::new();
    for line in code.lines() {
        let mut rest = line.trim_start();
        while let Some(first) = rest.chars().next().filter(|_| !rest.starts_with("//")) {
            let len = match first {
                _ if is_word(first) => rest.find(|c| !is_word(c)).unwrap_or(rest.len()),
                _ if rest.starts_with("::") => 2,
                _ => first.len_utf8(),
            };
            tokens.push_back(&rest[..len]);
            rest = rest[len..].trim_start();
        }
    }
    tokens
}

/// Takes a tree such as `a::{b, c::d as e}`, and lists each of its paths with the name it gets.
fn take_tree(tokens: &mut VecDeque<&str>, mut path: Segments) -> Vec<(String, Segments)> {
    let take = |tokens: &mut VecDeque<&str>, token| tokens.pop_front_if(|t| *t == token).is_some();
    if take(tokens, "{") {
        let mut leaves = Vec::new();
        while !take(tokens, "}") {
            leaves.extend(take_tree(tokens, path.clone()));
            take(tokens, ",");
        }
        return leaves;
    }
    path.push(tokens.pop_front().expect("a path ends").to_owned());
    if take(tokens, "::") {
        return take_tree(tokens, path);
    }
    path.pop_if(|last| last == "self");
    let renamed = take(tokens, "as").then(|| tokens.pop_front().unwrap().to_owned());
    vec![(renamed.or_else(|| path.last().cloned()).unwrap_or_default(), path)]
}

fn parse(code: &str) -> Module {
    let (mut tokens, mut module) = (tokens(code), Module::default());
    while let Some(&token) = tokens.front() {
        if token == "use" && tokens.get(2) == Some(&"::") {
            tokens.pop_front();
            let leaves = take_tree(&mut tokens, Vec::new());
            module.paths.extend(leaves.iter().map(|(_, path)| path.clone()));
            module.uses.extend(leaves);
        } else if token.starts_with(char::is_alphabetic) && tokens.get(1) == Some(&"::") {
            module.paths.extend(take_tree(&mut tokens, Vec::new()).into_iter().map(|leaf| leaf.1));
        } else {
            tokens.pop_front();
        }
    }
    module
}

#[derive(Default)]
struct Crate(BTreeMap<Segments, Module>);

impl Crate {
    fn read_folder(&mut self, folder: &Path, parent: &[String]) {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().to_str().unwrap();
            let module = match name {
                "tests" | "main" => continue,
                "mod" | "lib" => parent.to_vec(),
                _ => [parent, &[name.to_owned()]].concat(),
            };
            if path.is_dir() {
                self.read_folder(&path, &module);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                self.0.insert(module, parse(&fs::read_to_string(&path).unwrap()));
            }
        }
    }

    /// The module that defines what `path` names in the module `from`. What is foreign or unknown
    /// stays with the last module that the path reached.
    fn resolve(&self, from: &[String], path: &[String]) -> Segments {
        let mut here = from.to_vec();
        for (index, segment) in path.iter().enumerate() {
            let child = [&here[..], std::slice::from_ref(segment)].concat();
            match segment.as_str() {
                "crate" | "veilcast" => here.clear(),
                "super" => _ = here.pop(),
                "self" => {}
                _ if self.0.contains_key(&child) => here = child,
                _ => {
                    let used = self.0[&here].uses.get(segment).filter(|used| used[0] != *segment);
                    let Some(used) = used else { break };
                    return self.resolve(&here, &[used, &path[index + 1..]].concat());
                }
            }
        }
        here
    }

    /// For each sibling, those that it imports, each with one import that shows it.
    fn imports(&self) -> BTreeMap<String, BTreeMap<String, String>> {
        let mut imports = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (from, module) in &self.0 {
            for path in &module.paths {
                let to = self.resolve(from, path);
                if let Some(depth) = from.iter().zip(&to).position(|(a, b)| a != b) {
                    let [importer, imported] = [from, &to].map(|m| m[..=depth].join("/"));
                    let example = format!("{} uses {}", from.join("/"), path.join("::"));
                    imports.entry(importer).or_default().entry(imported).or_insert(example);
                }
            }
        }
        imports
    }

    /// The shortest cycle through each sibling that is on one, as the imports that make it.
    fn cycles(&self) -> BTreeSet<BTreeSet<String>> {
        let imports = self.imports();
        let shortest = |start: &String| {
            let (mut queue, mut seen) = (VecDeque::from([(start, Vec::new())]), BTreeSet::new());
            while let Some((at, chain)) = queue.pop_front() {
                for (next, example) in imports.get(at).into_iter().flatten() {
                    let chain = [&chain[..], std::slice::from_ref(example)].concat();
                    if next == start {
                        return Some(chain.into_iter().collect());
                    }
                    queue.extend(seen.insert(next).then_some((next, chain)));
                }
            }
            None
        };
        imports.keys().filter_map(shortest).collect()
    }
}

#[test]
fn no_chain_of_imports_leads_back_to_its_start() {
    let mut source = Crate::default();
    source.read_folder(Path::new("src"), &[]);
    assert!(source.imports()["engine"].contains_key("scheme"), "the source was not understood");
    let cycles = source.cycles();
    assert!(cycles.is_empty(), "these imports form cycles: {cycles:#?}");
}

#[test]
fn a_cycle_is_found_through_re_exports_and_paths_in_code() {
    let cycles = |last: &str| {
        let files = [
            ("", "pub use a::{x::Thing as Renamed, y};"),
            ("a", "use self::x::Thing;"),
            ("a/x", "use crate::{b::{self, B}, a::Own};"),
            ("a/y", "use super::Thing;"),
            ("b", "fn f() { crate::c::g() }"),
            ("c", last),
        ];
        let segments = |name: &str| name.split_terminator('/').map(str::to_owned).collect();
        let source = Crate(files.map(|(name, code)| (segments(name), parse(code))).into());
        Vec::from_iter(source.cycles().into_iter().flatten())
    };
    let expected = ["a/x uses crate::b", "b uses crate::c::g", "c uses crate::Renamed"];
    assert_eq!(cycles("use crate::Renamed;"), expected);
    assert!(cycles("// use crate::Renamed;").is_empty());
}
