//! Splits Squid's configuration into words, and finds the files that it names.

use std::sync::Arc;

use egress_policy::Source;

/// Returns the words of each directive. A word that starts with `#` starts a comment, and a `\` at the end of a line
/// continues the directive on the next one.
pub fn directives(text: &str) -> Vec<Vec<&str>> {
    let (mut directives, mut words) = (Vec::new(), Vec::new());
    let mut is_in_comment = false;
    // Squid skips these lines before it looks for a `\`.
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')) {
        // A `\` that touches a word stays in it and makes it invalid, because Squid would join it to the next word.
        for word in line.split_whitespace().filter(|word| *word != "\\") {
            is_in_comment |= word.starts_with('#');
            words.extend((!is_in_comment).then_some(word));
        }
        if !line.ends_with('\\') {
            directives.push(std::mem::take(&mut words));
            is_in_comment = false;
        }
    }
    directives.extend((!words.is_empty()).then_some(words));
    directives
}

/// Returns the path in a value that names a file, which is written in quotes.
pub fn file_path(word: &str) -> Option<&str> {
    word.starts_with(['"', '\'']).then(|| word.trim_matches(['"', '\'']))
}

/// Returns the source, other than `config`, that has the file name of `path`. The folders are those of Squid's machine,
/// so they only decide between sources with the same name.
pub fn find_file<'a>(path: &str, config: &Arc<Source>, sources: &'a [Arc<Source>]) -> Option<&'a Arc<Source>> {
    let shared_parts = |source: &&Arc<Source>| {
        source.name().rsplit(['/', '\\']).zip(path.rsplit(['/', '\\'])).take_while(|(a, b)| a == b).count()
    };
    let others = sources.iter().filter(|source| !Arc::ptr_eq(source, config));
    others.filter(|source| shared_parts(source) > 0).max_by_key(shared_parts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_are_dropped_and_continued_lines_are_joined() {
        let text = "# acl x \\\nacl a port 80 # web\n\n  acl b dstdomain \\\n# old.test\n\ta.test \\\n b.test\n";
        assert_eq!(
            directives(text),
            [vec!["acl", "a", "port", "80"], vec!["acl", "b", "dstdomain", "a.test", "b.test"]]
        );
    }

    #[test]
    fn a_file_is_found_by_the_end_of_its_path() {
        let sources = ["squid.conf", "allow/sites", "deny/sites", "other-sites"].map(|name| Source::new(name, ""));
        let found = |path| find_file(path, &sources[0], &sources).map(|source| source.name());
        assert_eq!(found("/etc/allow/sites"), Some("allow/sites"));
        assert_eq!(["/etc/ports", "/etc/squid.conf"].map(found), [None, None]);
    }
}
