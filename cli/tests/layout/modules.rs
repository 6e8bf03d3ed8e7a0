use std::collections::{BTreeMap, BTreeSet};

use syn::{UseTree, visit::Visit};
use tidecache_e2e::repository;

/// The names from a crate's root down to a module or an item.
type Path = Vec<String>;

/// The paths that one file names, each from the crate's root.
struct Mentions {
    module: Path,
    paths: Vec<Path>,
}

impl Mentions {
    fn add(&mut self, written: &[String]) {
        let mut path = self.module.clone();
        for (place, name) in written.iter().enumerate() {
            match name.as_str() {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                "self" => {}
                _ if place == 0 => return,
                _ => path.push(name.clone()),
            }
        }
        self.paths.push(path);
    }

    fn add_tree(&mut self, before: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| [before, &[name.to_string()]].concat();
        match tree {
            UseTree::Path(path) => self.add_tree(&with(&path.ident), &path.tree),
            UseTree::Name(name) => self.add(&with(&name.ident)),
            UseTree::Rename(rename) => self.add(&with(&rename.ident)),
            UseTree::Glob(_) => self.add(before),
            UseTree::Group(group) => group.items.iter().for_each(|it| self.add_tree(before, it)),
        }
    }
}

impl Visit<'_> for Mentions {
    /// The only modules that are written inside a file are its tests.
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}

    fn visit_use_tree(&mut self, tree: &UseTree) {
        self.add_tree(&[], tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.add(&Vec::from_iter(path.segments.iter().map(|it| it.ident.to_string())));
        syn::visit::visit_path(self, path);
    }
}

/// What each module of a crate names. A module's path is that of its file.
fn mentions(files: &[(String, String)]) -> BTreeMap<Path, Vec<Path>> {
    let of_file = |(name, text): &(String, String)| {
        let names = name.trim_end_matches(".rs").split('/');
        let module = names.filter(|name| !["lib", "mod"].contains(name)).map(str::to_owned);
        let mut mentions = Mentions { module: module.collect(), paths: Vec::new() };
        mentions.visit_file(&syn::parse_file(text).unwrap());
        (mentions.module, mentions.paths)
    };
    files.iter().map(of_file).collect()
}

/// Follows a name that a module only passes on from one of its children.
fn resolve(all: &BTreeMap<Path, Vec<Path>>, path: &Path) -> Path {
    let depth = (0..=path.len()).rfind(|&depth| all.contains_key(&path[..depth])).unwrap();
    let module = &path[..depth];
    let is_source =
        |it: &&Path| it.starts_with(module) && it.len() > depth + 1 && it.last() == path.get(depth);
    all[module].iter().find(is_source).map_or(module.to_vec(), |source| resolve(all, source))
}

/// The modules that use themselves by way of their siblings. What a child uses counts for its parent.
fn in_cycles(files: &[(String, String)]) -> BTreeSet<String> {
    let all = mentions(files);
    let mut uses = BTreeMap::<String, BTreeSet<String>>::new();
    for (from, paths) in &all {
        for to in paths.iter().map(|path| resolve(&all, path)) {
            if let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) {
                uses.entry(from[..=fork].join("::")).or_default().insert(to[..=fork].join("::"));
            }
        }
    }
    let reaches_itself = |start: &&String| {
        let mut reached = BTreeSet::new();
        let mut to_visit = vec![*start];
        while let Some(module) = to_visit.pop() {
            to_visit
                .extend(uses.get(module).into_iter().flatten().filter(|&it| reached.insert(it)));
        }
        reached.contains(start)
    };
    uses.keys().filter(reaches_itself).cloned().collect()
}

#[test]
fn no_sibling_modules_import_each_other() {
    for folder in ["edge/src", "cohort/store/src", "geo/site/src", "protocols/src/memcached"] {
        let root = repository(folder);
        let files = super::sources(&root).into_iter().map(|file| {
            let name = file.strip_prefix(&root).unwrap().display().to_string();
            (name, std::fs::read_to_string(&file).unwrap())
        });
        let files = Vec::from_iter(files.filter(|(name, _)| !name.contains("tests")));
        assert_eq!(in_cycles(&files), BTreeSet::new(), "in {folder}");
    }
}

#[test]
fn a_cycle_is_found_through_a_child_and_through_a_name_that_the_root_passes_on() {
    let files = [
        ("lib.rs", "pub use self::a::A;"),
        ("a.rs", "fn a() { crate::b::b() }"),
        ("b/mod.rs", "use super::c::C;"),
        ("b/child.rs", "use crate::{A, c};"),
        ("c.rs", ""),
    ];
    let files = files.map(|(name, text)| (name.to_owned(), text.to_owned()));
    assert_eq!(Vec::from_iter(in_cycles(&files)), ["a", "b"]);
}
