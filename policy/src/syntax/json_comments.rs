//! Takes the `//` and `/* */` comments out of JSON, which YAML would read as words.

/// The text with spaces for its comments, so that nothing moves.
///
/// `None` if it has none, or is not JSON: in YAML's unquoted words, `//` and `/*` are parts of URLs and paths.
pub(crate) fn blanked(text: &str) -> Option<String> {
    if !text.contains("//") && !text.contains("/*") {
        return None;
    }
    let (mut blanked, mut rest, mut found) = (String::new(), text, false);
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
            blanked.extend(token.bytes().map(|byte| if byte == b'\n' { '\n' } else { ' ' }));
        } else {
            blanked.push_str(token);
        }
        rest = after;
    }
    (found && blanked.contains(['{', '['])).then_some(blanked)
}

/// The length of the string that `text` starts with, quotes included.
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
