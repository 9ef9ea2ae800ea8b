//! Matches domain names against patterns, by trying every way to expand each wildcard.

/// The suffix that marks a pattern with `depth: 1`. `diff` prints the same suffix.
pub const DEPTH_ONE: &str = " (depth 1)";

/// The only domain set that the model knows, with its domains. They are allowed on port 443.
pub const SET: (&str, [&str; 2]) = ("@pypi", ["pypi.org", "files.pythonhosted.org"]);

fn glob_matches(pattern: &[u8], name: &[u8]) -> bool {
    match (pattern, name) {
        ([], _) => name.is_empty(),
        ([b'*', rest @ ..], [first, others @ ..]) => {
            glob_matches(rest, name) || (*first != b'.' && glob_matches(pattern, others))
        }
        ([b'*', rest @ ..], []) => glob_matches(rest, name),
        ([wanted, rest @ ..], [first, others @ ..]) => wanted == first && glob_matches(rest, others),
        (_, []) => false,
    }
}

/// Returns whether a pattern matches a name. With `apex`, `*.a.test` also matches `a.test`.
pub fn matches(pattern: &str, name: &str, apex: bool) -> bool {
    let glob = |pattern: &str, name: &str| glob_matches(pattern.as_bytes(), name.as_bytes());
    match (pattern.strip_suffix(DEPTH_ONE), pattern.strip_prefix("*.")) {
        _ if pattern == SET.0 => SET.1.contains(&name),
        (Some(pattern), _) => glob(pattern, name),
        (None, Some(base)) => {
            (apex && glob(base, name)) || name.match_indices('.').any(|(at, _)| glob(base, &name[at + 1..]))
        }
        (None, None) => glob(pattern, name),
    }
}

/// Returns names that match a pattern, but no narrower pattern that the tests use.
pub fn examples(pattern: &str) -> Vec<String> {
    let pattern = match (pattern.strip_suffix(DEPTH_ONE), pattern.strip_prefix("*.")) {
        _ if pattern == SET.0 => return SET.1.map(str::to_owned).to_vec(),
        (Some(pattern), _) => pattern.to_owned(),
        (None, Some(base)) => format!("*.*.*.{base}"),
        (None, None) => pattern.to_owned(),
    };
    vec![pattern.replace('*', "unlisted")]
}
