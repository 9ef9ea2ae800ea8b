//! Adds to a Compose file what TLS decryption needs: volumes for the CA, the credentials, and the workloads' trust in
//! the CA.

use egress_policy::CompiledPolicy;
use serde_json::{Map, Value, json};

use super::services::{EGRESS_SERVICE, Options};
use super::values::{escape_dollars, merge_into, merge_maps};
use crate::spec::decryption::{CA_FOLDER, CREDENTIALS_FOLDER, CaOrigin, Decryption, TRUST_FOLDER, workload_variables};
use crate::spec::runtime;

/// The name of the service that generates the CA. It cannot collide with a workload's name, which has no dot.
const CA_SERVICE: &str = "egress.authority";
/// The names of the volumes for the CA and for the trust files.
const VOLUMES: [&str; 2] = ["authority", "trust"];

/// Returns the Compose file with these additions. It is unchanged if the policy decrypts nothing.
pub(super) fn add(mut file: Value, compiled: &CompiledPolicy, options: &Options<'_>) -> Value {
    if let Some((decryption, top_level)) = Decryption::of(compiled).zip(file.as_object_mut()) {
        add_to(top_level, &decryption, compiled, options);
    }
    file
}

fn add_to(file: &mut Map<String, Value>, decryption: &Decryption, compiled: &CompiledPolicy, options: &Options<'_>) {
    // A gateway does not generate its own CA, so another service does that first.
    let needs_ca_service = match decryption.ca {
        CaOrigin::Generated => false,
        CaOrigin::Provided => true,
    };
    file.insert("volumes".to_owned(), json!({"authority": {}, "trust": {}}));
    let Some(services) = file.get_mut("services").and_then(Value::as_object_mut) else { return };
    for (name, service) in services.iter_mut().filter_map(|(name, service)| Some((name, service.as_object_mut()?))) {
        if name != EGRESS_SERVICE {
            service.insert("volumes".to_owned(), json!([format!("trust:{TRUST_FOLDER}:ro")]));
            merge_into(service, "environment", workload_variables(compiled).into_iter().collect());
            continue;
        }
        add_to_egress_service(service, VOLUMES, decryption, options);
        if needs_ca_service {
            merge_into(service, "depends_on", json!({CA_SERVICE: {"condition": "service_completed_successfully"}}));
        }
    }
    if needs_ca_service {
        let ca_service = json!({
            "image": options.sidecar_image,
            "command": ["authority"],
            "user": format!("{0}:{0}", runtime::USER),
            "read_only": true,
            "cap_drop": ["ALL"],
            "network_mode": "none",
            "healthcheck": {"disable": true},
            "environment": merge_maps([folder_variables(), options.roots_variable(compiled)]),
            "volumes": volume_mounts(VOLUMES),
        });
        services.shift_insert(0, CA_SERVICE.to_owned(), ca_service);
    }
}

/// Gives a sidecar or a gateway its credentials, and the named `volumes` for its CA and its trust files.
pub(super) fn add_to_egress_service(
    service: &mut Map<String, Value>,
    volumes: [&str; 2],
    decryption: &Decryption,
    options: &Options<'_>,
) {
    let source = |name: &String| {
        let (from, to) =
            (format!("{}/{name}", escape_dollars(options.credentials_dir)), format!("{CREDENTIALS_FOLDER}/{name}"));
        json!({"type": "bind", "source": from, "target": to, "read_only": true})
    };
    let volumes = volume_mounts(volumes).into_iter().chain(decryption.sources.iter().map(source));
    service.insert("volumes".to_owned(), volumes.collect());
    merge_into(
        service,
        "environment",
        merge_maps([folder_variables(), json!({"OPENSANDBOX_EGRESS_CREDENTIALS_DIR": CREDENTIALS_FOLDER})]),
    );
}

fn volume_mounts([authority, trust]: [&str; 2]) -> [Value; 2] {
    [format!("{authority}:{CA_FOLDER}").into(), format!("{trust}:{TRUST_FOLDER}").into()]
}

fn folder_variables() -> Value {
    json!({"OPENSANDBOX_EGRESS_CA_DIR": CA_FOLDER, "OPENSANDBOX_EGRESS_TRUST_DIR": TRUST_FOLDER})
}
