//! The manual's links lead somewhere, and its Rust is compiled.

use std::{
    fs,
    path::{Path, PathBuf},
};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn pages_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| pages_under(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|extension| extension == "md") => {
            vec![path.to_owned()]
        }
        Err(_) => Vec::new(),
    }
}

fn pages() -> impl Iterator<Item = (PathBuf, String)> {
    let paths = [
        "README.md",
        "CHANGELOG.md",
        "docs",
        "idem-runtime/README.md",
    ]
    .into_iter()
    .flat_map(|path| pages_under(&root().join(path)));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let text = fs::read_to_string(page).unwrap().to_lowercase();
    let mut headings = text
        .lines()
        .filter_map(|line| line.strip_prefix('#')?.split_once(' '));
    headings.any(|(_, heading)| heading.replace(['`', ','], "").replace(' ', "-") == anchor)
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut checked = 0;
    for (page, text) in pages() {
        let links = text
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.parent().unwrap().join(file)
            };
            let leads = target.exists() && (anchor.is_empty() || has_heading(&target, anchor));
            assert!(leads, "{} links to {link}", page.display());
            checked += 1;
        }
    }
    assert!(checked > 0);
}

#[test]
fn every_page_with_rust_is_a_doctest() {
    let doctests = include_str!("../src/lib.rs");
    for (page, _) in pages().filter(|(_, text)| text.contains("```rust")) {
        let name = format!("\"{}\"", page.strip_prefix(root()).unwrap().display());
        // `tests/install/stripe` builds that guide, with the crates that only it needs.
        assert!(
            doctests.contains(&name) || page.ends_with("stripe.md"),
            "add {name} to `pages!` in tests/src/lib.rs"
        );
    }
}

#[test]
fn the_crates_own_pages_have_no_link_that_is_dead_on_crates_io() {
    for package in ["idem-runtime", "idem-macros"] {
        let text = fs::read_to_string(root().join(package).join("README.md")).unwrap();
        assert_eq!(
            text.matches("](").count(),
            text.matches("](https://").count()
        );
    }
}
