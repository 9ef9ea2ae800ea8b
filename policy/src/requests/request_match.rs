//! Selects HTTP requests by method and path, for a request rule or a credential.

use std::fmt;

use super::interpretations::Interpretation;
use super::path_pattern::PathPattern;

/// Matches the requests that meet all of these conditions. An empty list sets no condition.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct RequestMatch {
    /// The methods, in upper case.
    pub methods: Vec<String>,
    pub paths: Vec<PathPattern>,
    /// The methods that a deny rule does not match, and so leaves to later rules. An allow rule has none.
    pub not_methods: Vec<String>,
    /// The paths that a deny rule does not match. An allow rule has none.
    pub not_paths: Vec<PathPattern>,
}

impl RequestMatch {
    pub(crate) fn has_paths(&self) -> bool {
        !self.paths.is_empty() || !self.not_paths.is_empty()
    }

    /// Returns the conditions that admit only the requests that both of these admit, or `None` if there are no such
    /// requests. Both must belong to allow rules, which have no exceptions.
    pub(crate) fn intersection(&self, other: &Self) -> Option<Self> {
        Some(Self {
            methods: shared_items(&self.methods, &other.methods, String::eq)?,
            paths: shared_items(&self.paths, &other.paths, PathPattern::covers)?,
            ..Self::default()
        })
    }

    /// Matches as an allow rule or a credential does: the method and the path must match exactly.
    pub(crate) fn admits(&self, method: &str, path: &Interpretation) -> bool {
        (self.methods.is_empty() || self.methods.iter().any(|listed| listed == method))
            && (self.paths.is_empty() || self.paths.iter().any(|pattern| pattern.matches(path)))
    }

    /// Matches as a deny rule does, which ignores letter case because some servers do.
    pub(crate) fn denies(&self, method: &str, path: &Interpretation) -> bool {
        (self.methods.is_empty() || self.methods.iter().any(|listed| listed.eq_ignore_ascii_case(method)))
            && (self.paths.is_empty() || self.paths.iter().any(|pattern| pattern.matches_broadly(path)))
            && !self.not_methods.iter().any(|listed| listed == method)
            && !self.not_paths.iter().any(|pattern| pattern.matches(path))
    }
}

/// Returns the items of each list that an item of the other list covers, or `None` if there are none. An empty list
/// sets no condition, so it covers everything.
fn shared_items<T: Clone + PartialEq>(first: &[T], second: &[T], covers: fn(&T, &T) -> bool) -> Option<Vec<T>> {
    if first.is_empty() || second.is_empty() {
        return Some([first, second].concat());
    }
    let is_covered = |item: &T, list: &[T]| list.iter().any(|wider| covers(wider, item));
    let mut shared: Vec<T> = first.iter().filter(|item| is_covered(item, second)).cloned().collect();
    shared.extend(second.iter().filter(|item| is_covered(item, first) && !first.contains(item)).cloned());
    (!shared.is_empty()).then_some(shared)
}

/// Formats the conditions as `GET HEAD /a /b/*`, or as `any request`.
impl fmt::Display for RequestMatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = |methods: &[String], paths: &[PathPattern]| {
            methods.iter().cloned().chain(paths.iter().map(ToString::to_string)).collect::<Vec<_>>().join(" ")
        };
        let (listed, left_out) = (words(&self.methods, &self.paths), words(&self.not_methods, &self.not_paths));
        f.write_str(if listed.is_empty() { "any request" } else { &listed })?;
        if left_out.is_empty() { Ok(()) } else { write!(f, " but {left_out}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> Interpretation {
        Interpretation { bytes: text.into(), is_decoded: false }
    }

    #[test]
    fn allow_matches_exactly_and_deny_matches_broadly() {
        let requests = RequestMatch {
            methods: vec!["GET".to_owned()],
            paths: vec!["/a/*".parse().unwrap()],
            ..RequestMatch::default()
        };
        for (method, text, is_admitted, is_denied) in [
            ("GET", "/a/b", true, true),
            ("get", "/a/b", false, true),
            ("GET", "/A/b", false, true),
            ("GET", "/a", false, true),
            ("GET", "/ab", false, false),
            ("PUT", "/a/b", false, false),
        ] {
            let actual = (requests.admits(method, &path(text)), requests.denies(method, &path(text)));
            assert_eq!(actual, (is_admitted, is_denied), "{method} {text}");
        }
    }

    #[test]
    fn intersection_keeps_the_shared_methods_and_the_narrower_paths() {
        let parse = |text: &str| {
            let (paths, methods): (Vec<&str>, Vec<&str>) =
                text.split_whitespace().partition(|word| word.starts_with('/'));
            RequestMatch {
                methods: methods.into_iter().map(str::to_owned).collect(),
                paths: paths.into_iter().map(|path| path.parse().unwrap()).collect(),
                ..RequestMatch::default()
            }
        };
        for (first, second, expected) in [
            ("GET", "/a/*", Some("GET /a/*")),
            ("GET PUT", "PUT POST", Some("PUT")),
            ("/a/* /b/c", "/a/b /b/* /c", Some("/b/c /a/b")),
            ("/a/*", "/a/*", Some("/a/*")),
            ("/a", "/a*", Some("/a")),
            ("/%61/*", "/a/b", Some("/a/b")),
            ("GET /a/*", "PUT /a/*", None),
            ("/a/*", "/a", None),
            ("/a/*", "/A/b", None),
            ("/a/*", "/a%2Fb", None),
        ] {
            assert_eq!(parse(first).intersection(&parse(second)), expected.map(parse), "{first} and {second}");
        }
    }

    #[test]
    fn exceptions_of_a_deny_match_exactly() {
        let requests = RequestMatch { not_paths: vec!["/a".parse().unwrap()], ..RequestMatch::default() };
        assert_eq!(["/a", "/A", "/b"].map(|text| requests.denies("GET", &path(text))), [false, true, true]);
    }
}
