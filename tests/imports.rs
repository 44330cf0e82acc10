//! Imports point one way.
//!
//! The top-level modules of the library are *layers*, and each may import only those before it in
//! [`LAYERS`]. Further down, and in the benchmarks, the files and subfolders of one folder are
//! *siblings*, and no chain of imports may lead from a sibling back to it.
//!
//! A re-exported name counts as imported from where it is defined. A module and its own children
//! are one unit, and may use each other. Test code is left out.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

/// Small modules that any layer may import. They import no layer.
const SHARED: [&str; 5] = ["advice", "error", "limits", "sync", "text"];

const LAYERS: [&str; 17] = [
    "field", "program", "scheme", "backend", "storage", "catalog", "check", "format", "folders",
    "engine", "user", "library", "packing", "plan", "server", "inspect", "net",
];

/// The binary is a crate of its own, which may use all of the library.
const BINARY: &str = "cli";

fn may_import(importer: &str, imported: &str) -> bool {
    let rank = |module| LAYERS.iter().position(|&layer| layer == module);
    match (importer, imported) {
        // A back end runs any program, and a scheme makes one for any back end.
        ("backend", "scheme") => false,
        (BINARY, _) => true,
        _ if SHARED.contains(&imported) => true,
        _ => rank(imported).is_some() && rank(imported) < rank(importer),
    }
}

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
        while let Some(first) = rest.chars().next()
            && !rest.starts_with("//")
        {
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
    let name = if take(tokens, "as") {
        tokens.pop_front().unwrap().to_owned()
    } else {
        path.last().cloned().unwrap_or_default()
    };
    vec![(name, path)]
}

fn parse(code: &str) -> Module {
    let mut tokens = tokens(code);
    let mut module = Module::default();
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
    /// `root` is `lib` or `main`.
    fn read(folder: &Path, root: &str) -> Self {
        let mut source = Self::default();
        source.read_folder(folder, &[]);
        let code = fs::read_to_string(folder.join(root).with_extension("rs")).unwrap();
        source.0.insert(Vec::new(), parse(&code));
        source
    }

    /// From the code of each module, by a name such as `a/x`.
    fn of(files: &[(&str, &str)]) -> Self {
        let segments = |name: &str| name.split_terminator('/').map(str::to_owned).collect();
        Self(files.iter().map(|(name, code)| (segments(name), parse(code))).collect())
    }

    fn read_folder(&mut self, folder: &Path, parent: &[String]) {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().to_str().unwrap();
            let module = match name {
                "tests" | "testing" | "main" | "lib" => continue,
                "mod" => parent.to_vec(),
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

    /// The top-level modules that are in no layer, and the imports that go against the layers.
    fn faults_of_layout(&self) -> BTreeSet<String> {
        let mut faults = BTreeSet::new();
        for (from, module) in &self.0 {
            let Some(importer) = from.first().map(String::as_str) else { continue };
            if !LAYERS.contains(&importer) && !SHARED.contains(&importer) && importer != BINARY {
                faults.insert(format!("{importer} is in no layer"));
            }
            for path in &module.paths {
                if let Some(imported) = self.resolve(from, path).first()
                    && imported != importer
                    && !may_import(importer, imported)
                {
                    faults.insert(format!("{} uses {}", from.join("/"), path.join("::")));
                }
            }
        }
        faults
    }

    /// The shortest cycle through each sibling that is on one, as the imports that make it.
    fn cycles(&self) -> BTreeSet<BTreeSet<String>> {
        let imports = self.imports();
        let shortest = |start: &String| {
            let mut queue = VecDeque::from([(start, Vec::new())]);
            let mut seen = BTreeSet::new();
            while let Some((at, chain)) = queue.pop_front() {
                let Some(imported) = imports.get(at) else { continue };
                for (next, example) in imported {
                    let chain = [&chain[..], std::slice::from_ref(example)].concat();
                    if next == start {
                        return Some(chain.into_iter().collect());
                    }
                    if seen.insert(next) {
                        queue.push_back((next, chain));
                    }
                }
            }
            None
        };
        imports.keys().filter_map(shortest).collect()
    }
}

#[test]
fn no_chain_of_imports_leads_back_to_its_start() {
    let source = Crate::read(Path::new("src"), "lib");
    assert!(source.imports()["server"].contains_key("scheme"), "the source was not understood");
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
        Vec::from_iter(Crate::of(&files).cycles().into_iter().flatten())
    };
    let expected = ["a/x uses crate::b", "b uses crate::c::g", "c uses crate::Renamed"];
    assert_eq!(cycles("use crate::Renamed;"), expected);
    assert!(cycles("// use crate::Renamed;").is_empty());
}

#[test]
fn no_chain_of_imports_leads_back_to_its_start_in_a_benchmark() {
    let mut imports = 0;
    for entry in fs::read_dir("benches").unwrap() {
        let folder = entry.unwrap().path();
        if folder.join("main.rs").exists() {
            let source = Crate::read(&folder, "main");
            let cycles = source.cycles();
            assert!(cycles.is_empty(), "these imports form cycles in {folder:?}: {cycles:#?}");
            imports += source.imports().len();
        }
    }
    assert!(imports > 10, "the benchmarks were not understood");
}

#[test]
fn each_layer_imports_only_those_before_it() {
    let source = Crate::read(Path::new("src"), "lib");
    for module in LAYERS.iter().chain(&SHARED) {
        assert!(source.0.contains_key(&vec![module.to_string()]), "there is no module {module}");
    }
    let faults = source.faults_of_layout();
    assert!(faults.is_empty(), "these go against the layout: {faults:#?}");
}

#[test]
fn a_wrong_import_and_an_unlisted_module_are_found() {
    let faults = |module: &str, code: &str| {
        let mut files = vec![("", "pub use server::Site;")];
        for name in ["error", "program", "scheme", "backend", "user", "server", "cli"] {
            files.push((name, ""));
        }
        files.push((module, code));
        Vec::from_iter(Crate::of(&files).faults_of_layout())
    };
    assert!(faults("server/feed", "use crate::{error::Error, user::Cache, Site};").is_empty());
    assert!(faults("backend/cpu", "use crate::program::Program;").is_empty());
    for (module, path) in [
        ("user/fill", "crate::Site"),
        ("backend/cpu", "crate::scheme::Scheme"),
        ("scheme/mds", "crate::backend::Job"),
        ("error", "crate::program::Program"),
        ("server/feed", "crate::cli::Failure"),
    ] {
        assert_eq!(faults(module, &format!("use {path};")), [format!("{module} uses {path}")]);
    }
    assert_eq!(faults("extras/one", ""), ["extras is in no layer"]);
}
