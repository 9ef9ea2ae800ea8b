//! Chooses the start gate's canary. The API server's Service is a good one, because every unrestricted pod can reach
//! it.

use std::net::SocketAddr;

use serde_json::json;

use super::inventory::Inventory;
use super::survey::Survey;

pub(super) fn write(survey: &mut Survey<'_>, inventory: &Inventory) {
    let Some((address, port)) = inventory.api_service.first().zip(u16::try_from(inventory.api_port).ok()) else {
        return survey.note("The API server's Service is unknown, so there is no canary for startGate.");
    };
    let canary = SocketAddr::new(*address, port).to_string();
    let mut api_server_nodes = inventory
        .nodes
        .iter()
        .filter(|node| node.addresses.iter().any(|address| inventory.api_servers.contains(address)));
    let caveat = match api_server_nodes.any(|node| node.takes_workloads) {
        true => "Workloads can run on the API server's node",
        false if inventory.api_servers.is_empty() => "Workloads may run on the API server's node",
        false => {
            let origin = "The API server's Service. A new pod waits until its NetworkPolicy blocks this address.";
            return survey.set("startGate", json!({"canary": canary}), origin);
        }
    };
    survey.note(&format!(
        "{caveat}, and some CNIs always let a pod reach its own node. The start gate would then never open."
    ));
    survey.note("Uncomment the next line, test it with `egress-compile verify`, and keep it if the Job `bare` passes.");
    survey.note(&format!("startGate: {{canary: \"{canary}\"}}"));
}
