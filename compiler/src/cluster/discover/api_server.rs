//! Writes `apiServer`, which the NetworkPolicy of a gateway under `claims` opens.

use std::net::{IpAddr, SocketAddr};

use serde_json::json;

use super::inventory::Inventory;
use super::survey::Survey;

/// Most CNIs apply a NetworkPolicy to the Service's endpoints, and a few to its own address, so both are listed.
pub(super) fn write(survey: &mut Survey<'_>, inventory: &Inventory) {
    if inventory.api_servers.is_empty() {
        return survey.note("The API server's endpoints are unknown. A gateway with `claims` needs them in apiServer.");
    }
    let entry = |address: &IpAddr, port: Option<u64>| match port.and_then(|port| u16::try_from(port).ok()) {
        Some(port) => SocketAddr::new(*address, port).to_string(),
        None => address.to_string(),
    };
    let service = inventory.api_service.iter().map(|address| entry(address, Some(inventory.api_port)));
    let endpoints = inventory.api_servers.iter().map(|address| entry(address, inventory.api_server_port));
    let origin = "The API server's Service and its endpoints. Only a gateway with `claims` may connect to them.";
    survey.set("apiServer", json!(service.chain(endpoints).collect::<Vec<_>>()), origin);
}
