//! What NetworkPolicy and Cilium's policies share: the objects, selectors and ports.

use egress_policy::document::Node;
use egress_policy::read::{Fields, Foreign, items, peek, value};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, Labels, PortSet, Protocol, labels};

use super::draft::{Draft, Scope, widening};
use super::{cilium, network_policy};

pub const NAMESPACE_NAME: &str = "kubernetes.io/metadata.name";
/// How many selectors the values of `In` may multiply to.
const MAX_ALTERNATIVES: usize = 64;

pub fn drafts(object: &Node, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let kind = peek(object, "kind").and_then(Node::as_str).unwrap_or_default();
    let limits_egress =
        peek(object, "spec").is_some_and(|spec| peek(spec, "egress").or(peek(spec, "egressDeny")).is_some());
    match Foreign::of(object) {
        _ if kind.ends_with("List") => {
            items(peek(object, "items")).iter().flat_map(|item| drafts(item, diagnostics)).collect()
        }
        Some(Foreign::NetworkPolicy) => network_policy::draft(object, diagnostics).into_iter().collect(),
        Some(Foreign::Cilium) => cilium::drafts(object, diagnostics),
        _ if kind.to_ascii_lowercase().ends_with("networkpolicy") || limits_egress => {
            diagnostics
                .push(widening(&object.location, &format!("this `{kind}` is not converted, and may hold denies")));
            Vec::new()
        }
        _ => Vec::new(),
    }
}

/// The items of a list that may be absent or null.
pub fn listed<'a>(fields: &Fields<'a>, key: &str, diagnostics: &mut Diagnostics) -> &'a [Node] {
    fields.non_null(key).map(|list| value::list(list, diagnostics)).unwrap_or_default()
}

/// An empty draft with the object's name, for these pods of its namespace.
pub fn draft_of(object: &Node, labels: Labels, diagnostics: &mut Diagnostics) -> Draft {
    let metadata = |key| peek(object, "metadata").and_then(|metadata| peek(metadata, key)).filter(|it| !it.is_null());
    let namespace = metadata("namespace").and_then(|name| value::parsed(name, diagnostics, labels::dns_label));
    let mut draft = Draft::new(&object.location, Action::Deny);
    draft.name = metadata("name").and_then(Node::as_str).map(labels::to_dns_label).filter(|name| !name.is_empty());
    draft.scope = Scope::Pods { namespace, in_every_namespace: false, labels };
    draft
}

/// The maps of labels, any of which a selector matches. `None` if it says what labels alone cannot.
pub fn alternatives(selector: &Node, diagnostics: &mut Diagnostics) -> Option<Vec<Labels>> {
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
    for expression in listed(&fields, "matchExpressions", diagnostics) {
        let text = |key| peek(expression, key).and_then(Node::as_str);
        let key = text("key").filter(|_| text("operator") == Some("In"))?;
        let values =
            items(peek(expression, "values")).iter().map(|it| value::parsed(it, diagnostics, labels::label_value));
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

pub fn unselectable(selector: &Node) -> Diagnostic {
    let error = Diagnostic::error(Code::Unsupported, "a policy here selects its pods by labels alone");
    error.at(&selector.location, "").help("select them with `matchLabels`, and convert again")
}

pub fn are_plain(labels: &Labels) -> bool {
    labels.keys().all(|key| labels::label_key(key).is_ok())
}

/// Reads `{port, endPort, protocol}`. `None` for a port that is given by name, or after an error.
pub fn port(node: &Node, unstated: &[Protocol], diagnostics: &mut Diagnostics) -> Option<PortSet> {
    let fields = Fields::new(node, "a port", &["port", "endPort", "protocol"], diagnostics)?;
    let protocols = match fields.non_null("protocol") {
        Some(name) if name.as_str().is_some_and(|name| name.eq_ignore_ascii_case("any")) => Protocol::ALL.to_vec(),
        Some(name) => vec![value::parsed(name, diagnostics, str::parse)?],
        None => unstated.to_vec(),
    };
    let mut text = |key| fields.non_null(key).and_then(|it| value::text(it, diagnostics)).filter(|text| *text != "0");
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
