//! Stars inside a name: how they are written, and what they match.

use crate::{DomainName, DomainPattern, Invalid, parents};

/// Reads the `base` of the pattern `text`, which holds a star.
pub(crate) fn parse(text: &str, base: &str) -> Result<DomainName, Invalid> {
    let refuse = |what: &str, help: &str| Err(Invalid::new(format!("`{text}` {what}"), help));
    if base.bytes().all(|byte| byte.is_ascii_digit() || b".*".contains(&byte)) && base.contains(char::is_numeric) {
        return refuse("has a `*` in an address", "for a range of addresses, write a CIDR such as `198.51.100.0/24`");
    }
    if base.contains("**") {
        let help =
            "write one: a leading `*.` matches the name after it and any depth below, any other `*` stays in its label";
        return refuse("has two `*` in a row", help);
    }
    let labels: Vec<&str> = base.strip_suffix('.').unwrap_or(base).split('.').collect();
    if labels.iter().rev().take(2).any(|label| label.contains('*')) {
        return refuse("has a `*` in its last two labels, so anyone could register a match", "list each name");
    }
    if labels.iter().any(|label| label.contains('*') && !label.is_ascii()) {
        return refuse("has a `*` in a label that is not ASCII", "list each name");
    }
    // With a letter for each star it must be a name, which also gives the other labels their one spelling.
    let name: DomainName = match base.replace('*', "z").parse() {
        Ok(name) => name,
        Err(_) if labels.contains(&"") => {
            return refuse("is not a domain name", "no part between its dots may be empty");
        }
        Err(invalid) => return refuse("is not a domain name", &invalid.help),
    };
    if name.as_str().split('.').count() != labels.len() {
        return refuse("is not a domain name", "write its dots as `.`");
    }
    let spelled = labels.iter().zip(name.as_str().split('.')).map(|(written, plain)| match written.contains('*') {
        true => written.to_ascii_lowercase(),
        false => plain.to_owned(),
    });
    Ok(DomainName::unchecked(spelled.collect::<Vec<_>>().join(".")))
}

/// Whether one label of a pattern matches `label`.
pub(crate) fn label_matches(pattern: &str, label: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == label };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = label.strip_prefix(head).and_then(|label| label.strip_suffix(tail));
    between.is_some_and(|between| {
        middle.split('*').try_fold(between, |left, piece| left.split_once(piece).map(|(_, after)| after)).is_some()
    })
}

impl DomainPattern {
    /// Whether it has a star other than that of a wildcard for any depth.
    pub fn is_starred(&self) -> bool {
        self.base.as_str().contains('*')
    }

    /// Whether it matches just one name.
    pub fn is_exact(&self) -> bool {
        !self.wildcard && !self.is_starred()
    }

    /// Whether its leading `*.` is exactly one label, as with `depth: 1`.
    pub fn is_one_label(&self) -> bool {
        !self.wildcard && self.base.as_str().starts_with("*.")
    }

    /// The same, with its leading `*.` as exactly one label.
    pub fn at_depth_one(&self) -> Self {
        Self { base: DomainName::unchecked(self.to_string()), wildcard: false }
    }

    /// The pattern for `base` itself.
    pub fn apex(&self) -> Self {
        Self { base: self.base.clone(), wildcard: false }
    }

    /// The labels after the last star, which every match ends in.
    pub fn suffix(&self) -> &str {
        let base = self.base.as_str();
        base.rsplit_once('*').and_then(|(_, rest)| rest.split_once('.')).map_or(base, |(_, suffix)| suffix)
    }

    /// Its text, with the depth that the text alone does not show.
    pub fn describe(&self) -> String {
        if self.is_one_label() { format!("{self} (depth 1)") } else { self.to_string() }
    }

    /// Whether it matches a name, or all of the pattern that `name` is the [witness](Self::witness) of.
    ///
    /// With `apex`, a wildcard matches its own base too.
    pub fn covers(&self, name: &str, apex: bool) -> bool {
        let base = self.base.as_str();
        let is_base = |name: &str| {
            let mut labels = name.split('.');
            let fits = |pattern| labels.next().is_some_and(|label| label != "*" && label_matches(pattern, label));
            base.split('.').all(fits) && labels.next().is_none()
        };
        ((apex || !self.wildcard) && is_base(name)) || (self.wildcard && parents(name).any(is_base))
    }
}
