//! The settings, each a flag and an `OPENSANDBOX_EGRESS_*` variable.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use hyper::Uri;
use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

pub const VARIABLE_PREFIX: &str = "OPENSANDBOX_EGRESS_";
/// The token has no flag, which every process could read.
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
    #[value(skip)]
    Disabled,
}

impl Mode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Full => "dns+nft",
            Self::Dns => "dns",
            Self::Proxy => "proxy",
            Self::Disabled => "disabled",
        }
    }
}

/// A list by commas, as the variables hold them.
#[derive(Clone, Debug)]
pub struct List<T>(pub Vec<T>);

#[derive(clap::Args)]
pub struct Settings {
    /// The policy, in any format or compiled; watched for changes
    #[arg(long, env = "OPENSANDBOX_EGRESS_POLICY_FILE", value_name = "FILE")]
    pub policy_file: Option<PathBuf>,
    /// The policy as text, used when the file is absent [default: deny all]
    #[arg(long, env = "OPENSANDBOX_EGRESS_RULES", value_name = "POLICY", hide_env_values = true)]
    pub rules: Option<String>,
    /// The folder of deny.always, allow.always and log_skip.always
    #[arg(long, env = "OPENSANDBOX_EGRESS_RULES_DIR", value_name = "DIR", default_value = "/var/egress/rules")]
    pub rules_dir: PathBuf,
    /// What to enforce with
    #[arg(long, env = "OPENSANDBOX_EGRESS_MODE", value_enum, ignore_case = true, default_value = "dns+nft")]
    pub mode: Mode,
    /// Where the API listens
    #[arg(long, env = "OPENSANDBOX_EGRESS_HTTP_ADDR", value_name = "ADDR", default_value = ":18080", value_parser = listen_address, global = true)]
    pub http_addr: SocketAddr,
    /// Serve an HTTP proxy here, for HTTP_PROXY and HTTPS_PROXY [default in the mode proxy: :3128]
    #[arg(long, env = "OPENSANDBOX_EGRESS_PROXY_ADDR", value_name = "ADDR", value_parser = listen_address)]
    pub proxy_addr: Option<SocketAddr>,
    /// A file that holds the API's token; OPENSANDBOX_EGRESS_TOKEN may hold the token itself
    #[arg(long, env = "OPENSANDBOX_EGRESS_TOKEN_FILE", value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// Resolvers, with optional ports, by commas [default: those of resolv.conf]
    #[arg(long, env = "OPENSANDBOX_EGRESS_DNS_UPSTREAM", value_name = "ADDRS", value_parser = |text: &str| list(text, resolver))]
    pub upstream: Option<List<SocketAddr>>,
    /// How long a lookup may take, over all resolvers
    #[arg(long, env = "OPENSANDBOX_EGRESS_DNS_UPSTREAM_TIMEOUT", value_name = "SECONDS", default_value = "5", value_parser = |text: &str| seconds(text, 0.01, 120.0))]
    pub upstream_timeout: Duration,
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
    #[arg(long, env = "OPENSANDBOX_EGRESS_DENY_WEBHOOK", value_name = "URL", value_parser = url, hide_env_values = true)]
    pub deny_webhook: Option<Uri>,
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

fn list<T>(text: &str, item: fn(&str) -> Result<T, String>) -> Result<List<T>, String> {
    let items =
        text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(item).collect::<Result<Vec<T>, String>>()?;
    if items.is_empty() { Err("the list is empty".to_owned()) } else { Ok(List(items)) }
}

fn address(text: &str) -> Result<IpAddr, String> {
    let address: IpAddr =
        text.trim_matches(['[', ']']).parse().map_err(|_| format!("`{text}` is not an IP address"))?;
    Ok(address.to_canonical())
}

fn network(text: &str) -> Result<IpNet, String> {
    egress_policy::address::parse_network(text).map(|network| network.trunc()).map_err(|invalid| invalid.to_string())
}

fn resolver(text: &str) -> Result<SocketAddr, String> {
    let mut server = text.parse().or_else(|_| address(text).map(|address| SocketAddr::new(address, 53)))?;
    server.set_ip(server.ip().to_canonical());
    if server.port() == 0
        || server.ip().is_unspecified()
        || (server.ip().is_loopback() && server.port() == crate::DNS_PORT)
    {
        return Err(format!("`{text}` cannot be a resolver; give another host's address, with a port if it is not 53"));
    }
    Ok(server)
}

/// `:port` is every address of both families.
fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let address = match text.trim().rsplit_once(':') {
        Some(("", port)) => port.parse().ok().map(|port| SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), port)),
        Some(("localhost", port)) => format!("127.0.0.1:{port}").parse().ok(),
        _ => text.trim().parse().ok(),
    };
    address.ok_or_else(|| "write `:18080`, `127.0.0.1:18080` or `[::1]:18080`".to_owned())
}

fn seconds(text: &str, least: f64, most: f64) -> Result<Duration, String> {
    let number = text.trim().trim_end_matches('s').parse().ok().filter(|number| (least..=most).contains(number));
    number.map(Duration::from_secs_f64).ok_or_else(|| format!("write a number of seconds from {least} to {most}"))
}

fn url(text: &str) -> Result<Uri, String> {
    let usable = |url: &Uri| {
        matches!(url.scheme_str(), Some("http" | "https"))
            && url.authority().is_some_and(|host| !host.as_str().contains('@'))
    };
    text.trim()
        .parse()
        .ok()
        .filter(usable)
        .ok_or_else(|| "write an http:// or https:// URL with no user name".to_owned())
}

fn level(text: &str) -> Result<LevelFilter, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "warning" => Ok(LevelFilter::WARN),
        "fatal" => Ok(LevelFilter::ERROR),
        other => other.parse().map_err(|_| "write error, warn, info or debug".to_owned()),
    }
}
