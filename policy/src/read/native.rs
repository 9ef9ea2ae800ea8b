//! Reads the native format, which extends OpenSandbox's, and the top-level settings that all map formats have in
//! common.

use super::fields::{Fields, repeated_key_error};
use super::{credentials, rule, value};
use crate::addresses::ip;
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid, Located};
use crate::model::{Action, Expectation, GatewaySettings, Host, Policy};
use crate::names::labels;
use crate::requests::Request;
use crate::syntax::{Node, Value};

pub(super) const KEYS: [&str; 2] = ["egress", "defaultAction"];
pub(super) const TEST_KEYS: [&str; 4] = ["to", "expect", "address", "method"];
pub(super) const GATEWAY_KEYS: [&str; 2] = ["address", "replicas"];
/// The keys that [`settings`] reads.
pub(super) const SETTINGS: [&str; 20] = [
    "name",
    "namespace",
    "podSelector",
    "tier",
    "egressTier",
    "wildcardApex",
    "requireFullIsolation",
    "audit",
    "inspect",
    "decrypt",
    "explainDenials",
    "logPaths",
    "layout",
    "gateway",
    "claims",
    "include",
    "credentials",
    "tests",
    "description",
    "$schema",
];

pub(super) fn policy(node: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    let fields = Fields::new(node, "a policy", &[KEYS.as_slice(), &SETTINGS].concat(), diagnostics)?;
    let mut policy = settings(node, &fields, diagnostics);
    policy.default_action = fields.get("defaultAction").and_then(|action| {
        if action.is_null() || action.as_str() == Some("") {
            let warning =
                Diagnostic::warning(Code::MissingAction, "the default action is blank, so it is treated as `deny`");
            diagnostics.push(warning.at(&action.location, "").help("write `allow` or `deny`"));
            return Some(Located { value: Action::Deny, location: action.location.clone() });
        }
        value::located(action, diagnostics, str::parse)
    });
    policy.rules = fields.non_null("egress").map(|rules| rule::rules(rules, diagnostics)).unwrap_or_default();
    Some(policy)
}

pub(super) fn settings(node: &Node, fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> Policy {
    if let Some((first, again)) = fields.key("tier").zip(fields.key("egressTier")) {
        diagnostics.push(repeated_key_error("tier", first, again));
    }
    // In sandbox0's format this key may be a map of bindings, which that format's reader handles.
    let is_native = |node: &&Node| fields.get("mode").is_none() || !matches!(node.value, Value::Map(_));
    let credentials = fields.non_null("credentials").filter(is_native);
    let credentials = credentials.map(|list| credentials::credentials(list, diagnostics)).unwrap_or_default();
    let mut flag = |key| fields.get(key).and_then(|flag| value::boolean(flag, diagnostics));
    Policy {
        wildcard_apex: flag("wildcardApex").unwrap_or(true),
        require_full_isolation: flag("requireFullIsolation").unwrap_or(false),
        audit: flag("audit").filter(|on| *on).and(fields.get("audit")).map(|flag| flag.location.clone()),
        inspect: flag("inspect").unwrap_or(false),
        explain_denials: flag("explainDenials").unwrap_or(false),
        log_paths: flag("logPaths").unwrap_or(false),
        decrypt: fields
            .get("decrypt")
            .and_then(|word| value::parsed(word, diagnostics, str::parse))
            .unwrap_or_default(),
        name: fields.get("name").and_then(|name| value::located(name, diagnostics, labels::dns_label)),
        namespace: fields.get("namespace").and_then(|name| value::located(name, diagnostics, labels::dns_label)),
        description: fields.non_null("description").and_then(|text| value::text(text, diagnostics)).map(str::to_owned),
        pod_selector: fields.get("podSelector").map(|labels| value::labels(labels, diagnostics)),
        tier: fields
            .get("tier")
            .or(fields.get("egressTier"))
            .and_then(|tier| value::located(tier, diagnostics, value::tier_name)),
        layout: fields.get("layout").and_then(|layout| value::located(layout, diagnostics, str::parse)),
        gateway: fields.non_null("gateway").and_then(|node| gateway(node, diagnostics)),
        claims: fields.get("claims").and_then(|word| value::located(word, diagnostics, str::parse)),
        tests: fields.non_null("tests").map(|tests| expectations(tests, diagnostics)).unwrap_or_default(),
        include: fields.non_null("include").map(|list| include_entries(list, diagnostics)).unwrap_or_default(),
        credentials,
        ..Policy::empty(node.first_line())
    }
}

fn include_entries(list: &Node, diagnostics: &mut Diagnostics) -> Vec<Located<String>> {
    let items = value::list(list, diagnostics);
    items.iter().filter_map(|item| value::located(item, diagnostics, |path| Ok(path.to_owned()))).collect()
}

fn gateway(node: &Node, diagnostics: &mut Diagnostics) -> Option<GatewaySettings> {
    let fields = Fields::new(node, "`gateway`", &GATEWAY_KEYS, diagnostics)?;
    let count = |text: &str| {
        let count = ip::parse_decimal(text).and_then(|count| u16::try_from(count).ok()).filter(|count| *count > 0);
        count.ok_or_else(|| Invalid::new(format!("`{text}` is not a number of replicas"), "write 1 or more"))
    };
    Some(GatewaySettings {
        address: fields.get("address").and_then(|address| value::address(address, diagnostics)),
        replicas: fields.get("replicas").and_then(|replicas| value::parsed(replicas, diagnostics, count)),
        location: node.location.clone(),
    })
}

fn expectations(node: &Node, diagnostics: &mut Diagnostics) -> Vec<Expectation> {
    let items = value::list(node, diagnostics);
    let read = |item: &Node| {
        let fields = Fields::new(item, "a test", &TEST_KEYS, diagnostics)?;
        let to = fields
            .required("to", "\"pypi.org:443\"", diagnostics)
            .and_then(|to| value::parsed(to, diagnostics, str::parse));
        let expect = fields
            .required("expect", "allow", diagnostics)
            .and_then(|node| value::parsed(node, diagnostics, str::parse));
        let address = fields.get("address").and_then(|address| value::address(address, diagnostics));
        let method = fields.get("method").and_then(|method| value::parsed(method, diagnostics, Request::method_name));
        let request = fields.get("to").and_then(Node::as_str).and_then(|to| Request::to(to, method.as_deref()));
        let test = Expectation { to: to?, address, request, expect: expect?, location: item.location.clone() };
        if address.is_some() && !matches!(test.to.host, Host::Name(_)) {
            let error = Diagnostic::error(
                Code::InvalidValue,
                "`address` is the IP address that a domain resolves to, but this test's `to` is not a domain",
            );
            diagnostics.push(error.at(&item.location, "").help("remove `address`"));
        }
        Some(test)
    };
    items.iter().filter_map(read).collect()
}

/// Reads an OpenSandbox create request. Only its `networkPolicy` and `egress_tier` are used.
pub(super) fn create_request(node: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    const MISPLACED: [&str; 15] = [
        "claims",
        "include",
        "credentials",
        "layout",
        "gateway",
        "tier",
        "egress",
        "defaultAction",
        "podSelector",
        "inspect",
        "decrypt",
        "explainDenials",
        "logPaths",
        "wildcardApex",
        "requireFullIsolation",
    ];
    let keys = [["networkPolicy", "egressTier"].as_slice(), &MISPLACED].concat();
    let fields = Fields::ignoring_unknown(node, "a create request", &keys, diagnostics)?;
    // These keys are errors here, because ignoring one could make the policy allow more than its author intended.
    for key in MISPLACED.iter().filter_map(|key| fields.key(key)) {
        let error =
            Diagnostic::error(Code::UnknownKey, "this key has no effect outside `networkPolicy`").at(&key.location, "");
        diagnostics.push(error.help("move it under `networkPolicy`"));
    }
    let mut policy = match fields.non_null("networkPolicy") {
        Some(inner) => policy(inner, diagnostics)?,
        None => Policy::empty(node.first_line()),
    };
    let outer = fields.non_null("egressTier").and_then(|tier| value::located(tier, diagnostics, value::tier_name));
    if let Some((outer, inner)) =
        outer.as_ref().zip(policy.tier.as_ref()).filter(|(outer, inner)| outer.value != inner.value)
    {
        let error = Diagnostic::error(Code::Conflict, "the create request and its policy specify different tiers");
        diagnostics.push(error.at(&outer.location, "").at(&inner.location, "the other tier").help("keep one of them"));
    }
    policy.tier = policy.tier.or(outer);
    Some(policy)
}
