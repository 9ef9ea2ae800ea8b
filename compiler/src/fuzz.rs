//! Provides the entry point of the fuzz target for `convert`, and asserts its invariants.

use egress_policy::{Action, Diagnostics, Source, read};

use crate::convert::{self, Format, Options};

/// Converts a file with each of several sets of flags, and returns how many of them gave a policy. Each conversion
/// must either report an error, or print policies that read back and that say whether they differ from the source.
pub fn convert(bytes: &[u8]) -> usize {
    let Ok(source) = Source::read("input", bytes) else { return 0 };
    let every_client = ["all".to_owned()];
    let flags = [
        Options::default(),
        Options { deny: true, subdomains: true, ..Options::default() },
        Options { default: Some(Action::Allow), ..Options::default() },
        Options { default: Some(Action::Deny), select: &every_client, ..Options::default() },
        Options { from: Some(Format::GhAw), ..Options::default() },
    ];
    let converts = |options: &&Options<'_>| {
        let mut diagnostics = Diagnostics::default();
        let converted = convert::convert(std::slice::from_ref(&source), options, &mut diagnostics);
        assert!(converted.is_some() || diagnostics.errors() > 0, "the input was rejected without an error");
        assert!(!diagnostics.render(false).contains(|c: char| c.is_control() && c != '\n'));
        converted
            .filter(|_| diagnostics.errors() == 0)
            .inspect(|converted| check(&converted.text, converted.differs))
            .is_some()
    };
    flags.iter().filter(converts).count()
}

fn check(text: &str, differs: bool) {
    let mut diagnostics = Diagnostics::default();
    let policies = read::policies(&Source::new("policy.yaml", text), &mut diagnostics);
    assert_eq!(diagnostics.errors(), 0, "{text}\n{}", diagnostics.render(false));
    assert_eq!(policies.len(), text.lines().filter(|line| line.starts_with("# Converted from ")).count(), "{text}");
    let has_heading =
        text.lines().any(|line| ["# Narrower than the source:", "# Wider than the source:"].contains(&line));
    assert_eq!(has_heading, differs, "{text}");
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    /// Text that means something in one of the formats, in YAML or in a comment.
    const INSERTIONS: [&str; 20] = [
        "*", "**", ".", "/", "!", "0", "65536", "\"", "\\", "#", "\n", "\\n", "\u{2028}", "é", "null", "[]", "{}", "(",
        "%2f", "::1",
    ];

    fn seeds() -> Vec<String> {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/seeds/convert");
        let mut paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        paths.iter().map(|path| std::fs::read_to_string(path).unwrap()).collect()
    }

    /// Splits a file into words and the single characters between them.
    fn pieces(text: &str) -> Vec<&str> {
        let is_separator = |c: char| c.is_whitespace() || ",:[]{}\"".contains(c);
        let split = |piece| str::split_at(piece, str::trim_end_matches(piece, is_separator).len());
        text.split_inclusive(is_separator)
            .flat_map(|piece| <[&str; 2]>::from(split(piece)))
            .filter(|piece| !piece.is_empty())
            .collect()
    }

    #[test]
    fn mutated_files_are_rejected_or_become_valid_policies() {
        let mut state = 23_u64;
        let mut below = |bound: usize| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            (state >> 33) as usize % bound
        };
        for seed in seeds() {
            assert!(convert(seed.as_bytes()) > 0, "{seed}");
            let (original, mut converted) = (pieces(&seed), 0);
            for _ in 0..100 {
                let mut mutated = original.clone();
                for _ in 0..=below(2) {
                    let at = below(mutated.len());
                    match below(4) {
                        0 => mutated[at] = "",
                        1 => mutated[at] = original[below(original.len())],
                        2 => mutated[at] = INSERTIONS[below(INSERTIONS.len())],
                        _ => mutated.insert(at, INSERTIONS[below(INSERTIONS.len())]),
                    }
                }
                converted += usize::from(convert(mutated.concat().as_bytes()) > 0);
            }
            assert!(converted >= 5, "only {converted} mutations were converted:\n{seed}");
        }
    }
}
