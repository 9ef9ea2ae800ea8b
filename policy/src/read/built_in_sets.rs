//! Reads the built-in domain sets from the data files that are compiled into the programs.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use super::allowlist::text_rules;
use super::sets;
use crate::diagnostics::{Diagnostics, Source};
use crate::model::{Action, Set, Sets};
use crate::syntax::document;

macro_rules! files {
    ($($file:literal)*) => { [$(($file, include_str!(concat!("../../data/sets/", $file))),)*] };
}

/// The first line of each file is a comment that says what the set is for. A text file is an allowlist. A YAML file is
/// a list as in a profile's `sets`, whose entries can have `http`.
const FILES: [(&str, &str); 20] = files!(
    "alpine.txt" "anthropic.txt" "claude-code.txt" "codex.txt" "copilot.txt" "crates.txt" "debian.txt" "dockerhub.txt"
    "gemini-cli.txt" "ghcr.txt" "github.txt" "go.txt" "go-storage.yaml" "huggingface.txt" "maven.txt" "npm.txt"
    "openai.txt" "pypi.txt" "rubygems.txt" "ubuntu.txt"
);

static BUILT_IN: LazyLock<Sets> = LazyLock::new(|| {
    Sets(FILES.into_iter().filter_map(|(file, text)| read(file, text, &mut Diagnostics::default())).collect())
});

/// Returns the name of a file's set, and the set.
fn read(file: &str, text: &str, diagnostics: &mut Diagnostics) -> Option<(String, Set)> {
    let ((name, extension), source) = (file.split_once('.')?, Source::new(file, text));
    let purpose = text.lines().next()?.trim_start_matches("# ");
    let set = if extension == "yaml" {
        let documents = diagnostics.take(document::parse(&source))?;
        sets::set(purpose, documents.first()?, &Sets(BTreeMap::new()), diagnostics)?
    } else {
        Set::new(purpose, &text_rules(&source, Action::Allow, diagnostics))
    };
    Some((name.to_owned(), set))
}

impl Sets {
    pub fn built_in() -> &'static Self {
        &BUILT_IN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_file_lists_domains_with_ports_and_cites_a_dated_source() {
        for (file, text) in FILES {
            let mut diagnostics = Diagnostics::default();
            let (_, set) = read(file, text, &mut diagnostics).unwrap();
            assert_eq!(diagnostics.iter().count(), 0, "{file}");
            assert!(text.contains("\n# Source: ") && text.contains("\n# Checked on 20"), "{file}");
            assert!(!set.members.is_empty(), "{file}");
            assert!(set.members.iter().all(|member| member.pattern.set_name().is_none() && !member.ports.is_all()));
        }
    }
}
