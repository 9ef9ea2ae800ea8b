//! Gives YAML the meaning that kubectl gives it: `yes` is true, `0644` is octal, and `<<` merges.

use egress_policy::document::{Node, Value as Yaml};
use egress_policy::{Code, Diagnostic};
use serde_json::{Map, Value};

const TRUE: [&str; 11] = ["y", "Y", "yes", "Yes", "YES", "on", "On", "ON", "true", "True", "TRUE"];
const FALSE: [&str; 11] = ["n", "N", "no", "No", "NO", "off", "Off", "OFF", "false", "False", "FALSE"];
const NOT_FINITE: [&str; 6] = [".inf", ".Inf", ".INF", ".nan", ".NaN", ".NAN"];
/// A float represents every integer up to this one exactly.
const MAX_EXACT_INTEGER: f64 = (1_u64 << 53) as f64;

pub(super) fn to_json(node: &Node) -> Result<Value, Diagnostic> {
    Ok(match &node.value {
        Yaml::Null => Value::Null,
        Yaml::Scalar { text, plain: false } => Value::from(&**text),
        Yaml::Scalar { text, .. } if NOT_FINITE.contains(&text.strip_prefix(['+', '-']).unwrap_or(text)) => {
            return Err(wrong_type(node, "Kubernetes has no such number", "put it in quotes"));
        }
        Yaml::Scalar { text, .. } if TRUE.contains(&&**text) => Value::Bool(true),
        Yaml::Scalar { text, .. } if FALSE.contains(&&**text) => Value::Bool(false),
        Yaml::Scalar { text, .. } => number(text).unwrap_or_else(|| Value::from(&**text)),
        Yaml::List(items) => items.iter().map(to_json).collect::<Result<_, _>>()?,
        Yaml::Map(entries) => match &**entries {
            [(name, _)] if name.location.span.start == node.location.span.start && keeps_its_colon(name) => {
                key(name)?.into()
            }
            _ => Value::Object(map(entries)?),
        },
    })
}

/// In `[a:, b:]`, YAML 1.2 sees keys without values, while kubectl sees words that end in a colon.
fn keeps_its_colon(key: &Node) -> bool {
    let after = key.location.source.text().get(key.location.span.end..).unwrap_or_default();
    matches!(key.value, Yaml::Scalar { plain: true, .. })
        && [":,", ":]", ":}"].iter().any(|ending| after.starts_with(ending))
}

/// A later key replaces an earlier one. kubectl applies that to merged keys too, although YAML does not.
fn map(entries: &[(Node, Node)]) -> Result<Map<String, Value>, Diagnostic> {
    let mut map = Map::new();
    for (name, value) in entries {
        if !matches!(&name.value, Yaml::Scalar { text, plain: true } if &**text == "<<") {
            map.insert(key(name)?, to_json(value)?);
            continue;
        }
        let merged = if let Yaml::List(items) = &value.value { items } else { std::slice::from_ref(value) };
        for source in merged.iter().rev() {
            let Value::Object(source) = to_json(source)? else {
                return Err(wrong_type(source, "only a map can be merged", "give `<<` the alias of a map"));
            };
            map.extend(source);
        }
    }
    Ok(map)
}

fn key(node: &Node) -> Result<String, Diagnostic> {
    if keeps_its_colon(node) {
        return Ok(format!("{}:", node.location.text()));
    }
    match to_json(node)? {
        Value::String(text) => Ok(text),
        Value::Bool(flag) => Ok(flag.to_string()),
        Value::Number(number) if number.is_i64() && !node.location.text().contains(['.', 'e', 'E']) => {
            Ok(number.to_string())
        }
        // kubectl would round a float to 32 bits and print it differently, which nobody intends for a key.
        _ => Err(wrong_type(node, "this key is not a string", "put it in quotes")),
    }
}

pub(super) fn number(text: &str) -> Option<Value> {
    // kubectl ignores every `_` in a number. After a leading `.`, it ignores only those between two digits.
    let is_digit = |c: char| c.is_ascii_digit();
    let has_valid_underscores =
        text.split('_').zip(text.split('_').skip(1)).all(|(a, b)| a.ends_with(is_digit) && b.starts_with(is_digit));
    if !(text.starts_with(is_digit) || text.starts_with(['+', '-']) || (text.starts_with('.') && has_valid_underscores))
    {
        return None;
    }
    let text = text.replace('_', "").to_ascii_lowercase();
    integer(&text).or_else(|| {
        let float = text.parse::<f64>().ok().filter(|float| float.is_finite())?;
        Some(if float.fract() == 0.0 && float.abs() <= MAX_EXACT_INTEGER {
            Value::from(float as i64)
        } else {
            Value::from(float)
        })
    })
}

fn integer(text: &str) -> Option<Value> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let prefixes = [("0x", 16), ("0b", 2), ("0o", 8), ("0", 8), ("", 10)];
    let (digits, radix) = prefixes.iter().find_map(|(prefix, radix)| Some((unsigned.strip_prefix(prefix)?, *radix)))?;
    let magnitude = u64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))?;
    if text.starts_with('-') {
        return i64::try_from(-i128::from(magnitude)).ok().map(Value::from);
    }
    Some(magnitude.into())
}

fn wrong_type(node: &Node, message: &str, help: &str) -> Diagnostic {
    Diagnostic::error(Code::WrongType, message).at(&node.location, "").help(help)
}
