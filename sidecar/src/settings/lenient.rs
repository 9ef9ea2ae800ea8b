//! Reads environment variables as leniently as OpenSandbox's sidecar does. Flags are always read strictly.

use super::{VARIABLE_PREFIX, values};

/// Says how a variable's value is interpreted.
#[derive(Debug, PartialEq, Eq)]
pub enum Reading {
    AsWritten,
    /// The value is another way of writing this one.
    Normalized(String),
    /// The value is invalid, so a warning is logged and this one is used. `None` means the default.
    Replaced(Option<String>),
}

pub fn read(variable: &str, value: &str) -> Reading {
    let value = value.trim();
    // Manifests often set a variable to the empty string to mean that it is unset.
    if value.is_empty() {
        return Reading::Normalized(String::new());
    }
    let or_default = |is_valid| if is_valid { Reading::Normalized(value.to_owned()) } else { Reading::Replaced(None) };
    match variable.strip_prefix(VARIABLE_PREFIX).unwrap_or_default() {
        "MAX_RULES" | "MAX_NS" => or_default(value.parse::<usize>().is_ok()),
        "LOG_LEVEL" => or_default(values::level(value).is_ok()),
        "DNS_UPSTREAM_TIMEOUT" if value.parse::<u64>().is_ok_and(|seconds| seconds > values::MAX_TIMEOUT) => {
            Reading::Replaced(Some(values::MAX_TIMEOUT.to_string()))
        }
        "DNS_UPSTREAM_TIMEOUT" => or_default(values::timeout(value).is_ok()),
        "BLOCK_DOH_443" | "MITMPROXY_TRANSPARENT" => {
            let words = ["1", "true", "t", "yes", "y", "on", "0", "false", "f", "no", "n", "off"];
            or_default(words.contains(&value.to_ascii_lowercase().as_str()))
        }
        "DOH_BLOCKLIST" => valid_entries(value, |entry| values::network(entry).is_ok()),
        "NAMESERVER_EXEMPT" => valid_entries(value, |entry| values::address(entry).is_ok()),
        "DNS_UPSTREAM" => or_default(values::entries(value).next().is_some()),
        "MODE" => mode(value),
        _ => Reading::AsWritten,
    }
}

fn valid_entries(list: &str, is_valid: fn(&str) -> bool) -> Reading {
    let (valid, invalid): (Vec<&str>, Vec<&str>) = values::entries(list).partition(|entry| is_valid(entry));
    if invalid.is_empty() {
        Reading::Normalized(valid.join(","))
    } else {
        Reading::Replaced(Some(valid.join(",")).filter(|list| !list.is_empty()))
    }
}

/// Normalizes a mode, which is words joined by `+` in any order, with optional spaces and repeats.
fn mode(text: &str) -> Reading {
    let text = text.to_ascii_lowercase();
    let mut words: Vec<&str> = text.split('+').map(str::trim).filter(|word| !word.is_empty()).collect();
    words.sort_unstable();
    words.dedup();
    if words.is_empty() { Reading::AsWritten } else { Reading::Normalized(words.join("+")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_mean_what_they_mean_to_opensandbox() {
        let (spells, replaced) =
            (|text: &str| Reading::Normalized(text.into()), |text: &str| Reading::Replaced(Some(text.into())));
        for (name, value, reading) in [
            ("MAX_RULES", " 0 ", spells("0")),
            ("MAX_RULES", "-1", Reading::Replaced(None)),
            ("DNS_UPSTREAM_TIMEOUT", "0", Reading::Replaced(None)),
            ("DNS_UPSTREAM_TIMEOUT", "0.5", spells("0.5")),
            ("DNS_UPSTREAM_TIMEOUT", "600", replaced("120")),
            ("BLOCK_DOH_443", " Yes", spells("Yes")),
            ("BLOCK_DOH_443", "maybe", Reading::Replaced(None)),
            ("NAMESERVER_EXEMPT", "10.0.0.0/8, 198.51.100.1", replaced("198.51.100.1")),
            ("DOH_BLOCKLIST", "dns.test", Reading::Replaced(None)),
            ("MODE", "NFT + dns+", spells("dns+nft")),
            ("MIN_LEASE", "-1", Reading::AsWritten),
        ] {
            assert_eq!(read(&format!("{VARIABLE_PREFIX}{name}"), value), reading, "{name}={value}");
        }
    }
}
