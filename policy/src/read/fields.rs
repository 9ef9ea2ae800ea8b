//! The keys of a map, in either spelling, with unknown and repeated ones reported.

use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid, did_you_mean};
use crate::syntax::{Node, Value};

pub(super) fn snake_case(key: &str) -> impl Iterator<Item = char> {
    key.chars().flat_map(|c| c.is_ascii_uppercase().then_some('_').into_iter().chain([c.to_ascii_lowercase()]))
}

/// Whether `written` is the camelCase `key`, or its snake_case.
fn spells(written: &str, key: &str) -> bool {
    written == key || written.chars().eq(snake_case(key))
}

fn resembles(written: &str, keys: &[&str]) -> bool {
    let long: Vec<&str> = keys.iter().copied().filter(|key| key.len() > 8).collect();
    written.contains(char::is_whitespace) || did_you_mean(written, &long).is_some()
}

/// The value of a key, for telling formats apart.
pub fn peek<'a>(node: &'a Node, key: &str) -> Option<&'a Node> {
    let Value::Map(entries) = &node.value else { return None };
    entries
        .iter()
        .find(|(written, _)| written.as_str().is_some_and(|written| spells(written, key)))
        .map(|(_, value)| value)
}

pub struct Fields<'a> {
    node: &'a Node,
    entries: Vec<(&'static str, &'a Node, &'a Node)>,
    /// A key was not understood, so a missing one is most likely that one, misspelled.
    pub has_unknown: bool,
}

impl<'a> Fields<'a> {
    /// Reads a map that may hold only `keys`, which are in camelCase. `what` names it in errors.
    pub fn new(node: &'a Node, what: &str, keys: &[&'static str], diagnostics: &mut Diagnostics) -> Option<Self> {
        Self::read(node, what, keys, true, diagnostics)
    }

    /// Like [`Self::new`], for a map whose other keys belong to someone else.
    pub(super) fn among_others(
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
            match keys.iter().find(|known| spells(written, known)) {
                Some(known) => match fields.key(known) {
                    Some(first) => diagnostics.push(repeated(written, first, key)),
                    None => fields.entries.push((known, key, value)),
                },
                // Another's key is ignored, unless it looks like one of ours, mistyped or run together with a comment.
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

    /// Like [`Self::get`], taking null for absent. Only for keys whose absence opens nothing.
    pub fn non_null(&self, key: &str) -> Option<&'a Node> {
        self.get(key).filter(|value| !value.is_null())
    }

    /// The key itself, to point at.
    pub fn key(&self, key: &str) -> Option<&'a Node> {
        self.entries.iter().find(|entry| entry.0 == key).map(|entry| entry.1)
    }

    pub fn required(&self, key: &str, example: &str, diagnostics: &mut Diagnostics) -> Option<&'a Node> {
        if self.get(key).is_none() && !self.has_unknown {
            let error =
                Diagnostic::error(Code::MissingKey, format!("`{key}` is missing")).at(&self.node.first_line(), "");
            diagnostics.push(error.help(format!("add `{key}: {example}`")));
        }
        self.get(key)
    }
}

pub(super) fn repeated(written: &str, first: &Node, again: &Node) -> Diagnostic {
    Diagnostic::error(Code::RepeatedKey, format!("`{written}` is given twice"))
        .at(&again.location, "")
        .at(&first.location, "the first")
        .help("keep one of them")
}
