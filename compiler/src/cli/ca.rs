//! Implements `ca`, which prints the CA that a namespace's gateways decrypt TLS with, and the files that make workloads
//! trust it.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use egress_authority::{Authority, roots, trust};
use egress_policy::{Code, Diagnostic, Diagnostics, Source, labels};

use super::outcome::Outcome;
use crate::backend::kubernetes::ca;
use crate::compile::load;
use crate::format::manifest::{self, Format, Manifest};
use crate::spec::decryption::TRUST_FOLDER;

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
    diagnostics.take(manifests).map(|manifests| manifest::to_text(&manifests, arguments.output).into())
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
    let (now, namespace, mut manifests) = (SystemTime::now(), arguments.namespace.as_deref(), Vec::new());
    let certificate = match arguments.from.as_deref() {
        Some(path) if path == Path::new("-") => Source::read("<stdin>", std::io::stdin().lock())?.text().to_owned(),
        Some(path) => Source::open(path)?.text().to_owned(),
        None => {
            let generated = Authority::generate(now).map_err(unusable)?;
            manifests.push(ca::secret(namespace, &generated.certificate, &generated.key));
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
    manifests
        .push(ca::trust_config_map(namespace, trust::files(&added, &public).into_iter().chain(settings).collect()));
    Ok(manifests)
}
