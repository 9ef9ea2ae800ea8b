//! Validates object names and labels by the rules of Kubernetes, and matches label selectors.

use std::collections::BTreeMap;
use std::path::Path;

use crate::diagnostics::Invalid;

pub type Labels = BTreeMap<String, String>;

fn is_segment(text: &str, is_allowed_at_ends: fn(u8) -> bool, also_allowed_inside: &[u8]) -> bool {
    let ends =
        text.bytes().next().is_some_and(is_allowed_at_ends) && text.bytes().last().is_some_and(is_allowed_at_ends);
    ends && text.len() <= 63 && text.bytes().all(|byte| is_allowed_at_ends(byte) || also_allowed_inside.contains(&byte))
}

fn is_dns_label(text: &str) -> bool {
    is_segment(text, |byte| byte.is_ascii_lowercase() || byte.is_ascii_digit(), b"-")
}

fn is_label_name(text: &str) -> bool {
    is_segment(text, |byte| byte.is_ascii_alphanumeric(), b"-_.")
}

/// Converts any text to the most similar DNS label. The result is empty if the text has no letter or digit.
pub fn to_dns_label(text: &str) -> String {
    let words: Vec<&str> = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let label: String = words.join("-").to_ascii_lowercase().chars().take(63).collect();
    label.trim_end_matches('-').to_owned()
}

/// Returns the name of a policy that sets none: its file's stem as a DNS label, or `default` if it is not in a file.
#[doc(hidden)]
pub fn default_policy_name(file: Option<&Path>) -> String {
    let stem = file.filter(|file| !file.starts_with("/dev")).and_then(Path::file_stem);
    let name = stem.map(|stem| to_dns_label(&stem.to_string_lossy()));
    name.filter(|name| !name.is_empty()).unwrap_or_else(|| "default".to_owned())
}

/// Validates the name of a policy, a namespace or a tier, which must be a DNS label.
pub fn dns_label(text: &str) -> Result<String, Invalid> {
    if is_dns_label(text) {
        return Ok(text.to_owned());
    }
    let nearest = Some(to_dns_label(text)).filter(|label| !label.is_empty()).unwrap_or_else(|| "my-agent".to_owned());
    let help = format!(
        "use at most 63 lower-case letters, digits and hyphens, with no hyphen at either end, as \
        in `{nearest}`"
    );
    Err(Invalid::new(format!("`{text}` is not a DNS label"), help))
}

pub fn label_key(text: &str) -> Result<String, Invalid> {
    let valid = match text.split_once('/') {
        Some((prefix, name)) => prefix.len() <= 253 && prefix.split('.').all(is_dns_label) && is_label_name(name),
        None => is_label_name(text),
    };
    let help = "write an optional `example.com/` prefix, then at most 63 letters, digits, `-`, `_` or \
        `.`, starting and ending with a letter or digit";
    valid.then(|| text.to_owned()).ok_or_else(|| Invalid::new(format!("`{text}` is not a label key"), help))
}

pub fn label_value(text: &str) -> Result<String, Invalid> {
    let help = "use at most 63 letters, digits, `-`, `_` or `.`, starting and ending with a letter or digit";
    let valid = text.is_empty() || is_label_name(text);
    valid.then(|| text.to_owned()).ok_or_else(|| Invalid::new(format!("`{text}` is not a label value"), help))
}

/// Formats labels as kubectl writes a selector: `a=b,c=d`.
pub fn show(labels: &Labels) -> String {
    labels.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(",")
}

/// Returns whether `labels` contains every entry of `selector`.
pub fn selects(selector: &Labels, labels: &Labels) -> bool {
    selector.iter().all(|(key, value)| labels.get(key) == Some(value))
}
