//! Extracts command-line flags, addresses and ranges from untyped Kubernetes objects.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::format::json::{list, text};

/// Returns the value of a Go-style flag in the command or arguments of any container in a pod spec.
pub(super) fn command_flag<'a>(spec: &'a Value, name: &str) -> Option<&'a str> {
    let containers = list(spec, "/containers").iter();
    let words = containers.flat_map(|container| ["/command", "/args"].map(|at| list(container, at)));
    let mut words = words.flatten().filter_map(Value::as_str);
    while let Some(word) = words.next() {
        match word.strip_prefix('-').and_then(|word| word.trim_start_matches('-').strip_prefix(name)) {
            Some("") => return words.next(),
            Some(rest) if rest.starts_with('=') => return rest.get(1..),
            _ => {}
        }
    }
    None
}

/// Returns one text field from each item of a list.
pub(super) fn texts<'a>(object: &'a Value, at: &str, field: &'a str) -> impl Iterator<Item = &'a str> + use<'a> {
    list(object, at).iter().map(move |item| text(item, field))
}

/// Splits each text at commas, and returns the parts that parse, sorted and without duplicates.
pub(super) fn parse_all<'a, T: std::str::FromStr + Ord>(texts: impl IntoIterator<Item = &'a str>) -> Vec<T> {
    let parts = texts.into_iter().flat_map(|text| text.split(','));
    parts.filter_map(|part| part.trim().parse().ok()).collect::<BTreeSet<T>>().into_iter().collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_flag_is_found_in_either_syntax_and_not_by_its_prefix() {
        let spec = json!({
            "containers": [{
                "command": ["x", "--cluster-cidr-size=24", "--cluster-cidr=10.0.0.0/8"],
                "args": ["-localip", "169.254.20.10"],
            }],
        });
        let values = ["cluster-cidr", "localip", "cluster"].map(|name| command_flag(&spec, name));
        assert_eq!(values, [Some("10.0.0.0/8"), Some("169.254.20.10"), None]);
    }
}
