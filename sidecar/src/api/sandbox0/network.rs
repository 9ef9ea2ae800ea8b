//! The policy in sandbox0's format.

use egress_policy::{Action, CompiledPolicy, Credential, PortSet, Rule, Target};
use serde_json::{Value, json};

use crate::api::{Api, body};
use crate::control::Edit;
use crate::errors::UpdateError;

impl Api {
    pub(super) async fn write_network(&self, body: &[u8]) -> Result<Value, UpdateError> {
        let written: Value = body::json(body)?;
        if written.get("mode").is_none() {
            return Err(UpdateError::Invalid("`mode` is missing; add `block-all` or `allow-all`".to_owned()));
        }
        let hash =
            self.control.edit(Edit::Replace, body, self.max_rules, |status| self.access.permit_token(status)).await?;
        *self.sandbox.written.lock() = Some((hash, written.clone()));
        Ok(written)
    }

    pub(super) fn read_network(&self) -> Result<Value, UpdateError> {
        let hash = self.control.status().hash;
        if let Some((_, written)) = self.sandbox.written.lock().as_ref().filter(|(known, _)| *known == hash) {
            return Ok(written.clone());
        }
        // A client that sent back less than it was given would widen the policy.
        let inexpressible =
            || UpdateError::Conflict("sandbox0's format cannot hold this policy; read /policy".to_owned());
        translated(&self.report.ledger.policy().get().own_policy()).ok_or_else(inexpressible)
    }
}

fn translated(compiled: &CompiledPolicy) -> Option<Value> {
    let policy = &compiled.policy;
    let mode = if compiled.default_action() == Action::Allow { "allow-all" } else { "block-all" };
    // Here an address deny wins wherever it stands, and there the first match does.
    let mut rules: Vec<&Rule> = policy.rules.iter().collect();
    rules.sort_by_key(|rule| rule.pattern().is_some() || rule.action == Action::Allow);
    let traffic: Vec<Value> = rules.into_iter().map(traffic_rule).collect::<Option<_>>()?;
    let (bindings, uses): (Vec<Value>, Vec<Value>) =
        policy.credentials.iter().enumerate().map(credential).collect::<Option<_>>()?;
    let mut shown = json!({"mode": mode, "egress": {"trafficRules": traffic, "credentialRules": uses}, "credentialBindings": bindings});
    shown.as_object_mut()?.extend(crate::api::report::switches(policy));
    Some(shown)
}

fn ports(ports: &PortSet) -> Value {
    let ranges = ports.port_ranges().filter(|_| !ports.is_all());
    let spec = |range: egress_policy::PortRange| match range.first == range.last {
        true => json!({"port": range.first, "protocol": range.protocol.as_str()}),
        false => json!({"port": range.first, "endPort": range.last, "protocol": range.protocol.as_str()}),
    };
    ranges.map(spec).collect()
}

/// sandbox0 has no star inside a name, and no `depth`.
fn is_starred(rule: &Rule) -> bool {
    rule.pattern().is_some_and(|pattern| pattern.is_starred())
}

fn traffic_rule(rule: &Rule) -> Option<Value> {
    let key = match &rule.target {
        _ if !rule.inspect || !rule.http.is_empty() || is_starred(rule) => return None,
        Target::Name { within, .. } if within.is_empty() => "domains",
        Target::Addresses { except, .. } if except.is_empty() => "cidrs",
        _ => return None,
    };
    let targets = Vec::from_iter(rule.target.text());
    Some(json!({"action": rule.action.as_str(), key: targets, "ports": ports(&rule.ports)}))
}

/// Its binding, and its rule.
fn credential((place, credential): (usize, &Credential)) -> Option<(Value, Value)> {
    if credential.basic.is_some() || !credential.query.is_empty() || credential.hosts.iter().any(is_starred) {
        return None;
    }
    let reference = format!("{}-{place}", credential.source);
    let headers =
        credential.headers.iter().map(|(name, template)| json!({"name": name, "valueTemplate": template.to_string()}));
    let projection = json!({"type": "http_headers", "httpHeaders": {"headers": headers.collect::<Value>()}});
    let paths = |is_prefix: bool| -> Value {
        credential.requests.paths.iter().filter(|path| path.is_prefix() == is_prefix).map(|path| path.stem()).collect()
    };
    let rule = json!({
        "name": credential.name,
        "credentialRef": reference,
        "failurePolicy": if credential.fails_open { "fail-open" } else { "fail-closed" },
        "domains": credential.hosts.iter().map(|host| host.target.text()).collect::<Value>(),
        "ports": ports(&credential.ports),
        "httpMatch": {"methods": credential.requests.methods, "paths": paths(false), "pathPrefixes": paths(true)},
    });
    Some((json!({"ref": reference, "sourceRef": credential.source, "projection": projection}), rule))
}
