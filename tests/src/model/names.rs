//! Which names a pattern matches, by trying every way to fill its stars.

/// After a pattern, for a rule with `depth: 1`. `diff` writes it so too.
pub const DEPTH_ONE: &str = " (depth 1)";

/// The one set that the model knows. Its names are on port 443.
pub const SET: (&str, [&str; 2]) = ("@pypi", ["pypi.org", "files.pythonhosted.org"]);

fn fills(pattern: &[u8], name: &[u8]) -> bool {
    match (pattern, name) {
        ([], _) => name.is_empty(),
        ([b'*', rest @ ..], [first, others @ ..]) => fills(rest, name) || (*first != b'.' && fills(pattern, others)),
        ([b'*', rest @ ..], []) => fills(rest, name),
        ([wanted, rest @ ..], [first, others @ ..]) => wanted == first && fills(rest, others),
        (_, []) => false,
    }
}

/// With `apex`, `*.a.test` matches `a.test` too.
pub fn matches(pattern: &str, name: &str, apex: bool) -> bool {
    let is = |pattern: &str, name: &str| fills(pattern.as_bytes(), name.as_bytes());
    match (pattern.strip_suffix(DEPTH_ONE), pattern.strip_prefix("*.")) {
        _ if pattern == SET.0 => SET.1.contains(&name),
        (Some(pattern), _) => is(pattern, name),
        (None, Some(base)) => {
            (apex && is(base, name)) || name.match_indices('.').any(|(at, _)| is(base, &name[at + 1..]))
        }
        (None, None) => is(pattern, name),
    }
}

/// Names that match a pattern, and no narrower one that the tests write.
pub fn examples(pattern: &str) -> Vec<String> {
    let pattern = match (pattern.strip_suffix(DEPTH_ONE), pattern.strip_prefix("*.")) {
        _ if pattern == SET.0 => return SET.1.map(str::to_owned).to_vec(),
        (Some(pattern), _) => pattern.to_owned(),
        (None, Some(base)) => format!("*.*.*.{base}"),
        (None, None) => pattern.to_owned(),
    };
    vec![pattern.replace('*', "unlisted")]
}
