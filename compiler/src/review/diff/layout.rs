//! What changed in a policy's layout, and in the ports that its gateway carries names on.

use egress_policy::{Evaluator, Listener, Listeners};

use super::Setting;

pub fn changes(old: &Evaluator, new: &Evaluator) -> Vec<Setting> {
    let (before, after) = (old.compiled(), new.compiled());
    if before.layout() != after.layout() {
        // Each layout stops something that the other lets through: the pod's own node, or UDP by name.
        let [old, new] = [before, after].map(|policy| policy.layout().as_str().to_owned());
        return vec![Setting { key: "layout", old, new, widens: true }];
    }
    let mut settings = Vec::new();
    let addresses = [before.gateway_address(), after.gateway_address()];
    if before.gateway_address() != after.gateway_address() {
        let [old, new] = addresses.map(|address| address.map_or("none".to_owned(), |it| it.to_string()));
        // With no address, every name can be looked up.
        settings.push(Setting { key: "gateway.address", old, new, widens: after.gateway_address().is_none() });
    }
    if addresses.iter().all(Option::is_some) {
        let (old, new) = (old.gateway_listeners(), new.gateway_listeners());
        if old != new {
            let widens = new.iter().any(|(port, listener)| old.get(port) != Some(listener));
            settings.push(Setting { key: "gateway ports", old: listed(&old), new: listed(&new), widens });
        }
    }
    settings
}

fn listed(listeners: &Listeners) -> String {
    let entry = |(port, listener): (&u16, &Listener)| match listener {
        Listener::To(name) => format!("{port} to {name}"),
        _ => port.to_string(),
    };
    if listeners.is_empty() { "none".to_owned() } else { listeners.iter().map(entry).collect::<Vec<_>>().join(", ") }
}
