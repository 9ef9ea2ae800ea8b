//! Removes `//` and `/* */` comments from JSON, because the YAML parser would read them as values.

/// Replaces each comment with spaces, so that every location stays the same.
///
/// Returns `None` if the text has no comments or is not JSON. In unquoted YAML, `//` and `/*` are parts of URLs and
/// paths.
pub(crate) fn replace_with_spaces(text: &str) -> Option<String> {
    if !text.contains("//") && !text.contains("/*") {
        return None;
    }
    let (mut replaced, mut rest, mut found) = (String::new(), text, false);
    while let Some(first) = rest.chars().next() {
        let line = || rest.find('\n').unwrap_or(rest.len());
        let length = match first {
            '/' if rest.starts_with("//") => line(),
            '/' if rest.starts_with("/*") => rest.get(2..)?.find("*/")? + 4,
            '#' => line(),
            '"' => string_length(rest)?,
            _ if first.is_ascii_whitespace() || first.is_ascii_digit() || "{}[],:+-.eE".contains(first) => 1,
            _ => ["true", "false", "null"].into_iter().find(|word| rest.starts_with(word))?.len(),
        };
        let (token, after) = rest.split_at_checked(length)?;
        if first == '/' {
            found = true;
            replaced.extend(token.bytes().map(|byte| if byte == b'\n' { '\n' } else { ' ' }));
        } else {
            replaced.push_str(token);
        }
        rest = after;
    }
    (found && replaced.contains(['{', '['])).then_some(replaced)
}

/// Returns the length of the JSON string that `text` starts with, including its quotes.
fn string_length(text: &str) -> Option<usize> {
    let mut bytes = text.bytes().enumerate().skip(1);
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'"' => return Some(at + 1),
            b'\\' => drop(bytes.next()),
            _ => {}
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_become_spaces_and_strings_are_kept() {
        let replaced = replace_with_spaces("[\"a//\\\"b\", /* c\n */ 1] // d");
        assert_eq!(replaced.as_deref(), Some("[\"a//\\\"b\",     \n    1]     "));
    }

    #[test]
    fn yaml_and_unclosed_comments_are_left_to_the_parser() {
        for text in ["[https://a.test]", "paths: [/a/*] // b", "[1] /* c", "[1]"] {
            assert_eq!(replace_with_spaces(text), None, "{text}");
        }
    }
}
