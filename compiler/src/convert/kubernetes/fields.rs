//! Reads the fields that NetworkPolicy and Cilium's policies have in common: metadata, selectors and ports.

use egress_policy::document::Node;
use egress_policy::read::{Fields, items, peek, value};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, Labels, PortSet, Protocol, labels};

use crate::convert::draft::{Draft, Scope};
use crate::convert::values::optional_list;

pub const NAMESPACE_NAME: &str = "kubernetes.io/metadata.name";
pub const INGRESS_REMARK: &str = "The source also restricts ingress, which is not converted. Keep its ingress rules.";
pub const EVERY_NAMESPACE_REMARK: &str =
    "The source applies to every namespace. Compile this policy once for each namespace, with `-n`.";
/// The largest number of plain selectors that the `In` expressions of one selector may expand to.
const MAX_ALTERNATIVES: usize = 64;

/// Starts an empty draft with the object's name, for the pods in its namespace that have `labels`.
pub fn draft_of(object: &Node, labels: Labels, diagnostics: &mut Diagnostics) -> Draft {
    let metadata =
        |key| peek(object, "metadata").and_then(|metadata| peek(metadata, key)).filter(|value| !value.is_null());
    let namespace = metadata("namespace").and_then(|name| value::parsed(name, diagnostics, labels::dns_label));
    let mut draft = Draft::new(&object.location, Action::Deny);
    draft.name = metadata("name").and_then(Node::as_str).map(labels::to_dns_label).filter(|name| !name.is_empty());
    draft.scope = Scope::Pods { namespace, in_every_namespace: false, labels };
    draft
}

/// Expands a selector into label sets: a pod matches the selector if it matches any of them. Returns `None` if plain
/// labels cannot express the selector.
pub fn selector_alternatives(selector: &Node, diagnostics: &mut Diagnostics) -> Option<Vec<Labels>> {
    if selector.is_null() {
        return Some(vec![Labels::new()]);
    }
    let fields = Fields::new(selector, "a selector", &["matchLabels", "matchExpressions"], diagnostics)?;
    let mut labels = Labels::new();
    for (key, text) in fields.non_null("matchLabels").map(|map| value::entries(map, diagnostics)).unwrap_or_default() {
        labels
            .insert(value::text(key, diagnostics)?.to_owned(), value::parsed(text, diagnostics, labels::label_value)?);
    }
    let mut alternatives = vec![labels];
    for expression in optional_list(&fields, "matchExpressions", diagnostics) {
        let text = |key| peek(expression, key).and_then(Node::as_str);
        let key = text("key").filter(|_| text("operator") == Some("In"))?;
        let values =
            items(peek(expression, "values")).iter().map(|node| value::parsed(node, diagnostics, labels::label_value));
        let values: Vec<String> = values.collect::<Option<_>>()?;
        let mut narrowed = Vec::new();
        for labels in &alternatives {
            for value in values.iter().filter(|value| labels.get(key).is_none_or(|required| required == *value)) {
                narrowed.push(labels.clone().into_iter().chain([(key.to_owned(), value.clone())]).collect());
            }
        }
        alternatives = Some(narrowed).filter(|narrowed| narrowed.len() <= MAX_ALTERNATIVES)?;
    }
    Some(alternatives)
}

pub fn unsupported_selector(selector: &Node) -> Diagnostic {
    let error = Diagnostic::error(Code::Unsupported, "a converted policy can select its pods only by plain labels");
    error.at(&selector.location, "").help("select them with `matchLabels`, and convert again")
}

pub fn are_valid_labels(labels: &Labels) -> bool {
    labels.keys().all(|key| labels::label_key(key).is_ok())
}

/// Reads `{port, endPort, protocol}`. Returns `None` for a named port, and after reporting an error.
pub fn port(node: &Node, default_protocols: &[Protocol], diagnostics: &mut Diagnostics) -> Option<PortSet> {
    let fields = Fields::new(node, "a port", &["port", "endPort", "protocol"], diagnostics)?;
    let protocols = match fields.non_null("protocol") {
        Some(name) if name.as_str().is_some_and(|name| name.eq_ignore_ascii_case("any")) => Protocol::ALL.to_vec(),
        Some(name) => vec![value::parsed(name, diagnostics, str::parse)?],
        None => default_protocols.to_vec(),
    };
    let mut text =
        |key| fields.non_null(key).and_then(|node| value::text(node, diagnostics)).filter(|text| *text != "0");
    let range = match (text("port"), text("endPort")) {
        (None, last) => format!("1-{}", last.unwrap_or("65535")),
        (Some(name), _) if name.contains(char::is_alphabetic) => return None,
        (Some(first), last) => format!("{first}-{}", last.unwrap_or(first)),
    };
    let ranges = protocols.iter().map(|protocol| format!("{range}/{}", protocol.as_str()).parse());
    let ranges = ranges.collect::<Result<Vec<_>, _>>();
    let invalid = |invalid| Diagnostic::invalid(Code::InvalidValue, invalid).at(&node.location, "");
    diagnostics.take(ranges.map_err(invalid)).map(PortSet::from_port_ranges)
}

#[cfg(test)]
mod tests {
    use egress_policy::{Source, document};

    use super::*;

    fn node(text: &str) -> Node {
        document::parse(&Source::new("test.yaml", text)).unwrap().remove(0)
    }

    #[test]
    fn in_expressions_expand_to_label_sets_and_other_operators_do_not() {
        let expand = |operator| {
            let selector = format!(
                "{{matchLabels: {{team: red}}, matchExpressions: [{{key: app, operator: {operator}, values: [a, b]}}]}}"
            );
            let alternatives = selector_alternatives(&node(&selector), &mut Diagnostics::default())?;
            Some(alternatives.iter().map(labels::show).collect::<Vec<_>>())
        };
        assert_eq!(expand("In").unwrap(), ["app=a,team=red", "app=b,team=red"]);
        assert_eq!(expand("NotIn"), None);
    }

    #[test]
    fn ports_are_read_as_kubernetes_defines_them() {
        let read =
            |text| port(&node(text), &[Protocol::Tcp], &mut Diagnostics::default()).map(|ports| ports.to_string());
        assert_eq!(read("{port: 80, endPort: 90}").unwrap(), "80-90");
        assert_eq!(read("{port: '53', protocol: UDP}").unwrap(), "53/udp");
        assert_eq!(read("{endPort: 90}").unwrap(), "1-90");
        assert_eq!(read("{port: https}"), None);
    }
}
