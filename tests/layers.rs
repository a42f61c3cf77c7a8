//! Holds the source to its layers: no module imports a later layer, and no modules of one folder import each other in
//! a circle. A module may use what its own parent defines. Tests are left out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// The unwinder's top modules. Each may use only those of earlier lines.
const LAYERS: [&[&str]; 15] = [
    &["truncation"],
    &["elf", "spare_memory"],
    &["x86"],
    &["cfi"],
    &["walk"],
    &["symbols"],
    &["target"],
    &["emulate"],
    &["model"],
    &["fibers"],
    &["runtimes"],
    &["survey"],
    &["analysis"],
    &["snapshot", "sample", "check"],
    &["view", "fuzzing"],
];

/// The names from the crate's root.
type Module = Vec<String>;
/// The paths that each module mentions, made absolute.
type Imports = BTreeMap<Module, Vec<Module>>;

fn words_and_signs(source: &str) -> Vec<&str> {
    let code = source.split("\n#[cfg(test)]\nmod tests {").next().unwrap();
    let is_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    let mut tokens = Vec::new();
    for mut rest in code.lines().map(str::trim).filter(|line| !line.starts_with("//")) {
        while let Some(first) = rest.chars().next() {
            let len = if is_word(first) {
                rest.find(|it| !is_word(it)).unwrap_or(rest.len())
            } else {
                first.len_utf8()
            };
            let len = if rest.starts_with("::") { 2 } else { len };
            tokens.push(&rest[..len]);
            rest = rest[len..].trim_start();
        }
    }
    tokens
}

/// Reads one path, or one tree of a `use`, that goes on from `path`.
fn read_tree(tokens: &mut &[&str], mut path: Module, found: &mut Vec<Module>) {
    while let Some(&token) = tokens.split_off_first() {
        match token {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            "{" => {
                while tokens.first() != Some(&"}") {
                    read_tree(tokens, path.clone(), found);
                    *tokens = &tokens[tokens.iter().position(|&it| it == "," || it == "}").unwrap()..];
                    *tokens = tokens.strip_prefix(&[","]).unwrap_or(tokens);
                }
                *tokens = &tokens[1..];
                return;
            }
            name => path.push(name.into()),
        }
        let Some(rest) = tokens.strip_prefix(&["::"]) else { break };
        *tokens = rest;
    }
    found.push(path);
}

fn paths_in(module: &Module, source: &str) -> Vec<Module> {
    let (all, mut found) = (words_and_signs(source), Vec::new());
    let mut tokens = &all[..];
    while !tokens.is_empty() {
        match tokens {
            ["crate" | "super" | "self", "::", ..] => read_tree(&mut tokens, module.clone(), &mut found),
            ["(", "in", ..] => tokens = &tokens[3..],
            _ => tokens = &tokens[1..],
        }
    }
    found
}

fn read_folder(folder: &Path, parent: &Module, imports: &mut Imports) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let mut module = parent.clone();
        match path.file_stem().unwrap().to_str().unwrap() {
            "tests" | "handmade" => continue,
            "mod" | "lib" | "main" => {}
            "targets" => module.push("target".into()),
            name => module.push(name.into()),
        }
        if path.is_dir() {
            read_folder(&path, &module, imports);
        } else if path.extension().is_some_and(|it| it == "rs") {
            imports.insert(module.clone(), paths_in(&module, &std::fs::read_to_string(path).unwrap()));
        }
    }
}

/// The module that defines what `path` names. An import by a parent from its own child is followed.
fn definer(imports: &Imports, path: &[String]) -> Module {
    let known = (0..=path.len()).rev().find(|&len| imports.contains_key(&path[..len])).unwrap();
    let module = &path[..known];
    let is_source = |other: &&Module| {
        other.len() > known + 1 && other.starts_with(module) && other.last() == path.get(known)
    };
    imports[module].iter().find(is_source).map_or(module.to_vec(), |source| definer(imports, source))
}

/// For each import, the two modules of one folder that the importer and the imported are in.
fn edges(imports: &Imports) -> BTreeSet<(Module, Module)> {
    let all =
        imports.iter().flat_map(|(from, paths)| paths.iter().map(move |path| (from, definer(imports, path))));
    all.filter_map(|(from, to)| {
        let fork = from.iter().zip(&to).position(|(one, other)| one != other)?;
        Some((from[..=fork].to_vec(), to[..=fork].to_vec()))
    })
    .collect()
}

/// The edges that are left when those into or out of a dead end have been dropped.
fn circles(mut edges: BTreeSet<(Module, Module)>) -> Vec<String> {
    loop {
        let (sources, targets): (BTreeSet<Module>, BTreeSet<Module>) = edges.iter().cloned().unzip();
        let before = edges.len();
        edges.retain(|(from, to)| targets.contains(from) && sources.contains(to));
        if edges.len() == before {
            return edges
                .iter()
                .map(|(from, to)| format!("{} uses {}", from.join("::"), to.join("::")))
                .collect();
        }
    }
}

fn edges_of(package: &str) -> BTreeSet<(Module, Module)> {
    let mut imports = Imports::new();
    read_folder(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(package).join("src"),
        &Vec::new(),
        &mut imports,
    );
    edges(&imports)
}

#[test]
fn no_module_of_the_unwinder_imports_a_later_layer() {
    let layer = |name: &str| {
        LAYERS
            .iter()
            .position(|names| names.contains(&name))
            .unwrap_or_else(|| panic!("add `{name}` to LAYERS"))
    };
    let top = Vec::from_iter(edges_of("unwinder").into_iter().filter(|(from, _)| from.len() == 1));
    assert!(top.len() > 40);
    let wrong = Vec::from_iter(top.iter().filter(|(from, to)| layer(&to[0]) >= layer(&from[0])));
    assert!(wrong.is_empty(), "{wrong:?}");
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let found = ["unwinder", "runtime", "tui", "cli"].map(|package| circles(edges_of(package))).concat();
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn a_circle_is_seen_through_braces_and_a_parents_import() {
    let sources = [
        ("", ""),
        ("top", "pub use self::a::A;"),
        ("top a", "use crate::{other, top::{b::{self, B as C}}};"),
        ("top b", "// use super::c;\nfn f() -> super::A {}"),
        ("top c", "use super::b;"),
    ];
    let imports = sources.map(|(name, source)| {
        let module = Vec::from_iter(name.split_whitespace().map(String::from));
        (module.clone(), paths_in(&module, source))
    });
    assert_eq!(circles(edges(&imports.into())), ["top::a uses top::b", "top::b uses top::a"]);
}
