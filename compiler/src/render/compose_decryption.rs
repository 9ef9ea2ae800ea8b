//! What a policy that decrypts adds to a Compose file: the authority's volumes, the sources, and the workloads' trust.

use egress_policy::CompiledPolicy;
use serde_json::{Map, Value, json};

use super::compose::{EGRESS, Layout, joined, literal};
use crate::inject::decryption::{self, AUTHORITY_FOLDER, Decryption, SOURCES_FOLDER, TRUST_FOLDER};
use crate::sidecar;

/// No workload's name has a dot.
const MAKER: &str = "egress.authority";

/// Does nothing for a policy that does not decrypt.
pub(super) fn add(file: &mut Value, compiled: &CompiledPolicy, layout: &Layout<'_>) {
    let Some((decryption, file)) = Decryption::of(compiled).zip(file.as_object_mut()) else { return };
    file.insert("volumes".to_owned(), json!({"authority": {}, "trust": {}}));
    let Some(services) = file.get_mut("services").and_then(Value::as_object_mut) else { return };
    let own_volumes = [format!("authority:{AUTHORITY_FOLDER}"), format!("trust:{TRUST_FOLDER}")];
    let folders = json!({"OPENSANDBOX_EGRESS_CA_DIR": AUTHORITY_FOLDER, "OPENSANDBOX_EGRESS_TRUST_DIR": TRUST_FOLDER});
    for (name, service) in services.iter_mut().filter_map(|(name, service)| Some((name, service.as_object_mut()?))) {
        if name != EGRESS {
            service.insert("volumes".to_owned(), json!([format!("trust:{TRUST_FOLDER}:ro")]));
            merge(service, "environment", decryption::variables(compiled).into_iter().collect());
            continue;
        }
        let source = |name: &String| {
            let (from, to) =
                (format!("{}/{name}", literal(layout.credentials_dir)), format!("{SOURCES_FOLDER}/{name}"));
            json!({"type": "bind", "source": from, "target": to, "read_only": true})
        };
        let volumes = own_volumes.iter().map(|volume| json!(volume)).chain(decryption.sources.iter().map(source));
        service.insert("volumes".to_owned(), volumes.collect());
        merge(
            service,
            "environment",
            joined([folders.clone(), json!({"OPENSANDBOX_EGRESS_CREDENTIALS_DIR": SOURCES_FOLDER})]),
        );
        if decryption.is_shared {
            merge(service, "depends_on", json!({MAKER: {"condition": "service_completed_successfully"}}));
        }
    }
    // A gateway makes no authority of its own.
    if decryption.is_shared {
        let maker = json!({
            "image": layout.sidecar_image,
            "command": ["authority"],
            "user": format!("{0}:{0}", sidecar::USER),
            "read_only": true,
            "cap_drop": ["ALL"],
            "network_mode": "none",
            "healthcheck": {"disable": true},
            "environment": joined([folders, layout.roots_variable(compiled)]),
            "volumes": own_volumes,
        });
        services.shift_insert(0, MAKER.to_owned(), maker);
    }
}

fn merge(service: &mut Map<String, Value>, key: &str, entries: Value) {
    let slot = service.entry(key).or_insert(Value::Null);
    *slot = joined([slot.take(), entries]);
}
