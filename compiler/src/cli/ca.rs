//! Implements `ca`, which prints the CA that a namespace's gateways decrypt TLS with, and the files that make workloads
//! trust it.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use egress_authority::{Authority, CERTIFICATE_FILE, KEY_FILE, roots, trust};
use egress_policy::{Code, Diagnostic, Diagnostics, Source, labels};
use serde_json::{Map, Value, json};

use super::Outcome;
use crate::inject::decryption::{AUTHORITY_SECRET, TRUST_CONFIG_MAP, TRUST_FOLDER};
use crate::load;
use crate::render::{self, Format, Manifest};

/// Print a new CA for TLS decryption in the gateway layout, and the trust files for workloads
///
/// The output is a Secret with the CA's certificate and private key, which only gateways mount, and a ConfigMap with
/// the trust files, which workloads mount.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile ca -n sandbox | kubectl create -f -
  egress-compile ca -n sandbox --from tls.crt | kubectl apply --server-side --force-conflicts -f -

Each run generates a new private key, so run the command once, and keep its output out of git.
The ConfigMap also contains the public root CAs, which makes it too large for a client-side apply.")]
pub(super) struct Arguments {
    /// Print only the ConfigMap, for an existing CA. CERT is a PEM file with the CA's certificate and its chain, or -
    /// for standard input
    #[arg(long, value_name = "CERT")]
    from: Option<PathBuf>,
    /// The profile whose `extraRoots` are added to the trust files: the path of a profile file, or the name of a preset
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    profile: String,
    /// The namespace of the gateways and their workloads
    #[arg(short, long, value_parser = labels::dns_label)]
    namespace: Option<String>,
    /// The output format: a YAML stream, or one JSON List
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let profile = load::profile(&arguments.profile, diagnostics)?;
    let manifests = manifests(arguments, profile.extra_roots.as_deref().unwrap_or_default(), diagnostics);
    diagnostics.take(manifests).map(|manifests| render::to_text(&manifests, arguments.output).into())
}

fn manifests(
    arguments: &Arguments,
    extra_roots: &str,
    diagnostics: &mut Diagnostics,
) -> Result<Vec<Manifest>, Diagnostic> {
    let unusable = |error: egress_authority::Error| {
        Diagnostic::error(Code::InvalidValue, format!("the CA cannot be used: {error}"))
            .help("give `--from` the CA's certificate, which is tls.crt in its Secret")
    };
    let metadata = |name: &str| render::metadata(name.to_owned(), arguments.namespace.as_deref(), None);
    let (now, mut manifests) = (SystemTime::now(), Vec::new());
    let certificate = match arguments.from.as_deref() {
        Some(path) if path == Path::new("-") => Source::read("<stdin>", std::io::stdin().lock())?.text().to_owned(),
        Some(path) => Source::open(path)?.text().to_owned(),
        None => {
            let generated = Authority::generate(now).map_err(unusable)?;
            let secret = json!({
                "apiVersion": "v1",
                "kind": "Secret",
                "metadata": metadata(AUTHORITY_SECRET),
                "type": "kubernetes.io/tls",
                "data": {CERTIFICATE_FILE: STANDARD.encode(&generated.certificate), KEY_FILE: STANDARD.encode(&generated.key)},
            });
            manifests.push(Manifest::new("The authority. Only gateways mount it.", &secret));
            generated.certificate
        }
    };
    let chain = egress_authority::certificates(certificate.as_bytes(), now).map_err(unusable)?;
    let (extra, public) = (roots::find(extra_roots.as_bytes()), trust::system_roots());
    if public.is_empty() {
        let error =
            Diagnostic::error(Code::Io, "this machine has no public root CAs to copy into the workloads' trust files");
        return Err(error.help("install ca-certificates, or set SSL_CERT_FILE to a CA bundle"));
    }
    let mut added = roots::path_to_root(&chain, &[extra.as_slice(), &public].concat()).unwrap_or_else(|| {
        let message = "this is an intermediate CA, and without its root Node and Python will not trust it";
        let help = "give `--from` the whole chain, as from `cat tls.crt ca.crt`, or put the root in `extraRoots`";
        diagnostics.push(Diagnostic::warning(Code::Unsupported, message).help(help));
        chain.clone()
    });
    let missing: Vec<_> = extra.into_iter().filter(|root| !added.contains(root)).collect();
    added.extend(missing);
    let settings = trust::settings_files(TRUST_FOLDER).map(|(name, text)| (name, text.into()));
    let (mut data, mut binary): (Map<String, Value>, Map<String, Value>) = Default::default();
    for (name, bytes) in trust::files(&added, &public).into_iter().chain(settings) {
        match String::from_utf8(bytes) {
            Ok(text) => data.insert(name.to_owned(), text.into()),
            Err(other) => binary.insert(name.to_owned(), STANDARD.encode(other.as_bytes()).into()),
        };
    }
    let config_map = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata(TRUST_CONFIG_MAP), "data": data, "binaryData": binary});
    manifests.push(Manifest::new("What workloads mount, to trust the authority and the public roots.", &config_map));
    Ok(manifests)
}
