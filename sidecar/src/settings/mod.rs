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
    /// Filter DNS lookups, and filter connections with nftables. Needs NET_ADMIN
    #[value(name = "dns+nft", alias = "nft+dns")]
    Full,
    /// Filter only DNS lookups, so that any IP address can still be reached. Needs NET_ADMIN
    Dns,
    /// Serve only the explicit HTTP proxy and the API. Needs no privilege
    Proxy,
    /// Serve the explicit proxy to workloads on other hosts. With a gateway address, also serve their DNS and accept
    /// their direct connections. Needs no privilege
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
    /// The policy file, in any supported format or compiled, as in the ConfigMap. It is reloaded when it changes
    #[arg(long, env = "OPENSANDBOX_EGRESS_POLICY_FILE", value_name = "FILE")]
    pub policy_file: Option<PathBuf>,
    /// The policy as text, which is used if there is no policy file. Without either, the policy comes from the variable
    /// OPENSANDBOX_NETWORK_POLICY, or else from /etc/opensandbox/network-policy.json [default: deny all]
    #[arg(long, env = "OPENSANDBOX_EGRESS_RULES", value_name = "POLICY", hide_env_values = true)]
    pub rules: Option<String>,
    /// The profile whose protected ranges, tiers, domain sets and guardrails apply: the path of a profile file, or the
    /// name of a preset. It is read once. A compiled policy keeps its own ranges and tier [default: docker]
    #[arg(long, env = "OPENSANDBOX_EGRESS_POLICY_PROFILE", value_name = "PRESET|FILE")]
    pub profile: Option<String>,
    /// A policy as text, whose domain allows, IP denies and requireFullIsolation are added to each policy that is not
    /// compiled. `egress-compile compose --policy-mount` sets it
    #[arg(long, env = "OPENSANDBOX_EGRESS_POLICY_ADDITIONS", value_name = "POLICY", hide_env_values = true)]
    pub policy_additions: Option<String>,
    /// The folder of optional lists that apply on top of any policy: deny.always, allow.always and log_skip.always
    #[arg(long, env = "OPENSANDBOX_EGRESS_RULES_DIR", value_name = "DIR", default_value = DEFAULT_RULES_DIR)]
    pub rules_dir: PathBuf,
    /// The file that contains the pod's claim, which narrows a policy with `claims`. An empty file means no claim. It is
    /// reloaded when it changes
    #[arg(long, env = "OPENSANDBOX_EGRESS_CLAIM_FILE", value_name = "FILE")]
    pub claim_file: Option<PathBuf>,
    /// The folder in which a write to the API is saved, so that it survives a restart until the policy changes
    /// [default: save it to the policy file]
    #[arg(long, env = "OPENSANDBOX_EGRESS_STATE_DIR", value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// How the policy is enforced
    #[arg(long, env = "OPENSANDBOX_EGRESS_MODE", value_enum, ignore_case = true, default_value = "dns+nft")]
    pub mode: Mode,
    /// The address and port on which the API listens
    #[arg(long, env = "OPENSANDBOX_EGRESS_HTTP_ADDR", value_name = "ADDR", default_value_t = DEFAULT_API, value_parser = listen_address, global = true)]
    pub http_addr: SocketAddr,
    /// The address and port on which the explicit HTTP proxy listens, for clients that use HTTP_PROXY and HTTPS_PROXY
    /// [default: :3128 in proxy and gateway mode, otherwise none]
    #[arg(long, env = "OPENSANDBOX_EGRESS_PROXY_ADDR", value_name = "ADDR", value_parser = listen_address)]
    pub proxy_addr: Option<SocketAddr>,
    /// In gateway mode, the IP address at which clients reach the gateway, and to which allowed domains resolve. If the
    /// gateway is on several networks, list one address for each, separated by commas [default: the policy's
    /// gateway.address]
    #[arg(long, env = "OPENSANDBOX_EGRESS_GATEWAY_ADDRESS", value_name = "ADDR", value_parser = |text: &str| list(text, address))]
    pub gateway_address: Option<List<IpAddr>>,
    /// In gateway mode, the address and port on which the canary for the clients' start gates listens [default: none]
    #[arg(long, env = "OPENSANDBOX_EGRESS_CANARY_ADDR", value_name = "ADDR", value_parser = listen_address)]
    pub canary_addr: Option<SocketAddr>,
    /// In gateway mode, watch the policy's pods in the Kubernetes API, and narrow each client's policy by its pod's
    /// claim. The service account must be allowed to list and watch the namespace's pods
    #[arg(long, env = "OPENSANDBOX_EGRESS_WATCH_PODS", value_parser = BoolishValueParser::new())]
    pub watch_pods: bool,
    /// The http:// URL of an upstream proxy, through which the built-in proxy sends all of its connections
    #[arg(long, env = "OPENSANDBOX_EGRESS_UPSTREAM_PROXY", value_name = "URL", value_parser = Secret(proxy_url), hide_env_values = true)]
    pub upstream_proxy: Option<Url>,
    /// The Proxy-Authorization header for the upstream proxy, such as `Basic dXNlcjpwYXNz`. Prefer the variable,
    /// because other processes can read flags
    #[arg(long, env = "OPENSANDBOX_EGRESS_UPSTREAM_PROXY_AUTH", value_name = "VALUE", value_parser = Secret(header_value), hide_env_values = true)]
    pub upstream_proxy_auth: Option<HeaderValue>,
    /// Send domain names to the upstream proxy instead of IP addresses that were checked here. Use this where only the
    /// upstream proxy can resolve external domains
    #[arg(long, env = "OPENSANDBOX_EGRESS_UPSTREAM_PROXY_BY_NAME", value_parser = BoolishValueParser::new())]
    pub upstream_proxy_by_name: bool,
    /// The folder that contains the secret values of credentials, as SOURCE/KEY files. They are reloaded when they
    /// change
    #[arg(long, env = "OPENSANDBOX_EGRESS_CREDENTIALS_DIR", value_name = "DIR")]
    pub credentials_dir: Option<PathBuf>,
    /// The folder of the CA for TLS decryption, which contains tls.crt and tls.key. A missing CA is created, except in
    /// gateway mode [default: keep the CA in memory]
    #[arg(long, env = "OPENSANDBOX_EGRESS_CA_DIR", value_name = "DIR", global = true)]
    pub ca_dir: Option<PathBuf>,
    /// The folder to write the trust files to, such as ca.crt, bundle.crt and truststore.jks. Clients need them to
    /// trust the CA
    #[arg(long, env = "OPENSANDBOX_EGRESS_TRUST_DIR", value_name = "DIR", global = true)]
    pub trust_dir: Option<PathBuf>,
    /// Serve OpenSandbox's credential vault API at /credential-vault, and write the CA certificate to /opt/opensandbox
    #[arg(long, env = "OPENSANDBOX_EGRESS_MITMPROXY_TRANSPARENT", value_parser = BoolishValueParser::new())]
    pub mitmproxy_transparent: bool,
    /// A PEM file of additional root certificates, against which the certificates of servers are verified
    #[arg(long, env = "OPENSANDBOX_EGRESS_MITMPROXY_UPSTREAM_EXTRA_CA", value_name = "FILE", global = true)]
    pub mitmproxy_upstream_extra_ca: Option<PathBuf>,
    /// The number of threads for the built-in proxy, in addition to the thread for DNS [default: the number of
    /// available CPUs in proxy and gateway mode, otherwise 1]
    #[arg(long, env = "OPENSANDBOX_EGRESS_THREADS", value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=256))]
    pub threads: Option<u16>,
    /// A file that contains the API token, which is read once at the start. It takes precedence over the variable
    /// OPENSANDBOX_EGRESS_TOKEN, which contains the token itself
    #[arg(long, env = "OPENSANDBOX_EGRESS_TOKEN_FILE", value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// The IP addresses of the upstream DNS resolvers, each with an optional port, separated by commas [default: the
    /// name servers in resolv.conf]
    #[arg(long, env = "OPENSANDBOX_EGRESS_DNS_UPSTREAM", value_name = "ADDRS", value_parser = |text: &str| list(text, resolver))]
    pub upstream: Option<List<SocketAddr>>,
    /// The time limit for one DNS lookup across all upstream resolvers, in seconds [default: 5, or the timeout in
    /// resolv.conf if that is longer]
    #[arg(long, env = "OPENSANDBOX_EGRESS_DNS_UPSTREAM_TIMEOUT", value_name = "SECONDS", value_parser = timeout)]
    pub upstream_timeout: Option<Duration>,
    /// The maximum number of name servers to use from resolv.conf, or 0 for all of them
    #[arg(long, env = "OPENSANDBOX_EGRESS_MAX_NS", value_name = "COUNT", default_value_t = 3)]
    pub max_ns: usize,
    /// The IP addresses of DNS resolvers that the workload may query directly on port 53, without filtering, separated
    /// by commas
    #[arg(long, env = "OPENSANDBOX_EGRESS_NAMESERVER_EXEMPT", value_name = "ADDRS", value_parser = |text: &str| list(text, address))]
    pub nameserver_exempt: Option<List<IpAddr>>,
    /// Block TCP and UDP port 443 to the addresses in --doh-blocklist, or to every address if there is no such list
    #[arg(long, env = "OPENSANDBOX_EGRESS_BLOCK_DOH_443", value_parser = BoolishValueParser::new())]
    pub block_doh_443: bool,
    /// The IP addresses and CIDRs of DNS-over-HTTPS servers for --block-doh-443, separated by commas
    #[arg(long, env = "OPENSANDBOX_EGRESS_DOH_BLOCKLIST", value_name = "CIDRS", value_parser = |text: &str| list(text, network))]
    pub doh_blocklist: Option<List<IpNet>>,
    /// The maximum number of rules in a policy that is written through the API, or 0 for no limit
    #[arg(long, env = "OPENSANDBOX_EGRESS_MAX_RULES", value_name = "COUNT", default_value_t = 4096)]
    pub max_rules: usize,
    /// The URL of a webhook that receives a POST request for each blocked domain name
    #[arg(long, env = "OPENSANDBOX_EGRESS_DENY_WEBHOOK", value_name = "URL", value_parser = Secret(url), hide_env_values = true)]
    pub deny_webhook: Option<Url>,
    /// The id of the sandbox. It is the audit log's `workload`, it is sent to the deny webhook as sandboxId, and
    /// sandbox0's network routes accept only this id
    #[arg(
        long,
        env = "OPENSANDBOX_EGRESS_SANDBOX_ID",
        value_name = "ID",
        default_value = "",
        hide_default_value = true
    )]
    pub sandbox_id: String,
    /// The level of the diagnostic log on standard error: error, warn, info or debug
    #[arg(long, env = "OPENSANDBOX_EGRESS_LOG_LEVEL", value_name = "LEVEL", default_value = "info", value_parser = level)]
    pub log_level: LevelFilter,
    /// The file that the audit log is appended to [default: standard output]
    #[arg(long, env = "OPENSANDBOX_EGRESS_AUDIT_LOG", value_name = "FILE")]
    pub audit_log: Option<PathBuf>,
    /// The minimum length of a lease, in seconds: how long the IP addresses in a DNS answer for an allowed domain stay
    /// reachable
    #[arg(long, env = "OPENSANDBOX_EGRESS_MIN_LEASE", value_name = "SECONDS", default_value = "3600", value_parser = |text: &str| seconds(text, 0.0, 2_592_000.0))]
    pub min_lease: Duration,
    /// Run even if this looks like the host's network namespace, as it does inside a Kata or Firecracker guest
    #[arg(long, env = "OPENSANDBOX_EGRESS_ALLOW_HOST_NETWORK", value_parser = BoolishValueParser::new())]
    pub allow_host_network: bool,
    /// If no API token is set, let the workload itself change the policy through the API
    #[arg(long, env = "OPENSANDBOX_EGRESS_ALLOW_LOCAL_WRITES", value_parser = BoolishValueParser::new())]
    pub allow_local_writes: bool,
}
