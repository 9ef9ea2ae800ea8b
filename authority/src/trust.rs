//! The files by which clients trust an authority, and the variables that point each kind of client at them.

use pem::{EncodeConfig, LineEnding, Pem};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use rustls::pki_types::CertificateDer;

/// The authority and any extra roots, for clients whose variable adds to their own roots.
pub const AUTHORITY_FILE: &str = "ca.crt";
/// With the public roots, for clients whose variable replaces their own.
pub const BUNDLE_FILE: &str = "bundle.crt";
/// The same for Java, which reads no PEM.
pub const JAVA_FILE: &str = "truststore.jks";
/// The one variable that holds other things too, so that ours is added to its value.
pub const JAVA_OPTIONS: &str = "JAVA_TOOL_OPTIONS";
/// Every Java reads this one too, after the other and after its command line.
pub const JAVA_LAST_OPTIONS: &str = "_JAVA_OPTIONS";
/// Some clients have no variable for certificates, but one for a file of settings, which can name them.
pub const WGET_FILE: &str = "wgetrc";
pub const APT_FILE: &str = "apt.conf";
/// PHP reads it if `PHP_INI_SCAN_DIR` lists the folder. Images keep their own settings there, so that is not set for them.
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

/// Each variable's name and value, for a workload that finds the files in `folder`.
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

/// The name and text of each file of settings, for a workload that finds the bundle in `folder`.
pub fn settings_files(folder: &str) -> [(&'static str, String); 3] {
    let bundle = format!("{folder}/{BUNDLE_FILE}");
    [
        (WGET_FILE, format!("ca_certificate = {bundle}\n")),
        (APT_FILE, format!("Acquire::https::CaInfo \"{bundle}\";\n")),
        (PHP_FILE, format!("curl.cainfo = \"{bundle}\"\n")),
    ]
}

/// This machine's roots, or those in `SSL_CERT_FILE`.
pub fn system_roots() -> Vec<CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}

/// Each file's name and bytes. Every file has `authority`, which may be followed by extra roots.
pub fn files(authority: &[CertificateDer<'_>], roots: &[CertificateDer<'_>]) -> [(&'static str, Vec<u8>); 3] {
    let others = roots.iter().filter(|root| !authority.contains(root));
    let all: Vec<CertificateDer<'_>> = authority.iter().chain(others).map(|der| der.as_ref().into()).collect();
    [(AUTHORITY_FILE, pem(authority).into()), (BUNDLE_FILE, pem(&all).into()), (JAVA_FILE, java_store(&all))]
}

/// The certificates as PEM text.
pub fn pem(certificates: &[CertificateDer<'_>]) -> String {
    let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
    certificates.iter().map(|der| pem::encode_config(&Pem::new("CERTIFICATE", der.to_vec()), config)).collect()
}

/// The password of [`JAVA_FILE`], which protects nothing.
pub const JAVA_PASSWORD: &str = "changeit";

/// In the JKS format, which every Java reads with no password. Given one, it must be Java's usual `changeit`.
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
    let seal = digest(&SHA1_FOR_LEGACY_USE_ONLY, &[&password, SALT, &store].concat());
    store.extend(seal.as_ref());
    store
}
