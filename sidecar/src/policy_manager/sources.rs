//! Says where the policy, the `.always` lists and the secrets are read from, and reads the lists and the secrets.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use egress_policy::{
    Action, AddressSet, Code, CompiledPolicy, Credential, Diagnostic, DomainPattern, PortSet, Rule, Source, Target,
    read,
};

use super::folder::SourceFolder;
use super::loaded_policy::{LoadedPolicy, with_diagnostics};
use super::profile::SidecarProfile;
use crate::errors::{Fatal, UpdateError};
use crate::secret::Secrets;
use crate::secret_sources;
use crate::settings::{Mode, Settings, Url};

/// The settings that say where the policy, the `.always` lists and the secrets are read from.
pub struct PolicySources {
    pub(super) policy_file: Option<PathBuf>,
    pub(super) rules: Option<String>,
    pub(super) claim_file: Option<PathBuf>,
    pub(super) state_dir: Option<PathBuf>,
    pub profile: SidecarProfile,
    pub(super) has_profile: bool,
    rules_dir: SourceFolder,
    pub(super) credentials_dir: Option<SourceFolder>,
    /// The secrets of a run that are read only once. They take precedence over the files.
    fixed_secrets: Secrets,
    pub(super) is_run: bool,
    pub(super) is_gateway: bool,
    pub(super) watches_pods: bool,
    pub(super) has_gateway_address: bool,
    pub(super) upstream_proxy: Option<SocketAddr>,
    pub(super) has_upstream_proxy: bool,
    pub(super) doh_denies: Vec<Rule>,
    /// The rules of `run --deny`, which come before `allow.always` and the policy.
    pub denied: Vec<Rule>,
    /// The policy that `run` found among Kubernetes manifests. It is used instead of reading `policy_file`.
    pub generated: Option<CompiledPolicy>,
    /// Whether `log_skip.always` applies. It does not under `run --fail-on-block`, which must see every block.
    pub mutes: bool,
}

impl PolicySources {
    pub fn of(settings: &Settings) -> Result<Self, Fatal> {
        let networks = match (&settings.doh_blocklist, settings.block_doh_443) {
            (Some(list), true) => AddressSet::from_networks(&list.0).networks().into_iter().map(Some).collect(),
            (None, true) => vec![None],
            (Some(_), false) => {
                tracing::warn!("DOH_BLOCKLIST has no effect unless BLOCK_DOH_443 is set too");
                Vec::new()
            }
            (None, false) => Vec::new(),
        };
        if settings.claim_file.is_some() && settings.mode == Mode::Gateway {
            return Err(Fatal::BadInput("--claim-file is for one workload, and a gateway serves many".to_owned()));
        }
        if settings.watch_pods && settings.mode != Mode::Gateway {
            return Err(Fatal::BadInput("--watch-pods needs --mode gateway".to_owned()));
        }
        let location = Source::new("BLOCK_DOH_443", "").locate(0..0);
        let deny = |network| {
            let target = Target::Addresses { network, except: Vec::new() };
            Rule::new(Action::Deny, target, PortSet::tcp_and_udp(443), location.clone())
        };
        Ok(Self {
            profile: SidecarProfile::of(settings)?,
            policy_file: settings.policy_file.clone(),
            rules: settings.rules.clone(),
            claim_file: settings.claim_file.clone(),
            state_dir: settings.state_dir.clone(),
            has_upstream_proxy: settings.upstream_proxy.is_some(),
            has_profile: settings.profile.is_some(),
            rules_dir: SourceFolder::at(&settings.rules_dir),
            credentials_dir: settings.credentials_dir.as_deref().map(SourceFolder::at),
            fixed_secrets: Secrets::new(),
            is_run: false,
            is_gateway: settings.mode == Mode::Gateway,
            watches_pods: settings.watch_pods,
            has_gateway_address: settings.gateway_address.is_some(),
            upstream_proxy: settings.upstream_proxy.as_ref().and_then(Url::address),
            doh_denies: networks.into_iter().map(deny).collect(),
            denied: Vec::new(),
            generated: None,
            mutes: true,
        })
    }

    /// Returns the sources of a run that has loaded its policy. It reads nothing again but these two folders.
    pub fn for_run(self, lists: Option<SourceFolder>, secrets: Option<SourceFolder>, fixed_secrets: Secrets) -> Self {
        let rules_dir = lists.unwrap_or(self.rules_dir);
        Self { policy_file: None, rules_dir, credentials_dir: secrets, fixed_secrets, is_run: true, ..self }
    }

    /// Reads the current values of the policy's credentials from their files.
    pub(super) fn secrets(&self, policy: &LoadedPolicy) -> Secrets {
        let read = |folder: &SourceFolder| {
            let mut credentials = policy.current.policy.credentials.clone();
            credentials.retain(|credential| secret_files(credential).all(|file| folder.check_contains(&file).is_ok()));
            secret_sources::read_secrets(&folder.location(), &credentials)
        };
        let mut secrets = self.credentials_dir.as_ref().map(read).unwrap_or_default();
        for (source, values) in &self.fixed_secrets {
            secrets.entry(source.clone()).or_default().0.extend(values.0.clone());
        }
        secrets
    }
}

/// Returns the files that contain a credential's values, relative to the folder of the secrets.
pub fn secret_files(credential: &Credential) -> impl Iterator<Item = PathBuf> {
    credential.keys().into_iter().map(|key| Path::new(&credential.source).join(key))
}

pub const LIST_FILES: [&str; 3] = ["deny.always", "allow.always", "log_skip.always"];

#[derive(Clone, Default)]
pub struct AlwaysLists {
    pub denied: Vec<Rule>,
    pub allowed: Vec<Rule>,
    pub muted: Vec<DomainPattern>,
}

/// Returns whether the file does not exist. Any other error counts as present, so that reading the file reports it.
pub(super) fn is_absent(path: &Path) -> bool {
    path.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

impl AlwaysLists {
    pub(super) fn paths(sources: &PolicySources) -> [PathBuf; 3] {
        LIST_FILES.map(|name| sources.rules_dir.location().join(name))
    }

    pub(super) fn read(sources: &PolicySources) -> Result<Self, UpdateError> {
        with_diagnostics(|diagnostics| {
            let mut rules = |name: &str, action| {
                let Some(source) = diagnostics.take(sources.rules_dir.read(Path::new(name))).flatten() else {
                    return Vec::new();
                };
                let rules = read::text_rules(&source, action, diagnostics);
                diagnostics.take(sources.profile.sets().expand(rules)).unwrap_or_default()
            };
            let [denied, allowed, muted] = LIST_FILES;
            let (denied, allowed, muted) =
                (rules(denied, Action::Deny), rules(allowed, Action::Allow), rules(muted, Action::Allow));
            for rule in muted.iter().filter(|rule| rule.pattern().is_none()) {
                diagnostics.push(
                    Diagnostic::warning(Code::DeadRule, "only domain names can be left out of the audit log")
                        .at(&rule.location, "")
                        .help("remove the line"),
                );
            }
            Some(Self {
                denied,
                allowed,
                muted: muted.iter().filter(|_| sources.mutes).filter_map(Rule::pattern).cloned().collect(),
            })
        })
    }
}

type Stamp = Option<(u64, u64, u64, i64, i64)>;

fn stamp(path: &Path) -> Stamp {
    stamp_of(path.metadata().ok().as_ref())
}

fn stamp_of(file: Option<&Metadata>) -> Stamp {
    file.map(|file| (file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

/// Identifies the current version of the policy file, of the files that it includes and of each list, so that a change
/// to one can be noticed.
#[derive(PartialEq, Eq)]
pub struct FileStamps {
    pub(super) policy: Stamp,
    pub(super) included: BTreeMap<PathBuf, Stamp>,
    pub(super) lists: [Stamp; 3],
}

impl FileStamps {
    pub(super) fn take<'a>(sources: &PolicySources, included: impl IntoIterator<Item = &'a PathBuf>) -> Self {
        Self {
            included: included.into_iter().map(|path| (path.clone(), stamp(path))).collect(),
            policy: sources.policy_file.as_deref().and_then(stamp),
            lists: AlwaysLists::paths(sources).map(|path| stamp(&path)),
        }
    }

    /// Returns the stamps for a run, which reloads only its lists.
    pub fn of_lists(folder: &SourceFolder) -> Self {
        let lists = LIST_FILES.map(|name| stamp(&folder.location().join(name)));
        Self { policy: None, included: BTreeMap::new(), lists }
    }

    /// Records which files the policy has just included, and which versions of them.
    pub(super) fn with_included(self, includes: &read::IncludeReader) -> Self {
        let included = includes.files().iter().map(|(path, file)| (path.clone(), stamp_of(file.as_ref())));
        Self { included: included.collect(), ..self }
    }
}
