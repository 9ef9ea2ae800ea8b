//! Defines the target of a domain rule: a domain name, a pattern with wildcards, or a reference to a domain set.
//!
//! This is the only file of the crate that uses the field `DomainPattern::base`. All other code calls the methods here,
//! so it never gets a [`DomainName`] that is not a valid name.

use std::fmt;
use std::str::FromStr;

use super::domain::{Base, DomainName, parents};
use super::glob::{Glob, label_matches};
use super::normalize::normalize;
use super::set_name::SetName;
use crate::diagnostics::Invalid;

/// A domain name or, with `wildcard`, all of its subdomains at any depth.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainPattern {
    /// The pattern without the leading `*.` that `wildcard` stands for.
    ///
    /// Despite its type, this is not always a valid domain name. It may contain `*`, each of which matches any run of
    /// characters within one label. If it starts with `*.` and `wildcard` is false, the rule has `depth: 1`. Until a
    /// domain set is expanded, it is the set's name, such as `@pypi`. Use [`Self::base_name`] to get only valid names.
    pub base: DomainName,
    /// Whether the pattern has a leading `*.` that matches one or more labels.
    pub wildcard: bool,
}

impl DomainPattern {
    /// Returns the pattern that refers to a domain set. It matches no name.
    pub(crate) fn for_set(set: SetName) -> Self {
        Self { base: DomainName(Base::Set(set)), wildcard: false }
    }

    /// Builds a pattern from labels that were taken from other patterns, and that need not contain a `*` any more.
    pub(super) fn from_valid_labels(labels: &str, wildcard: bool) -> Self {
        let base = match normalize(labels) {
            Ok(name) => Base::Name(name),
            Err(_) => match SetName::parse(labels) {
                Ok(set) if set.with_at_sign() == labels => Base::Set(set),
                _ => Base::Glob(Glob::from_valid_labels(labels.to_owned())),
            },
        };
        Self { base: DomainName(base), wildcard }
    }

    /// Returns `base` if it is a valid domain name, and `None` if it contains a `*` or refers to a domain set.
    pub fn base_name(&self) -> Option<&DomainName> {
        matches!(self.base.0, Base::Name(_)).then_some(&self.base)
    }

    /// Returns the text of `base`, whatever kind it is.
    pub(crate) fn base_text(&self) -> &str {
        self.base.as_str()
    }

    /// Returns the domain set that this pattern refers to, if any.
    pub(crate) fn set_name(&self) -> Option<&SetName> {
        match &self.base.0 {
            Base::Set(set) => Some(set),
            Base::Name(_) | Base::Glob(_) => None,
        }
    }

    /// Returns a sample name: a made-up name that matches this pattern and no narrower one. Evaluating that name tells
    /// what happens to the pattern as a whole.
    ///
    /// A leading `*.` is kept, since no rule can list the label `*` and no `*` within a label matches it. Every other
    /// `*` becomes `?`, which only a `*` matches.
    pub fn witness(&self) -> String {
        format!("{}{}", if self.wildcard { "*." } else { "" }, self.base_text().replace('*', "?"))
    }

    /// Returns whether the pattern has a `*` that is limited to one label.
    pub fn is_starred(&self) -> bool {
        self.base_text().contains('*')
    }

    /// Returns whether the pattern has no `*` of any kind.
    pub fn is_exact(&self) -> bool {
        !self.wildcard && !self.is_starred()
    }

    /// Returns whether the leading `*.` matches exactly one label, as with `depth: 1`.
    pub fn is_one_label(&self) -> bool {
        !self.wildcard && self.base_text().starts_with("*.")
    }

    /// Returns the same pattern with its leading `*.` limited to exactly one label.
    pub fn at_depth_one(&self) -> Self {
        Self::from_valid_labels(&self.to_string(), false)
    }

    /// Returns the pattern without its leading `*.`: `example.com` for `*.example.com`.
    pub fn apex(&self) -> Self {
        Self { base: self.base.clone(), wildcard: false }
    }

    /// Returns the labels after the last `*`. Every matching name ends with them.
    pub fn suffix(&self) -> &str {
        let base = self.base_text();
        base.rsplit_once('*').and_then(|(_, rest)| rest.split_once('.')).map_or(base, |(_, suffix)| suffix)
    }

    /// Returns the pattern's text followed by its depth, if it has one, which the text alone does not show.
    pub fn describe(&self) -> String {
        if self.is_one_label() { format!("{self} (depth 1)") } else { self.to_string() }
    }

    /// Returns whether the pattern matches a name. If `name` is another pattern's [witness](Self::witness), it returns
    /// whether this pattern matches all of that one.
    ///
    /// With `apex`, `*.example.com` also matches `example.com`.
    pub fn covers(&self, name: &str, apex: bool) -> bool {
        let matches_base = |name: &str| {
            let mut labels = name.split('.');
            let matches_next =
                |pattern| labels.next().is_some_and(|label| label != "*" && label_matches(pattern, label));
            self.base_text().split('.').all(matches_next) && labels.next().is_none()
        };
        ((apex || !self.wildcard) && matches_base(name)) || (self.wildcard && parents(name).any(matches_base))
    }
}

impl FromStr for DomainPattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (base, wildcard) = text.strip_prefix("*.").map_or((text, false), |base| (base, true));
        if text == "*" || text == "*." {
            let help = "list each domain, as in `*.example.com`; `defaultAction` applies to all other domains";
            return Err(Invalid::new("a bare `*` is not a valid target", help));
        }
        let base = if base.contains('*') { DomainName(Base::Glob(Glob::parse(text, base)?)) } else { base.parse()? };
        Ok(Self { base, wildcard })
    }
}

impl fmt::Display for DomainPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.wildcard { "*." } else { "" }, self.base)
    }
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use super::*;

    fn pattern(text: &str) -> DomainPattern {
        text.parse().unwrap()
    }

    #[test]
    fn only_a_valid_name_is_given_out_as_a_domain_name() {
        let set = DomainPattern::for_set(SetName::parse("PyPI").unwrap());
        assert_eq!((set.to_string().as_str(), set.set_name().unwrap().without_at_sign()), ("@pypi", "pypi"));
        for not_a_name in [set, pattern("api-*.a.test"), pattern("*.a.test").at_depth_one()] {
            assert_eq!(not_a_name.base_name(), None, "{not_a_name}");
        }
        assert_eq!(pattern("*.a.test").base_name(), Some(&"a.test".parse().unwrap()));
    }

    #[test]
    fn patterns_with_the_same_text_are_equal_however_they_were_built() {
        let set = DomainPattern::for_set(SetName::parse("pypi").unwrap());
        for original in [set, pattern("a.test"), pattern("x*.a.test"), pattern("*.x*.a.test")] {
            assert_eq!(DomainPattern::from_valid_labels(original.base_text(), original.wildcard), original);
        }
    }

    #[test]
    fn leading_wildcard_matches_any_depth_and_other_wildcards_stay_in_their_label() {
        assert!(pattern("*.a.test").covers("x.y.a.test", false));
        assert!(pattern("*.a.test").covers("a.test", true) && !pattern("*.a.test").covers("a.test", false));
        assert!(pattern("x*.a.test").covers("xy.a.test", true) && !pattern("x*.a.test").covers("x.y.a.test", true));
        let one_label = pattern("*.a.test").at_depth_one();
        assert!(one_label.covers("x.a.test", true) && !one_label.covers("x.y.a.test", true));
        assert!(!one_label.covers(&pattern("*.a.test").witness(), true));
    }

    #[test]
    fn no_other_file_uses_the_base_field() {
        let mut pending = vec![PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("src")];
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            } else if !path.ends_with("names/pattern.rs") {
                let text = std::fs::read_to_string(&path).unwrap();
                let is_field = |after: &str| !after.starts_with(|c: char| c.is_alphanumeric() || c == '_');
                assert!(!text.split(".base").skip(1).any(is_field), "{} uses the field", path.display());
            }
        }
    }
}
