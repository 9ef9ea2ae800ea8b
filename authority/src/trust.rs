//! Generates the files that make clients trust the CA, and the environment variables that point each kind of client at
//! them.

use pem::{EncodeConfig, LineEnding, Pem};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use rustls::pki_types::CertificateDer;

/// The file with the CA and any extra roots, for clients whose variable adds to their default roots.
pub const AUTHORITY_FILE: &str = "ca.crt";
/// The file that also has the public roots, for clients whose variable replaces their default roots.
pub const BUNDLE_FILE: &str = "bundle.crt";
/// The same certificates as a Java trust store, because Java cannot read PEM.
pub const JAVA_FILE: &str = "truststore.jks";
/// This variable may contain other options too, so the trust store option is appended to its value.
pub const JAVA_OPTIONS: &str = "JAVA_TOOL_OPTIONS";
/// Java also reads this variable, after [`JAVA_OPTIONS`] and after its command line.
pub const JAVA_LAST_OPTIONS: &str = "_JAVA_OPTIONS";
/// wget and apt have no variable for certificates. They have one for a settings file, which can refer to the bundle.
pub const WGET_FILE: &str = "wgetrc";
pub const APT_FILE: &str = "apt.conf";
/// PHP reads this file if `PHP_INI_SCAN_DIR` lists its folder. That variable is not set automatically, because images
/// use it for their own settings.
pub const PHP_FILE: &str = "php.ini";

const BUNDLE_VARIABLES: [&str; 8] = [
    "SSL_CERT_FILE",
    "CURL_CA_BUNDLE",
    "REQUESTS_CA_BUNDLE",
    "PIP_CERT",
    "GIT_SSL_CAINFO",
    "CARGO_HTTP_CAINFO",
    "AWS_CA_BUNDLE",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
];

/// Returns the name and value of each variable, for a workload that has the files in `folder`.
pub fn variables(folder: &str) -> Vec<(&'static str, String)> {
    let mut variables = Vec::from(BUNDLE_VARIABLES.map(|name| (name, format!("{folder}/{BUNDLE_FILE}"))));
    variables.push(("NODE_EXTRA_CA_CERTS", format!("{folder}/{AUTHORITY_FILE}")));
    variables.push((JAVA_OPTIONS, format!("-Djavax.net.ssl.trustStore={folder}/{JAVA_FILE}")));
    let others = [
        ("NPM_CONFIG_CAFILE", BUNDLE_FILE),
        ("HTTPLIB2_CA_CERTS", BUNDLE_FILE),
        ("PERL_LWP_SSL_CA_FILE", BUNDLE_FILE),
        ("MAMBA_SSL_VERIFY", BUNDLE_FILE),
        ("DENO_CERT", AUTHORITY_FILE),
        ("SYSTEM_WGETRC", WGET_FILE),
        ("APT_CONFIG", APT_FILE),
    ];
    variables.extend(others.map(|(name, file)| (name, format!("{folder}/{file}"))));
    variables
}

/// Returns the name and text of each settings file, for a workload that has the bundle in `folder`.
pub fn settings_files(folder: &str) -> [(&'static str, String); 3] {
    let bundle = format!("{folder}/{BUNDLE_FILE}");
    [
        (WGET_FILE, format!("ca_certificate = {bundle}\n")),
        (APT_FILE, format!("Acquire::https::CaInfo \"{bundle}\";\n")),
        (PHP_FILE, format!("curl.cainfo = \"{bundle}\"\n")),
    ]
}

/// Returns the system's root certificates, or those in `SSL_CERT_FILE` if it is set.
pub fn system_roots() -> Vec<CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}

/// Returns the name and contents of each trust file. Every file contains `authority`, which is the CA followed by any
/// extra roots.
pub fn files(authority: &[CertificateDer<'_>], roots: &[CertificateDer<'_>]) -> [(&'static str, Vec<u8>); 3] {
    let others = roots.iter().filter(|root| !authority.contains(root));
    let all: Vec<CertificateDer<'_>> = authority.iter().chain(others).map(|der| der.as_ref().into()).collect();
    [(AUTHORITY_FILE, pem(authority).into()), (BUNDLE_FILE, pem(&all).into()), (JAVA_FILE, java_store(&all))]
}

/// Encodes certificates as PEM text.
pub fn pem(certificates: &[CertificateDer<'_>]) -> String {
    let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
    certificates.iter().map(|der| pem::encode_config(&Pem::new("CERTIFICATE", der.to_vec()), config)).collect()
}

/// The password of [`JAVA_FILE`]. It is Java's well-known default, since the file contains no secret.
pub const JAVA_PASSWORD: &str = "changeit";

/// Encodes certificates in the JKS format, which every Java version reads without a password. If a password is given,
/// it must be [`JAVA_PASSWORD`].
pub fn java_store(certificates: &[CertificateDer<'_>]) -> Vec<u8> {
    const MAGIC: u32 = 0xfeed_feed;
    const VERSION: u32 = 2;
    const TRUSTED_CERTIFICATE: u32 = 2;
    const SALT: &[u8] = b"Mighty Aphrodite";
    let text = |text: &str| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat();
    let mut store = [MAGIC, VERSION, certificates.len() as u32].map(u32::to_be_bytes).concat();
    for (number, der) in certificates.iter().enumerate() {
        let created = 0_u64;
        store.extend(TRUSTED_CERTIFICATE.to_be_bytes());
        store.extend(text(&format!("root-{number}")));
        store.extend(created.to_be_bytes());
        store.extend(text("X.509"));
        store.extend((der.len() as u32).to_be_bytes());
        store.extend(der.iter());
    }
    let password: Vec<u8> = JAVA_PASSWORD.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let checksum = digest(&SHA1_FOR_LEGACY_USE_ONLY, &[&password, SALT, &store].concat());
    store.extend(checksum.as_ref());
    store
}
