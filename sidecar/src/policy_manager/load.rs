//! Finds and reads the policy and the `.always` lists.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use egress_policy::document::{self, Node};
use egress_policy::{
    Action, AddressSet, Code, CompiledPolicy, Diagnostic, Diagnostics, DomainPattern, Policy, PortSet, Rule, Sets,
    Source, Target, read,
};
use egress_tiers::Profile;

use super::inputs::{LoadedPolicy, PolicyInputs, hash, with_diagnostics};
use super::reload::FileStamps;
use crate::errors::{Fatal, UpdateError};
use crate::secret::Secrets;
use crate::secret_sources;
use crate::settings::{Mode, Settings, Url};

const POLICY_VARIABLE: &str = "OPENSANDBOX_NETWORK_POLICY";
const DEFAULT_FILE: &str = "/etc/opensandbox/network-policy.json";

/// The settings that say where the policy, the `.always` lists and the secrets are read from.
pub struct PolicySources {
    pub(super) policy_file: Option<PathBuf>,
    rules: Option<String>,
    rules_dir: PathBuf,
    pub(super) credentials_dir: Option<PathBuf>,
    pub(super) is_gateway: bool,
    pub(super) has_gateway_address: bool,
    upstream_proxy: Option<SocketAddr>,
    pub(super) doh_denies: Vec<Rule>,
}

impl PolicySources {
    pub fn of(settings: &Settings) -> Self {
        let networks = match (&settings.doh_blocklist, settings.block_doh_443) {
            (Some(list), true) => AddressSet::from_networks(&list.0).networks().into_iter().map(Some).collect(),
            (None, true) => vec![None],
            (Some(_), false) => {
                tracing::warn!("DOH_BLOCKLIST has no effect unless BLOCK_DOH_443 is set too");
                Vec::new()
            }
            (None, false) => Vec::new(),
        };
        let location = Source::new("BLOCK_DOH_443", "").locate(0..0);
        let deny = |network| {
            let target = Target::Addresses { network, except: Vec::new() };
            Rule::new(Action::Deny, target, PortSet::tcp_and_udp(443), location.clone())
        };
        Self {
            policy_file: settings.policy_file.clone(),
            rules: settings.rules.clone(),
            rules_dir: settings.rules_dir.clone(),
            credentials_dir: settings.credentials_dir.clone(),
            is_gateway: settings.mode == Mode::Gateway,
            has_gateway_address: settings.gateway_address.is_some(),
            upstream_proxy: settings.upstream_proxy.as_ref().and_then(Url::address),
            doh_denies: networks.into_iter().map(deny).collect(),
        }
    }

    /// Reads the current values of the policy's credentials from their files.
    pub(super) fn secrets(&self, policy: &LoadedPolicy) -> Secrets {
        let read = |folder| secret_sources::read_secrets(folder, &policy.current.policy.credentials);
        self.credentials_dir.as_deref().map(read).unwrap_or_default()
    }
}

#[derive(Clone, Default)]
pub struct AlwaysLists {
    pub denied: Vec<Rule>,
    pub allowed: Vec<Rule>,
    pub muted: Vec<DomainPattern>,
}

/// Returns whether the file does not exist. Any other error counts as present, so that reading the file reports it.
fn is_absent(path: &Path) -> bool {
    path.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

impl AlwaysLists {
    pub(super) fn paths(sources: &PolicySources) -> [PathBuf; 3] {
        ["deny.always", "allow.always", "log_skip.always"].map(|name| sources.rules_dir.join(name))
    }

    pub(super) fn read(sources: &PolicySources) -> Result<Self, UpdateError> {
        with_diagnostics(|diagnostics| {
            let mut rules = |path: &Path, action| match is_absent(path) {
                true => Vec::new(),
                false => diagnostics
                    .take(Source::open(path))
                    .and_then(|source| {
                        let rules = read::text_rules(&source, action, diagnostics);
                        diagnostics.take(Sets::built_in().expand(rules))
                    })
                    .unwrap_or_default(),
            };
            let [denied, allowed, muted] = Self::paths(sources);
            let (denied, allowed, muted) =
                (rules(&denied, Action::Deny), rules(&allowed, Action::Allow), rules(&muted, Action::Allow));
            for rule in muted.iter().filter(|rule| rule.pattern().is_none()) {
                diagnostics.push(
                    Diagnostic::warning(Code::DeadRule, "only domain names can be left out of the audit log")
                        .at(&rule.location, "")
                        .help("remove the line"),
                );
            }
            Some(Self { denied, allowed, muted: muted.iter().filter_map(Rule::pattern).cloned().collect() })
        })
    }
}

impl PolicyInputs {
    /// Loads all inputs. It also returns the stamps that the files had just before they were read.
    pub fn load(sources: &PolicySources) -> Result<(Self, FileStamps), Fatal> {
        Self::load_amended(sources, |_| {})
    }

    /// Does the same as [`Self::load`], and applies `amend` to the policy before it is checked.
    pub fn load_amended(
        sources: &PolicySources,
        amend: impl FnOnce(&mut CompiledPolicy),
    ) -> Result<(Self, FileStamps), Fatal> {
        let stamps = FileStamps::take(sources);
        let inputs = first_policy(sources).and_then(|mut policy| {
            amend(&mut policy.current);
            let (files, lists) = (Arc::new(sources.secrets(&policy)), AlwaysLists::read(sources)?);
            let inputs = Self {
                policy,
                lists,
                upstream_proxy: sources.upstream_proxy.into_iter().collect(),
                files,
                api_secrets: Arc::default(),
                awaits_gate: false,
                node_addresses: Vec::new(),
            };
            inputs.check_credentials(&inputs.api_secrets).map(|()| inputs)
        });
        Ok((
            inputs.map_err(|error| {
                Fatal::BadInput(format!("the policy cannot be used, and no rule was changed:\n{error}"))
            })?,
            stamps,
        ))
    }
}

fn first_policy(sources: &PolicySources) -> Result<LoadedPolicy, UpdateError> {
    match &sources.policy_file {
        Some(path) if !is_absent(path) => return from_file(path),
        Some(path) => tracing::warn!("{} does not exist; it will be read if it appears", path.display()),
        None => {}
    }
    let variable = std::env::var_os(POLICY_VARIABLE).filter(|text| !text.as_encoded_bytes().trim_ascii().is_empty());
    match (&sources.rules, variable) {
        (Some(text), _) => from_source(&Source::new("RULES", text)),
        (None, Some(text)) => from_source(&Source::read(POLICY_VARIABLE, text.as_encoded_bytes())?),
        (None, None) if !is_absent(Path::new(DEFAULT_FILE)) => from_file(Path::new(DEFAULT_FILE)),
        (None, None) => from_source(&Source::new("the default, deny all", "")),
    }
}

pub(super) fn from_file(path: &Path) -> Result<LoadedPolicy, UpdateError> {
    from_source(&Source::open(path)?)
}

/// Returns the source's only YAML or JSON document. `None` means that it is empty or null, which denies everything.
pub(super) fn document(source: &Arc<Source>) -> Result<Option<Node>, Diagnostic> {
    let mut documents = document::parse(source)?.into_iter();
    match (documents.next(), documents.next()) {
        (_, Some(second)) => {
            Err(Diagnostic::error(Code::Unsupported, "a sidecar enforces only one policy, and this is a second one")
                .at(&second.location, "")
                .help("put each policy in its own file"))
        }
        (first, None) => Ok(first.filter(|document| !document.is_null())),
    }
}

fn from_source(source: &Arc<Source>) -> Result<LoadedPolicy, UpdateError> {
    let loaded = |current, compiled| {
        let (origin, revision) = (source.name().to_owned(), hash(source.text()));
        LoadedPolicy { current, compiled, origin, revision, is_edited: false }
    };
    with_diagnostics(|diagnostics: &mut Diagnostics| {
        let empty = Policy::empty(source.locate(0..0));
        // The API stores policies as JSON, even in a file whose name suggests a plain list.
        let policy = if read::is_text(source) && !source.text().starts_with('{') {
            let mut policy = empty;
            policy.rules = read::text_rules(source, Action::Allow, diagnostics);
            if let Some(doubt) = policy.rules.first().and_then(|first| read::hosts::doubt(&first.location)) {
                diagnostics.push(doubt);
            }
            policy
        } else {
            match diagnostics.take(document(source))? {
                Some(document) if read::is_compiled(&document) => {
                    return read::compiled(&document, diagnostics)
                        .map(|current| loaded(current.clone(), Some(current)));
                }
                Some(document) => read::policy(&document, diagnostics)?,
                None => empty,
            }
        };
        let profile = Profile::preset("docker", diagnostics)?;
        Some(loaded(diagnostics.take(profile.compile(policy))?, None))
    })
}
