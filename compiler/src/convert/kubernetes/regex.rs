//! Expands a simple regular expression into the texts that it matches as a whole.
//!
//! It reads literal text, groups, `|`, `?`, the anchors, and a `.*` at the end. Anything else has no expansion.

use std::iter::Peekable;
use std::str::Chars;

const MAX_TEXTS: usize = 64;
const MAX_DEPTH: usize = 8;

/// One text that an expression matches or, with `is_prefix`, every text that starts with it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Text {
    pub text: String,
    pub is_prefix: bool,
    /// Whether the text has a dot where the expression matches any character.
    pub has_wildcard_dot: bool,
    /// Whether the expression requires the text to end here.
    is_ended: bool,
}

pub fn expand(expression: &str) -> Option<Vec<Text>> {
    let mut characters = expression.chars().peekable();
    let texts = alternatives(&mut characters, &[Text::default()], 0)?;
    characters.next().is_none().then_some(texts)
}

/// Reads up to the next `)`. Returns each text of `before`, continued by each text that was read.
fn alternatives(characters: &mut Peekable<Chars<'_>>, before: &[Text], depth: usize) -> Option<Vec<Text>> {
    let (mut finished, mut texts) = (Vec::new(), before.to_vec());
    while let Some(character) = characters.next_if(|next| *next != ')') {
        texts = match character {
            '|' => {
                finished.append(&mut texts);
                before.to_vec()
            }
            _ => item(character, characters, texts, depth)?,
        };
        if finished.len() + texts.len() > MAX_TEXTS {
            return None;
        }
    }
    finished.append(&mut texts);
    Some(finished)
}

/// Reads the character or group that starts with `first`, and the `?` after it.
fn item(first: char, characters: &mut Peekable<Chars<'_>>, before: Vec<Text>, depth: usize) -> Option<Vec<Text>> {
    let mut texts = match first {
        '^' => return before.iter().all(|text| *text == Text::default()).then_some(before),
        '$' => return Some(before.into_iter().map(|text| Text { is_ended: true, ..text }).collect()),
        '.' if characters.next_if_eq(&'*').is_some() => {
            return before
                .into_iter()
                .map(|text| (!text.is_ended).then_some(Text { is_prefix: true, ..text }))
                .collect();
        }
        '(' if depth < MAX_DEPTH => {
            if characters.next_if_eq(&'?').is_some() {
                characters.next_if_eq(&':')?;
            }
            let texts = alternatives(characters, &before, depth + 1)?;
            characters.next_if_eq(&')').map(|_| texts)?
        }
        '(' | '[' | '{' | '*' | '+' | '?' => return None,
        _ => {
            let literal = if first == '\\' { characters.next_if(char::is_ascii_punctuation)? } else { first };
            if characters.peek() != Some(&'?') {
                return append(before, literal, first == '.');
            }
            append(before.clone(), literal, first == '.')?
        }
    };
    if characters.next_if_eq(&'?').is_some() {
        texts.splice(0..0, before);
    }
    Some(texts)
}

fn append(mut texts: Vec<Text>, literal: char, is_wildcard_dot: bool) -> Option<Vec<Text>> {
    for text in &mut texts {
        if text.is_prefix || text.is_ended {
            return None;
        }
        text.text.push(literal);
        text.has_wildcard_dot |= is_wildcard_dot;
    }
    Some(texts)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(expression: &str) -> Option<String> {
        let show = |text: &Text| format!("{}{}", text.text, if text.is_prefix { "…" } else { "" });
        Some(expand(expression)?.iter().map(show).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn literals_groups_and_a_final_wildcard_are_expanded() {
        for (expression, expected) in [
            ("GET|HEAD", "GET HEAD"),
            ("^/v1/.*$", "/v1/…"),
            ("^/a$|^/b$", "/a /b"),
            ("/v(?:1|2)/items/?", "/v1/items /v2/items /v1/items/ /v2/items/"),
            (r"/a\.json(\?.*)?", "/a.json /a.json?…"),
        ] {
            assert_eq!(expanded(expression).as_deref(), Some(expected));
        }
    }

    #[test]
    fn other_expressions_have_no_expansion() {
        let too_many = "(a|b)".repeat(7);
        for expression in [
            "/.*/a", "/a/*", "/.+", "/[a-z]", r"/\d", "/a{2}", "(?i)/a", "/(a", "/a)", "/a$b", "/a^", "(/a)*", "/a$.*",
            &too_many,
        ] {
            assert_eq!(expanded(expression), None, "{expression}");
        }
    }

    #[test]
    fn only_an_unescaped_dot_is_a_wildcard() {
        assert_eq!(
            ["/a.b", r"/a\.b", "/a.*"].map(|text| expand(text).unwrap()[0].has_wildcard_dot),
            [true, false, false]
        );
    }
}
