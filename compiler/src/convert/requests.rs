//! Builds the methods and paths of request rules from those of other tools.

use egress_policy::{PathPattern, RequestMatch};

/// Why a rule with methods or paths is left out if its destination is not a domain.
pub const NEEDS_DOMAIN: &str = "methods and paths can be checked only for a domain";
/// Why a glob is left out.
pub const UNSUPPORTED_PATH: &str = "a request rule matches only an exact path or every path with a prefix";
/// The characters that have a special meaning in a glob. A `%` is among them because the other tools match the decoded
/// path, while a request rule would read it as the start of an escape.
pub const GLOB_CHARACTERS: [char; 6] = ['*', '?', '[', '{', '\\', '%'];

/// Matches the requests that have one of the methods and one of the paths. An empty list sets no condition.
pub fn matching(methods: Vec<String>, paths: Vec<PathPattern>) -> RequestMatch {
    let mut requests = RequestMatch::default();
    requests.methods = methods;
    if !paths.iter().any(|path| path.is_prefix() && path.stem() == "/") {
        requests.paths = paths;
    }
    requests
}

/// Returns the pattern for exactly this path, unless the path is a glob.
pub fn exact_path(path: &str) -> Option<PathPattern> {
    path.parse().ok().filter(|_| !path.contains(GLOB_CHARACTERS))
}

/// Returns the pattern for every path that starts with `prefix`, unless the prefix is a glob.
pub fn path_prefix(prefix: &str) -> Option<PathPattern> {
    format!("{prefix}*").parse().ok().filter(|_| !prefix.contains(GLOB_CHARACTERS))
}

/// Returns the pattern for the paths that both patterns match, or `None` if there is no such path.
pub fn intersection(a: &PathPattern, b: &PathPattern) -> Option<PathPattern> {
    let covers = |outer: &PathPattern, inner: &PathPattern| {
        outer == inner || (outer.is_prefix() && inner.stem().starts_with(outer.stem()))
    };
    if covers(a, b) { Some(b.clone()) } else { covers(b, a).then(|| a.clone()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_is_neither_an_exact_path_nor_a_prefix() {
        for glob in ["/a*", "/a/[0-9]", "/{a,b}", "/a?", "/%61", "a"] {
            assert_eq!((exact_path(glob), path_prefix(glob)), (None, None), "{glob}");
        }
        assert_eq!(path_prefix("/a/").unwrap().to_string(), "/a/*");
    }

    #[test]
    fn the_intersection_is_the_narrower_pattern() {
        let shared =
            |a: &str, b: &str| intersection(&a.parse().unwrap(), &b.parse().unwrap()).map(|path| path.to_string());
        assert_eq!(shared("/a/*", "/a/b/*").as_deref(), Some("/a/b/*"));
        assert_eq!(shared("/a/", "/a/*").as_deref(), Some("/a/"));
        assert_eq!([shared("/a", "/a/*"), shared("/a", "/ab"), shared("/a/*", "/b/*")], [None, None, None]);
    }

    #[test]
    fn a_prefix_that_covers_every_path_sets_no_condition() {
        assert_eq!(matching(Vec::new(), vec!["/a".parse().unwrap(), "/*".parse().unwrap()]), RequestMatch::default());
    }
}
