//! Reads the values of credentials from the files in `--credentials-dir`.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use egress_policy::Credential;

use crate::secret::Secrets;

/// A larger value is ignored, because it would not fit in a header.
const MAX_VALUE_BYTES: usize = 16 << 10;

/// Reads the values that these credentials use from `<source>/<key>`. A value that cannot be read is left out.
pub fn read_secrets(folder: &Path, credentials: &[Credential]) -> Secrets {
    let mut secrets = Secrets::new();
    for credential in credentials {
        let source = secrets.entry(credential.source.clone()).or_default();
        for key in credential.keys() {
            source
                .0
                .extend(read_value(&folder.join(&credential.source).join(key)).map(|value| (key.to_owned(), value)));
        }
    }
    secrets
}

fn read_value(path: &Path) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    // Only a regular file is opened, because opening a FIFO would block until it has a writer.
    let file = File::open(Some(path).filter(|path| path.is_file())?).ok()?;
    file.take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut bytes).ok().filter(|length| *length <= MAX_VALUE_BYTES)?;
    // Editors and `echo` add a byte order mark or a final newline, which are not part of the secret.
    let value = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    Some(value.strip_suffix(b"\r\n").or(value.strip_suffix(b"\n")).unwrap_or(value).to_vec())
}
