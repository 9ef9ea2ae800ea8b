//! Reads the keys of a map in camelCase or snake_case, and reports unknown and repeated keys.

use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid, did_you_mean};
use crate::syntax::{Node, Value};

pub(super) fn snake_case(key: &str) -> impl Iterator<Item = char> {
    key.chars().flat_map(|c| c.is_ascii_uppercase().then_some('_').into_iter().chain([c.to_ascii_lowercase()]))
}

/// Returns whether `written` is the camelCase `key` or its snake_case form.
fn is_form_of(written: &str, key: &str) -> bool {
    written == key || written.chars().eq(snake_case(key))
}

/// Returns whether an unknown key is probably one of `keys`, misspelled or joined to a comment.
fn resembles(written: &str, keys: &[&str]) -> bool {
    let long: Vec<&str> = keys.iter().copied().filter(|key| key.len() > 8).collect();
    written.contains(char::is_whitespace) || did_you_mean(written, &long).is_some()
}

/// Returns the value of a key without validating the map. This is used to detect a document's format.
pub fn peek<'a>(node: &'a Node, key: &str) -> Option<&'a Node> {
    let Value::Map(entries) = &node.value else { return None };
    entries
        .iter()
        .find(|(written, _)| written.as_str().is_some_and(|written| is_form_of(written, key)))
        .map(|(_, value)| value)
}

/// The known keys of a map, with their values.
pub struct Fields<'a> {
    node: &'a Node,
    entries: Vec<(&'static str, &'a Node, &'a Node)>,
    /// Whether the map has an unknown key. If so, a missing key is not reported, since it is probably the misspelled
    /// one.
    pub has_unknown: bool,
}

impl<'a> Fields<'a> {
    /// Reads a map that may contain only `keys`, which are given in camelCase. `what` names the map in error messages.
    pub fn new(node: &'a Node, what: &str, keys: &[&'static str], diagnostics: &mut Diagnostics) -> Option<Self> {
        Self::read(node, what, keys, true, diagnostics)
    }

    /// Reads a map that also has keys for another program, which are ignored.
    pub(super) fn ignoring_unknown(
        node: &'a Node,
        what: &str,
        keys: &[&'static str],
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        Self::read(node, what, keys, false, diagnostics)
    }

    fn read(
        node: &'a Node,
        what: &str,
        keys: &[&'static str],
        strict: bool,
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        let Value::Map(entries) = &node.value else {
            let error = Diagnostic::error(Code::WrongType, format!("{what} must be a map")).at(&node.location, "");
            diagnostics.push(error.help(format!("its keys are `{}`", keys.join("`, `"))));
            return None;
        };
        let mut fields = Self { node, entries: Vec::new(), has_unknown: false };
        for (key, value) in entries.iter() {
            let written = key.as_str().unwrap_or_else(|| key.location.text());
            match keys.iter().find(|known| is_form_of(written, known)) {
                Some(known) => match fields.key(known) {
                    Some(first) => diagnostics.push(repeated_key_error(written, first, key)),
                    None => fields.entries.push((known, key, value)),
                },
                // Another program's key is ignored, unless it looks like a mistyped form of a known key.
                None if strict || resembles(written, keys) => {
                    fields.has_unknown = true;
                    let mut invalid = Invalid::choice("key", written, keys);
                    invalid.message += &format!(" in {what}");
                    diagnostics.push(Diagnostic::invalid(Code::UnknownKey, invalid).at(&key.location, ""));
                }
                None => {}
            }
        }
        Some(fields)
    }

    pub fn get(&self, key: &str) -> Option<&'a Node> {
        self.entries.iter().find(|entry| entry.0 == key).map(|entry| entry.2)
    }

    /// Returns a key's value, and treats null as absent. Use it only for keys whose absence allows nothing more.
    pub fn non_null(&self, key: &str) -> Option<&'a Node> {
        self.get(key).filter(|value| !value.is_null())
    }

    /// Returns the node of the key itself, so that a diagnostic can point at it.
    pub fn key(&self, key: &str) -> Option<&'a Node> {
        self.entries.iter().find(|entry| entry.0 == key).map(|entry| entry.1)
    }

    /// Returns a key's value, or reports that it is missing and suggests `example`.
    pub fn required(&self, key: &str, example: &str, diagnostics: &mut Diagnostics) -> Option<&'a Node> {
        if self.get(key).is_none() && !self.has_unknown {
            let error =
                Diagnostic::error(Code::MissingKey, format!("`{key}` is missing")).at(&self.node.first_line(), "");
            diagnostics.push(error.help(format!("add `{key}: {example}`")));
        }
        self.get(key)
    }
}

pub(super) fn repeated_key_error(written: &str, first: &Node, again: &Node) -> Diagnostic {
    Diagnostic::error(Code::RepeatedKey, format!("`{written}` is given twice"))
        .at(&again.location, "")
        .at(&first.location, "the first one")
        .help("keep one of them")
}
