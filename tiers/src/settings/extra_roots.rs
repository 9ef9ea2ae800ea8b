//! Reads a profile's `extraRoots`, which is the path of a PEM file or the PEM text itself.

use std::path::Path;

use egress_authority::roots::{self, Unusable};
use egress_authority::trust;
use egress_policy::document::Node;
use egress_policy::read::value;
use egress_policy::{Code, Diagnostic, Diagnostics, Source};

/// The size is limited, because every policy's ConfigMap has a copy, and with Compose one environment variable contains
/// it all.
const MAX_BYTES: usize = 64 << 10;

/// Returns only the certificates, as normalized PEM, so that a comment or a line ending in the file does not change the
/// output.
pub(crate) fn read(node: &Node, diagnostics: &mut Diagnostics) -> Option<String> {
    let written = value::parsed(node, diagnostics, |text| Ok(text.to_owned()))?;
    if written.contains("-----BEGIN") {
        return diagnostics.take(certificates(&written, "`extraRoots`", node));
    }
    let path = Path::new(node.location.source.name()).with_file_name("").join(written);
    let text = diagnostics.take(open(&path).map_err(|error| error.at(&node.location, "")))?;
    diagnostics.take(certificates(&text, &path.display().to_string(), node))
}

fn open(path: &Path) -> Result<String, Diagnostic> {
    if !path.is_file() {
        let error = Diagnostic::error(Code::Io, format!("there is no file {}", path.display()));
        return Err(error.help("give the path of a PEM file, relative to the profile"));
    }
    match Source::open(path) {
        Ok(source) => Ok(source.text().to_owned()),
        // A binary file is reported as having no PEM certificate, because that error suggests how to convert it.
        Err(error) if error.code == Code::Encoding => Ok(String::new()),
        Err(error) => Err(error),
    }
}

fn certificates(text: &str, name: &str, node: &Node) -> Result<String, Diagnostic> {
    let pem = trust::pem(&roots::read(text).map_err(|why| {
        let error = Diagnostic::error(Code::InvalidValue, format!("{name} {why}"));
        match why {
            // This error has no location, because the quoted lines might be the private key.
            Unusable::PrivateKey => error.help("workloads can read `extraRoots`, so give it only certificates"),
            Unusable::Empty => {
                error.at(&node.location, "").help("to convert a binary certificate, use `openssl x509 -inform der`")
            }
            _ => error.at(&node.location, "").help("export that certificate again, or remove it"),
        }
    })?);
    if pem.len() > MAX_BYTES {
        let error = Diagnostic::error(Code::Limit, format!("{name} has more than 64 KiB of certificates"));
        return Err(error
            .at(&node.location, "")
            .help("list only your own CAs; the public root CAs are always trusted"));
    }
    Ok(pem)
}
