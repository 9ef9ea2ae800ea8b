//! Defines the settings. Each is a flag, and also an `OPENSANDBOX_EGRESS_*` environment variable.

pub mod lenient;
mod values;

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use egress_policy::sidecar_ports;
use hyper::header::HeaderValue;
use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

pub use values::{List, Secret, Url, header_value, proxy_url, seconds};
use values::{address, level, list, listen_address, network, resolver, timeout, url};

const DEFAULT_API: SocketAddr = SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), sidecar_ports::API);

pub const DEFAULT_RULES_DIR: &str = "/var/egress/rules";
pub const VARIABLE_PREFIX: &str = "OPENSANDBOX_EGRESS_";
/// The token has no flag, because every process can read a command line.
pub const TOKEN_VARIABLE: &str = "OPENSANDBOX_EGRESS_TOKEN";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// Filter lookups and connections
    #[value(name = "dns+nft", alias = "nft+dns")]
    Full,
    /// Filter lookups only
    Dns,
    /// Serve only the HTTP proxy and the API, with no privilege
    Proxy,
    /// As proxy, for workloads on other hosts; with --gateway-address, also their resolver
    Gateway,
    #[value(skip)]
    Disabled,
}

impl Mode {
    /// Returns whether the mode needs no privilege, and installs no firewall rules.
    pub fn is_unprivileged(self) -> bool {
        matches!(self, Self::Proxy | Self::Gateway)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Full => "dns+nft",
            Self::Dns => "dns",
            Self::Proxy => "proxy",
            Self::Gateway => "gateway",
            Self::Disabled => "disabled",
        }
    }
}

#[derive(clap::Args)]
pub struct Settings {
    /// The policy, in any format or compiled; watched for changes
    #[arg(long, env = "OPENSANDBOX_EGRESS_POLICY_FILE", value_name = "FILE")]
    pub policy_file: Option<PathBuf>,
    /// The policy as text, used when the file is absent [default: deny all]
    #[arg(long, env = "OPENSANDBOX_EGRESS_RULES", value_name = "POLICY", hide_env_values = true)]
    pub rules: Option<String>,
    /// The folder of deny.always, allow.always and log_skip.always
    #[arg(long, env = "OPENSANDBOX_EGRESS_RULES_DIR", value_name = "DIR", default_value = DEFAULT_RULES_DIR)]
    pub rules_dir: PathBuf,
    /// What to enforce with
    #[arg(long, env = "OPENSANDBOX_EGRESS_MODE", value_enum, ignore_case = true, default_value = "dns+nft")]
    pub mode: Mode,
    /// Where the API listens
    #[arg(long, env = "OPENSANDBOX_EGRESS_HTTP_ADDR", value_name = "ADDR", default_value_t = DEFAULT_API, value_parser = listen_address, global = true)]
    pub http_addr: SocketAddr,
    /// Serve an HTTP proxy here, for HTTP_PROXY and HTTPS_PROXY [default in the modes proxy and gateway: :3128]
    #[arg(long, env = "OPENSANDBOX_EGRESS_PROXY_ADDR", value_name = "ADDR", value_parser = listen_address)]
    pub proxy_addr: Option<SocketAddr>,
    /// In the mode gateway: the address that allowed names resolve to, or one for each network, by commas
    #[arg(long, env = "OPENSANDBOX_EGRESS_GATEWAY_ADDRESS", value_name = "ADDR", value_parser = |text: &str| list(text, address))]
    pub gateway_address: Option<List<IpAddr>>,
    /// In the mode gateway: accept connections here, as the canary of the clients' start gates
    #[arg(long, env = "OPENSANDBOX_EGRESS_CANARY_ADDR", value_name = "ADDR", value_parser = listen_address)]
    pub canary_addr: Option<SocketAddr>,
    /// Send what the gateway carries on through this HTTP proxy
    #[arg(long, env = "OPENSANDBOX_EGRESS_UPSTREAM_PROXY", value_name = "URL", value_parser = Secret(proxy_url), hide_env_values = true)]
    pub upstream_proxy: Option<Url>,
    /// Its Proxy-Authorization header, such as `Basic dXNlcjpwYXNz`; better given as the variable
    #[arg(long, env = "OPENSANDBOX_EGRESS_UPSTREAM_PROXY_AUTH", value_name = "VALUE", value_parser = Secret(header_value), hide_env_values = true)]
    pub upstream_proxy_auth: Option<HeaderValue>,
    /// Ask it for names instead of checked addresses, where no outside name resolves
    #[arg(long, env = "OPENSANDBOX_EGRESS_UPSTREAM_PROXY_BY_NAME", value_parser = BoolishValueParser::new())]
    pub upstream_proxy_by_name: bool,
    /// The values of credentials, as SOURCE/KEY files; watched for changes
    #[arg(long, env = "OPENSANDBOX_EGRESS_CREDENTIALS_DIR", value_name = "DIR")]
    pub credentials_dir: Option<PathBuf>,
    /// The authority that decrypts, as tls.crt and tls.key; made if absent, except in the mode gateway
    #[arg(long, env = "OPENSANDBOX_EGRESS_CA_DIR", value_name = "DIR", global = true)]
    pub ca_dir: Option<PathBuf>,
    /// Write the files by which clients trust the CA here, such as ca.crt, bundle.crt and truststore.jks
    #[arg(long, env = "OPENSANDBOX_EGRESS_TRUST_DIR", value_name = "DIR", global = true)]
    pub trust_dir: Option<PathBuf>,
    /// Serve OpenSandbox's /credential-vault, and write the authority to /opt/opensandbox
    #[arg(long, env = "OPENSANDBOX_EGRESS_MITMPROXY_TRANSPARENT", value_parser = BoolishValueParser::new())]
    pub mitmproxy_transparent: bool,
    /// A PEM file of more roots that servers are checked against
    #[arg(long, env = "OPENSANDBOX_EGRESS_MITMPROXY_UPSTREAM_EXTRA_CA", value_name = "FILE", global = true)]
    pub mitmproxy_upstream_extra_ca: Option<PathBuf>,
    /// How many threads the gateway has [default: 1 beside the firewall, else the CPUs that it may use]
    #[arg(long, env = "OPENSANDBOX_EGRESS_THREADS", value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=256))]
    pub threads: Option<u16>,
    /// A file that holds the API's token; OPENSANDBOX_EGRESS_TOKEN may hold the token itself
    #[arg(long, env = "OPENSANDBOX_EGRESS_TOKEN_FILE", value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// Resolvers, with optional ports, by commas [default: those of resolv.conf]
    #[arg(long, env = "OPENSANDBOX_EGRESS_DNS_UPSTREAM", value_name = "ADDRS", value_parser = |text: &str| list(text, resolver))]
    pub upstream: Option<List<SocketAddr>>,
    /// How long a lookup may take, over all resolvers [default: 5, or the timeout of resolv.conf if longer]
    #[arg(long, env = "OPENSANDBOX_EGRESS_DNS_UPSTREAM_TIMEOUT", value_name = "SECONDS", value_parser = timeout)]
    pub upstream_timeout: Option<Duration>,
    /// How many of resolv.conf's servers are used; 0 for all
    #[arg(long, env = "OPENSANDBOX_EGRESS_MAX_NS", value_name = "COUNT", default_value_t = 3)]
    pub max_ns: usize,
    /// Resolvers that the workload may ask directly, unfiltered, by commas
    #[arg(long, env = "OPENSANDBOX_EGRESS_NAMESERVER_EXEMPT", value_name = "ADDRS", value_parser = |text: &str| list(text, address))]
    pub nameserver_exempt: Option<List<IpAddr>>,
    /// Block port 443 to --doh-blocklist, or everywhere if there is no list
    #[arg(long, env = "OPENSANDBOX_EGRESS_BLOCK_DOH_443", value_parser = BoolishValueParser::new())]
    pub block_doh_443: bool,
    /// Addresses and CIDRs of DNS-over-HTTPS servers, by commas
    #[arg(long, env = "OPENSANDBOX_EGRESS_DOH_BLOCKLIST", value_name = "CIDRS", value_parser = |text: &str| list(text, network))]
    pub doh_blocklist: Option<List<IpNet>>,
    /// The most rules that the API accepts; 0 for no cap
    #[arg(long, env = "OPENSANDBOX_EGRESS_MAX_RULES", value_name = "COUNT", default_value_t = 4096)]
    pub max_rules: usize,
    /// POST each blocked name here
    #[arg(long, env = "OPENSANDBOX_EGRESS_DENY_WEBHOOK", value_name = "URL", value_parser = Secret(url), hide_env_values = true)]
    pub deny_webhook: Option<Url>,
    /// Sent to the webhook as sandboxId
    #[arg(
        long,
        env = "OPENSANDBOX_EGRESS_SANDBOX_ID",
        value_name = "ID",
        default_value = "",
        hide_default_value = true
    )]
    pub sandbox_id: String,
    /// For diagnostics, on standard error: error, warn, info or debug
    #[arg(long, env = "OPENSANDBOX_EGRESS_LOG_LEVEL", value_name = "LEVEL", default_value = "info", value_parser = level)]
    pub log_level: LevelFilter,
    /// Append the audit log to this file [default: standard output]
    #[arg(long, env = "OPENSANDBOX_EGRESS_AUDIT_LOG", value_name = "FILE")]
    pub audit_log: Option<PathBuf>,
    /// The least time that an answer's addresses stay open
    #[arg(long, env = "OPENSANDBOX_EGRESS_MIN_LEASE", value_name = "SECONDS", default_value = "3600", value_parser = |text: &str| seconds(text, 0.0, 2_592_000.0))]
    pub min_lease: Duration,
    /// Run in what looks like the host's network namespace, as a Kata or Firecracker guest's does
    #[arg(long, env = "OPENSANDBOX_EGRESS_ALLOW_HOST_NETWORK", value_parser = BoolishValueParser::new())]
    pub allow_host_network: bool,
    /// Without a token, let the workload itself change the policy
    #[arg(long, env = "OPENSANDBOX_EGRESS_ALLOW_LOCAL_WRITES", value_parser = BoolishValueParser::new())]
    pub allow_local_writes: bool,
}
