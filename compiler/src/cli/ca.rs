//! `ca`: the authority that a namespace's gateways decrypt with, and the files by which its workloads trust it.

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

/// Print a new authority for the gateway layout as a Secret, and a ConfigMap of the files that trust it
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile ca -n sandbox | kubectl create -f -
  egress-compile ca -n sandbox --from tls.crt | kubectl apply --server-side --force-conflicts -f -

Each run makes another key, so run it once, and keep its output out of git.
The ConfigMap holds the public roots too, which is more than a client-side apply takes.")]
pub(super) struct Arguments {
    /// Print only the ConfigMap, for an authority that exists: its certificate and those above it in PEM, or - for standard input
    #[arg(long, value_name = "CERT")]
    from: Option<PathBuf>,
    /// A preset or a profile file, for its `extraRoots`
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    profile: String,
    /// The namespace of the gateways and their workloads
    #[arg(short, long, value_parser = labels::dns_label)]
    namespace: Option<String>,
    /// A YAML stream, or one JSON List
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
        Diagnostic::error(Code::InvalidValue, format!("the authority cannot be used: {error}"))
            .help("give `--from` the authority's certificate, which is tls.crt in its Secret")
    };
    let metadata = |name: &str| render::metadata(name.to_owned(), arguments.namespace.as_deref(), None);
    let (now, mut manifests) = (SystemTime::now(), Vec::new());
    let certificate = match arguments.from.as_deref() {
        Some(path) if path == Path::new("-") => Source::read("<stdin>", std::io::stdin().lock())?.text().to_owned(),
        Some(path) => Source::open(path)?.text().to_owned(),
        None => {
            let made = Authority::generate(now).map_err(unusable)?;
            let secret = json!({
                "apiVersion": "v1",
                "kind": "Secret",
                "metadata": metadata(AUTHORITY_SECRET),
                "type": "kubernetes.io/tls",
                "data": {CERTIFICATE_FILE: STANDARD.encode(&made.certificate), KEY_FILE: STANDARD.encode(&made.key)},
            });
            manifests.push(Manifest::new("The authority. Only gateways mount it.", &secret));
            made.certificate
        }
    };
    let chain = egress_authority::certificates(certificate.as_bytes(), now).map_err(unusable)?;
    let (extra, public) = (roots::find(extra_roots.as_bytes()), trust::system_roots());
    if public.is_empty() {
        let error =
            Diagnostic::error(Code::Io, "this machine has no public roots, which the workloads would then lack too");
        return Err(error.help("install ca-certificates, or name a bundle in SSL_CERT_FILE"));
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
