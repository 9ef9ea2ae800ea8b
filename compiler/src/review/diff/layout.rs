//! Compares two policies' layouts, gateway addresses and gateway listener ports.

use egress_policy::compare::Setting;
use egress_policy::{Evaluator, Listener, Listeners};

pub fn changes(old: &Evaluator, new: &Evaluator) -> Vec<Setting> {
    let (before, after) = (old.compiled(), new.compiled());
    if before.layout() != after.layout() {
        // Both directions widen, because each layout blocks something that the other allows: the pod's own node, or UDP
        // to an allowed domain.
        let [old, new] = [before, after].map(|policy| policy.layout().as_str().to_owned());
        return vec![Setting { key: "layout", old, new, widens: true }];
    }
    let mut settings = Vec::new();
    let addresses = [before.gateway_address(), after.gateway_address()];
    if before.gateway_address() != after.gateway_address() {
        let [old, new] = addresses.map(|address| address.map_or("none".to_owned(), |address| address.to_string()));
        // Without a gateway address, DNS is not filtered, so every domain can be looked up.
        settings.push(Setting { key: "gateway.address", old, new, widens: after.gateway_address().is_none() });
    }
    if addresses.iter().all(Option::is_some) {
        let (old, new) = (old.gateway_listeners(), new.gateway_listeners());
        if old != new {
            let widens = new.iter().any(|(port, listener)| old.get(port) != Some(listener));
            settings.push(Setting { key: "gateway ports", old: describe(&old), new: describe(&new), widens });
        }
    }
    settings
}

fn describe(listeners: &Listeners) -> String {
    let entry = |(port, listener): (&u16, &Listener)| match listener {
        Listener::To(name) => format!("{port} to {name}"),
        _ => port.to_string(),
    };
    if listeners.is_empty() { "none".to_owned() } else { listeners.iter().map(entry).collect::<Vec<_>>().join(", ") }
}
