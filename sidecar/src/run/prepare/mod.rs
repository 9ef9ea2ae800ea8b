//! The first phase of `run`: reads, checks and opens everything on the host, so that bad input fails before anything
//! has started.

mod credentials;
mod environment;
mod generated_policy;
mod hidden_sockets;
mod hosts_file;
mod policy;
mod protected_paths;
mod proxy_variables;
mod published_ports;
mod secret_arguments;
mod trust;
mod watched_folders;

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use egress_policy::Sets;
use tempfile::TempDir;

use super::options::Options;
use crate::decision::PolicySnapshot;
use crate::dialer::UpstreamProxy;
use crate::errors::Fatal;
use crate::interception::TlsInterceptor;
use crate::policy_manager::{FileStamps, PolicyInputs, PolicySources};
use crate::resolver::UpstreamConfig;
use crate::settings::{Settings, Url};
use crate::system::ResolvConf;
use crate::{audit, startup};
use policy::Loaded;

pub use environment::Environment;
pub use hosts_file::HOSTS_FILE;
pub use protected_paths::ProtectedPaths;
pub use proxy_variables::Proxies;

pub struct Prepared {
    pub for_services: ForServices,
    pub for_command: ForCommand,
    pub proxies: Proxies,
    /// The domain sets that `--allow` accepts, which the summary may suggest.
    pub sets: Sets,
    /// The folder of the trust files. It is deleted when this is dropped, so it must outlive the command.
    pub trust_folder: Option<TempDir>,
}

/// What the DNS server and the proxy need in order to serve the command.
pub struct ForServices {
    pub snapshot: PolicySnapshot,
    /// What the snapshot was built from. It is built again when a rule expires, and for each change.
    pub sources: PolicySources,
    pub inputs: PolicyInputs,
    /// The versions of the `.always` lists that were read, if the lists are reloaded.
    pub list_stamps: Option<FileStamps>,
    pub interceptor: Arc<TlsInterceptor>,
    pub search: Vec<String>,
    pub servers: UpstreamConfig,
    pub upstream_proxy: Option<Arc<UpstreamProxy>>,
    pub audit_log: File,
    pub published: Vec<(u16, TcpListener)>,
}

/// What the child process needs in order to become the command.
pub struct ForCommand {
    pub environment: Environment,
    /// The sockets and secrets that are hidden if they exist.
    pub hidden: Vec<PathBuf>,
    pub protected: ProtectedPaths,
    /// The contents that the command sees in `/etc/hosts`, if they differ from the host's.
    pub hosts_file: Option<Vec<u8>>,
}

pub fn prepare(settings: &mut Settings, options: &Options) -> Result<Prepared, Fatal> {
    let mut hidden = hidden_sockets::bypass_sockets();
    if let Some(folder) = &settings.credentials_dir {
        hidden.extend(credentials::on_disk(folder));
    }
    // A run keeps its own CA in memory. A sidecar's CA key and API token are not used, and are hidden from the command.
    hidden.extend(settings.ca_dir.take());
    hidden.extend(settings.token_file.take());

    let upstream_proxy = startup::upstream_proxy::from_settings(settings)?;
    let proxy_addresses = settings.upstream_proxy.as_ref().map(resolve_proxy).transpose()?.unwrap_or_default();
    let (lists, list_stamps) = watched_folders::lists(&settings.rules_dir, options).unzip();
    let Loaded { snapshot, sources, inputs, sets, mut environment } =
        policy::load(settings, options, &proxy_addresses)?;
    let proxies = Proxies::take(settings.upstream_proxy.as_ref(), &proxy_addresses, &mut environment);
    if let Some(upstream_proxy) = &upstream_proxy {
        upstream_proxy.set_addresses(proxy_addresses);
    }
    let mut interceptor = TlsInterceptor::of(settings)?;
    let trust_folder =
        if snapshot.evaluator.decrypts() { Some(trust::create_ca(&mut interceptor, &mut environment)?) } else { None };

    // The log is created first, so that it can be one of the protected paths.
    let audit_log = open_audit_log(settings.audit_log.as_deref())?;
    let mut protected = ProtectedPaths::of_flags(options, trust_folder.as_ref().map(TempDir::path))?;
    if lists.is_some() {
        protected.make_read_only(&settings.rules_dir)?;
    }
    let (secrets, fixed_secrets) = watched_folders::secrets(settings, options, &inputs, &mut protected)?;

    let (resolv_conf, hosts_file) = (ResolvConf::read(), hosts_file::hosts_file(&snapshot.evaluator));
    let for_services = ForServices {
        snapshot,
        sources: sources.for_run(lists, secrets, fixed_secrets),
        inputs,
        list_stamps,
        interceptor: Arc::new(interceptor),
        servers: startup::resolvers::upstream_config(resolvers(settings, &resolv_conf), settings, &resolv_conf),
        search: resolv_conf.search,
        upstream_proxy,
        published: published_ports::bind(&options.publish)?,
        audit_log,
    };
    Ok(Prepared {
        for_services,
        for_command: ForCommand { environment, hidden, protected, hosts_file },
        proxies,
        sets,
        trust_folder,
    })
}

fn resolve_proxy(proxy: &Url) -> Result<Vec<SocketAddr>, Fatal> {
    if let Some(address) = proxy.address() {
        return Ok(vec![address]);
    }
    let addresses = (proxy.host.as_str(), proxy.port).to_socket_addrs();
    Ok(addresses
        .map_err(|error| Fatal::BadInput(format!("the upstream proxy's name does not resolve: {error}")))?
        .collect())
}

/// Returns the upstream resolvers. One on the host's loopback is safe here, because the command has a separate
/// loopback.
fn resolvers(settings: &Settings, resolv_conf: &ResolvConf) -> Vec<SocketAddr> {
    match (&settings.upstream, settings.max_ns) {
        (Some(list), _) => list.0.clone(),
        // The C library has the same default.
        (None, _) if resolv_conf.servers.is_empty() => vec![(Ipv4Addr::LOCALHOST, 53).into()],
        (None, 0) => resolv_conf.servers.clone(),
        (None, most) => resolv_conf.servers.iter().copied().take(most).collect(),
    }
}

fn open_audit_log(path: Option<&Path>) -> Result<File, Fatal> {
    if path.is_some_and(|path| ["-", "stdout"].map(Path::new).contains(&path)) {
        return Err(Fatal::BadInput(
            "standard output belongs to the command; give --audit-log a file, or /dev/stderr".to_owned(),
        ));
    }
    audit::open_output(Some(path.unwrap_or(Path::new("/dev/null"))))
}
