//! Imports in `idem-runtime` go one way, as `docs/internals/development.md` says.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use syn::{UseTree, visit::Visit};

type Names = Vec<String>;

/// Each may import only those on a later line. Any other module is an entry point, and stands
/// before them.
const FOLDERS: [&[&str]; 5] = [
    &["http"],
    &["engine"],
    &["database"],
    &["protocol", "store"],
    &["format", "json", "task"],
];

/// Every path that each module names, from the crate's root.
#[derive(Default)]
struct Imports {
    module: Names,
    named: Vec<(Names, Names)>,
    /// What a `use` brings into a module, and where from.
    aliases: BTreeMap<Names, Names>,
}

impl Imports {
    fn read(&mut self, folder: &Path) {
        for path in folder
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().path())
        {
            let (name, depth) = (
                path.file_stem().unwrap().to_str().unwrap(),
                self.module.len(),
            );
            self.module
                .extend((!matches!(name, "mod" | "lib")).then(|| name.to_owned()));
            if path.is_dir() && name != "bin" {
                self.read(&path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                self.visit_file(
                    &syn::parse_file(&std::fs::read_to_string(&path).unwrap()).unwrap(),
                );
            }
            self.module.truncate(depth);
        }
    }

    fn note(&mut self, path: &[String]) -> Option<Names> {
        path.first()
            .filter(|first| matches!(first.as_str(), "crate" | "super" | "self"))?;
        let mut absolute = self.module.clone();
        for name in path {
            match name.as_str() {
                "crate" => absolute.clear(),
                "super" => _ = absolute.pop(),
                "self" => {}
                _ => absolute.push(name.clone()),
            }
        }
        self.named.push((self.module.clone(), absolute.clone()));
        Some(absolute)
    }

    fn note_tree(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        match tree {
            UseTree::Path(path) => self.note_tree(&with(&path.ident), &path.tree),
            UseTree::Group(group) => group
                .items
                .iter()
                .for_each(|item| self.note_tree(prefix, item)),
            UseTree::Glob(_) => _ = self.note(prefix),
            UseTree::Name(syn::UseName { ident })
            | UseTree::Rename(syn::UseRename { ident, .. }) => {
                let alias = [&self.module[..], &[ident.to_string()]].concat();
                let target = self.note(&with(ident));
                self.aliases.extend(target.map(|target| (alias, target)));
            }
        }
    }

    /// Pairs of files or folders that lie side by side, of which the first imports the second.
    fn between_siblings(&self) -> BTreeSet<(String, String)> {
        let pair = |(from, to): &(Names, Names)| {
            let to = std::iter::successors(Some(to), |to| self.aliases.get(*to))
                .take(8)
                .last()?;
            let parting = from.iter().zip(to).position(|(one, other)| one != other)?;
            Some((from[..=parting].join("/"), to[..=parting].join("/")))
        };
        self.named.iter().filter_map(pair).collect()
    }
}

impl Visit<'_> for Imports {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.note_tree(&[], &item.tree);
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        self.module.push(item.ident.to_string());
        syn::visit::visit_item_mod(self, item);
        self.module.pop();
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.note(
            &path
                .segments
                .iter()
                .map(|segment| segment.ident.to_string())
                .collect::<Vec<_>>(),
        );
        syn::visit::visit_path(self, path);
    }
}

#[test]
fn imports_go_down_the_folders_and_never_in_a_circle() {
    let mut imports = Imports::default();
    imports.read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../idem-runtime/src"));
    let mut edges = imports.between_siblings();
    assert!(
        edges.contains(&("engine/execute".into(), "engine/run".into())),
        "{edges:?}"
    );

    let depth = |name: &str| FOLDERS.iter().position(|folder| folder.contains(&name));
    for (from, to) in &edges {
        assert!(
            depth(to).is_none() && depth(from).is_none() || depth(from) < depth(to),
            "{from} imports {to}"
        );
    }
    // What imports nothing is in no circle, and nor is what imports only that.
    let ends = |edges: &BTreeSet<(String, String)>| {
        edges
            .iter()
            .find(|(_, to)| edges.iter().all(|(from, _)| from != to))
            .cloned()
    };
    while let Some(end) = ends(&edges) {
        edges.remove(&end);
    }
    assert!(
        edges.is_empty(),
        "there is a circle among these: {edges:#?}"
    );
}
