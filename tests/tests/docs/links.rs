//! Checks that everything a page refers to exists: other pages, their headings, and the files of the repository.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use egress_tests::programs::root;

use crate::page::{Page, assert_no_problems, is_markdown, repository_files};

/// The targets of a page's links, except those to other sites.
fn local_links(page: &Page) -> Vec<String> {
    let without_code_spans: String = page.prose().split('`').step_by(2).collect();
    let targets = without_code_spans.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
    targets.filter(|target| !target.contains("://")).map(str::to_owned).collect()
}

/// The file that a link on this page points to, if it exists.
fn linked_file(page: &Page, link: &str) -> Option<PathBuf> {
    let (file, own_path) = (link.split('#').next().unwrap(), root().join(&page.path));
    if file.is_empty() { own_path } else { own_path.with_file_name(file) }.canonicalize().ok()
}

/// The anchors that GitHub gives to a page's headings. A repeated heading gets a number.
fn anchors(page: &Page) -> BTreeSet<String> {
    let (mut anchors, mut counts) = (BTreeSet::new(), BTreeMap::<String, usize>::new());
    for heading in page.prose().lines().filter(|line| line.starts_with('#')) {
        let title = heading.trim_start_matches('#').trim().to_lowercase();
        let anchor = title.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "").replace(' ', "-");
        let count = counts.entry(anchor.clone()).or_default();
        anchors.insert(if *count == 0 { anchor } else { format!("{anchor}-{count}") });
        *count += 1;
    }
    anchors
}

#[test]
fn every_link_points_to_an_existing_file_and_heading() {
    let mut problems = Vec::new();
    for page in Page::all() {
        for link in local_links(&page) {
            let problem = match (linked_file(&page, &link), link.split_once('#')) {
                (None, _) => "no such file",
                (Some(file), Some((_, anchor)))
                    if is_markdown(&file) && !anchors(&Page::read(&file)).contains(anchor) =>
                {
                    "no such heading"
                }
                _ => continue,
            };
            problems.push(format!("{}: {link}: {problem}", page.path.display()));
        }
    }
    assert_no_problems(problems);
}

#[test]
fn index_lists_every_page() {
    let index = Page::read("docs/README.md");
    let listed: BTreeSet<PathBuf> = local_links(&index).iter().filter_map(|link| linked_file(&index, link)).collect();
    let pages = Page::all().into_iter().filter(|page| page.path.starts_with("docs") && page.path != index.path);
    let unlisted = pages.filter(|page| !listed.contains(&root().join(&page.path).canonicalize().unwrap()));
    assert_no_problems(unlisted.map(|page| format!("docs/README.md does not list {}", page.path.display())));
}

/// Whether the first word of a code span is meant as a path in the repository, and there is no such path.
///
/// A word is such a path if it starts with a top-level folder, or names a Rust file. The latter may be relative to
/// any folder, as in `firewall/sys.rs`.
fn is_missing_path(word: &str, files: &[PathBuf]) -> bool {
    let is_placeholder = word.contains(['*', '<', '{']);
    let is_rust_file = Path::new(word).extension().is_some_and(|extension| extension == "rs");
    let top_level = word.split_once('/').map(|(first, _)| first).filter(|first| !first.is_empty());
    let is_path = is_rust_file || top_level.is_some_and(|folder| files.iter().any(|file| file.starts_with(folder)));
    let exists = || root().join(word).exists() || (is_rust_file && files.iter().any(|file| file.ends_with(word)));
    is_path && !is_placeholder && !exists()
}

#[test]
fn every_repository_path_in_backticks_exists() {
    let (files, mut problems) = (repository_files(), Vec::new());
    for page in Page::all() {
        let prose = page.prose();
        let words = prose.split('`').skip(1).step_by(2).filter_map(|span| span.split_whitespace().next());
        let missing = words.filter(|word| is_missing_path(word, &files));
        problems.extend(missing.map(|word| format!("{}: `{word}` does not exist", page.path.display())));
    }
    assert_no_problems(problems);
}

#[test]
fn only_words_that_are_meant_as_repository_paths_are_reported() {
    let files = repository_files();
    for word in ["scripts/absent", "absent/absent.rs"] {
        assert!(is_missing_path(word, &files), "{word}");
    }
    for word in ["scripts/test", "docs/links.rs", "docs/*.md", "/etc/hosts", "53/udp", "tests"] {
        assert!(!is_missing_path(word, &files), "{word}");
    }
}

#[test]
fn anchors_drop_punctuation_and_number_repeated_headings() {
    let page = Page { path: "a.md".into(), text: "# The `run` CA's key\n## Keys\n## Keys\n```\n# code\n```\n".into() };
    assert_eq!(Vec::from_iter(anchors(&page)), ["keys", "keys-1", "the-run-cas-key"]);
}
