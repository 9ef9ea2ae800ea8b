//! Reads a profile's `sidecarResources`, and parses resource quantities as Kubernetes does.

use std::collections::BTreeMap;
use std::str::FromStr;

use egress_policy::document::Node;
use egress_policy::read::{Fields, value};
use egress_policy::{Code, Diagnostic, Diagnostics, Invalid};

const NAMES: [&str; 3] = ["cpu", "memory", "ephemeral-storage"];
/// Each suffix of a quantity, with the number of thousandths that it multiplies by.
const SUFFIXES: [(&str, f64); 15] = [
    ("Ki", 1e3 * (1_u64 << 10) as f64),
    ("Mi", 1e3 * (1_u64 << 20) as f64),
    ("Gi", 1e3 * (1_u64 << 30) as f64),
    ("Ti", 1e3 * (1_u64 << 40) as f64),
    ("Pi", 1e3 * (1_u64 << 50) as f64),
    ("Ei", 1e3 * (1_u64 << 60) as f64),
    ("n", 1e-6),
    ("u", 1e-3),
    ("m", 1.0),
    ("k", 1e6),
    ("M", 1e9),
    ("G", 1e12),
    ("T", 1e15),
    ("P", 1e18),
    ("E", 1e21),
];

/// A quantity such as `500m` or `128Mi`. To compare two of them, use [`Self::thousandths`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Quantity {
    pub text: String,
    pub thousandths: u128,
}

impl FromStr for Quantity {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let suffixed = SUFFIXES.iter().find_map(|(suffix, scale)| Some((text.strip_suffix(suffix)?, *scale)));
        let (number, scale) = suffixed.unwrap_or((text, 1e3));
        let is_plain = suffixed.is_none() || !number.contains(['e', 'E']);
        match number.parse::<f64>() {
            Ok(number) if is_plain && number.is_finite() && number.is_sign_positive() => {
                Ok(Self { text: text.to_owned(), thousandths: (number * scale).round() as u128 })
            }
            _ => Err(Invalid::new(
                format!("`{text}` is not a quantity"),
                "write an amount such as `100m`, `1` or `128Mi`",
            )),
        }
    }
}

/// A container's requests and limits, keyed by the name of the resource.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Resources {
    pub requests: BTreeMap<String, Quantity>,
    pub limits: BTreeMap<String, Quantity>,
}

pub(crate) fn read(node: &Node, diagnostics: &mut Diagnostics) -> Option<Resources> {
    let fields = Fields::new(node, "`sidecarResources`", &["requests", "limits"], diagnostics)?;
    let [requests, limits] = ["requests", "limits"]
        .map(|key| fields.non_null(key).and_then(|amounts| read_amounts(amounts, diagnostics)).unwrap_or_default());
    for (name, request) in &requests {
        if let Some(limit) = limits.get(name).filter(|limit| limit.thousandths < request.thousandths) {
            let message = format!("the {name} request, {}, is above its limit, {}", request.text, limit.text);
            let error = Diagnostic::error(Code::Conflict, message).at(&node.location, "");
            diagnostics.push(error.help("Kubernetes would reject the pod; lower the request or raise the limit"));
        }
    }
    Some(Resources { requests, limits })
}

fn read_amounts(node: &Node, diagnostics: &mut Diagnostics) -> Option<BTreeMap<String, Quantity>> {
    let fields = Fields::new(node, "a container's resources", &NAMES, diagnostics)?;
    let amount = |name: &str| Some((name.to_owned(), value::parsed(fields.get(name)?, diagnostics, str::parse)?));
    Some(NAMES.into_iter().filter_map(amount).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_parsed_as_kubernetes_does() {
        for (text, thousandths) in
            [("500m", 500), ("0.5", 500), ("1Ki", 1_024_000), ("1k", 1_000_000), ("1e3", 1_000_000)]
        {
            assert_eq!(text.parse::<Quantity>().unwrap().thousandths, thousandths, "{text}");
        }
        for text in ["128MB", "-1", "1e3Mi", "inf", ""] {
            assert!(text.parse::<Quantity>().is_err(), "{text}");
        }
    }
}
