//! The Secret that contains the gateways' CA, and the ConfigMap that makes their clients trust it.

use egress_authority::{CERTIFICATE_FILE, KEY_FILE};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};

use crate::format::key_order;
use crate::format::manifest::Manifest;
use crate::spec::decryption::{CA_SECRET, TRUST_CONFIG_MAP};
use crate::spec::names::metadata;

/// Returns the CA's Secret. `certificate` and `key` are in PEM.
pub(crate) fn secret(namespace: Option<&str>, certificate: &str, key: &str) -> Manifest {
    let files = [(CERTIFICATE_FILE, certificate), (KEY_FILE, key)];
    let secret = Secret {
        metadata: metadata(CA_SECRET.to_owned(), namespace, None),
        type_: Some("kubernetes.io/tls".to_owned()),
        data: Some(files.map(|(name, pem)| (name.to_owned(), ByteString(pem.into()))).into()),
        ..Secret::default()
    };
    Manifest::new("The authority. Only gateways mount it.", &secret)
}

/// Returns the ConfigMap of trust files. Each file is a name and its content, and they are listed in the order given.
pub(crate) fn trust_config_map(namespace: Option<&str>, files: Vec<(&str, Vec<u8>)>) -> Manifest {
    let names: Vec<&str> = files.iter().map(|(name, _)| *name).collect();
    let mut config_map =
        ConfigMap { metadata: metadata(TRUST_CONFIG_MAP.to_owned(), namespace, None), ..ConfigMap::default() };
    let (texts, binaries) = (config_map.data.get_or_insert_default(), config_map.binary_data.get_or_insert_default());
    for (name, bytes) in files {
        match String::from_utf8(bytes) {
            Ok(text) => drop(texts.insert(name.to_owned(), text)),
            Err(binary) => drop(binaries.insert(name.to_owned(), ByteString(binary.into_bytes()))),
        }
    }
    let mut manifest = Manifest::new("What workloads mount, to trust the authority and the public roots.", &config_map);
    for pointer in ["/data", "/binaryData"] {
        key_order::move_to_front(&mut manifest.object, pointer, &names);
    }
    manifest
}
