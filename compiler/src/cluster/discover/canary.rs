//! Chooses the start gate's canary: the API server's Service, which answers every pod that nothing restricts.

use std::net::SocketAddr;

use serde_json::json;

use super::Survey;
use super::inventory::Inventory;

pub(super) fn write(survey: &mut Survey<'_>, inventory: &Inventory) {
    let Some((address, port)) = inventory.api_service.first().zip(u16::try_from(inventory.api_port).ok()) else {
        return survey.note("The API server's Service is unknown, so there is no canary for startGate.");
    };
    let canary = SocketAddr::new(*address, port).to_string();
    let mut hosts =
        inventory.nodes.iter().filter(|node| node.addresses.iter().any(|it| inventory.api_servers.contains(it)));
    let doubt = match hosts.any(|node| node.takes_workloads) {
        true => "Workloads can run on the API server's node",
        false if inventory.api_servers.is_empty() => "Workloads may run on the API server's node",
        false => {
            let origin = "The API server's Service. A new pod waits until its NetworkPolicy blocks this.";
            return survey.set("startGate", json!({"canary": canary}), origin);
        }
    };
    survey.note(&format!(
        "{doubt}, and some CNIs always let a pod reach its own node, so that the gate would never open."
    ));
    survey.note("Uncomment the next line, try it with `egress-compile verify`, and keep it if the Job `bare` passes.");
    survey.note(&format!("startGate: {{canary: \"{canary}\"}}"));
}
