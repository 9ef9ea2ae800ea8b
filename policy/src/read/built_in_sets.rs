//! Reads the built-in domain sets from the data files that are compiled into the programs.

use std::sync::LazyLock;

use super::allowlist::text_rules;
use crate::diagnostics::{Diagnostics, Source};
use crate::model::{Action, Set, Sets};

macro_rules! files {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../data/sets/", $name, ".txt"))),)*] };
}

/// Each file is an allowlist whose first line is a comment that says what the set is for.
const FILES: [(&str, &str); 15] = files!(
    "alpine" "anthropic" "crates" "debian" "dockerhub" "ghcr" "github" "go" "huggingface" "maven" "npm" "openai" "pypi"
    "rubygems" "ubuntu"
);

static BUILT_IN: LazyLock<Sets> = LazyLock::new(|| {
    let read = |(name, text): (&str, &str)| {
        let rules = text_rules(&Source::new(name, text), Action::Allow, &mut Diagnostics::default());
        let purpose = text.lines().next().unwrap_or_default().trim_start_matches("# ");
        (name.to_owned(), Set::new(purpose, &rules))
    };
    Sets(FILES.into_iter().map(read).collect())
});

impl Sets {
    pub fn built_in() -> &'static Self {
        &BUILT_IN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_file_lists_domains_with_ports_and_cites_its_source() {
        for (name, text) in FILES {
            let mut diagnostics = Diagnostics::default();
            let rules = text_rules(&Source::new(name, text), Action::Allow, &mut diagnostics);
            assert_eq!(diagnostics.iter().count(), 0, "{name}");
            assert!(!rules.is_empty() && text.contains("\n# Source: "), "{name}");
            assert!(rules.iter().all(|rule| rule.pattern().is_some() && rule.set().is_none() && !rule.ports.is_all()));
        }
    }
}
