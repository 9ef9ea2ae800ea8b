//! Finds and reads the policy, and loads all inputs at start-up.

use std::path::Path;
use std::sync::Arc;

use egress_policy::document::{self, Node};
use egress_policy::read::IncludeReader;
use egress_policy::{Action, Code, CompiledPolicy, Diagnostic, Diagnostics, Policy, Source, read, write};

use super::claim_file::{self, LoadedClaim};
use super::inputs::PolicyInputs;
use super::loaded_policy::{LoadedPolicy, hash, with_diagnostics};
use super::profile::SidecarProfile;
use super::saved_edit;
use super::sources::{AlwaysLists, FileStamps, PolicySources, is_absent};
use crate::errors::{Fatal, UpdateError};
use crate::system;

const POLICY_VARIABLE: &str = "OPENSANDBOX_NETWORK_POLICY";
const DEFAULT_FILE: &str = "/etc/opensandbox/network-policy.json";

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
        let (stamps, mut includes) = (FileStamps::take(sources, []), IncludeReader::default());
        let read_claim = |path| LoadedClaim::new(claim_file::read(path), sources.profile.sets());
        let policy = first_policy(sources, &mut includes).and_then(|policy| with_saved_edit(policy, sources));
        let inputs = policy.and_then(|mut policy| {
            amend(&mut policy.current);
            let (files, lists) = (Arc::new(sources.secrets(&policy)), AlwaysLists::read(sources)?);
            let inputs = Self {
                policy,
                claim: sources.claim_file.as_deref().map(read_claim),
                lists,
                denied: Vec::new(),
                granted: Vec::new(),
                upstream_proxy: sources.upstream_proxy.into_iter().collect(),
                files,
                api_secrets: Arc::default(),
                awaits_gate: false,
                node_addresses: Vec::new(),
                time: system::now(),
            };
            inputs.check_credentials(&inputs.api_secrets)?;
            inputs.check_guardrails(sources).map(|()| inputs)
        });
        Ok((
            inputs.map_err(|error| {
                Fatal::BadInput(format!("the policy cannot be used, and no rule was changed:\n{error}"))
            })?,
            stamps.with_included(&includes),
        ))
    }
}

fn first_policy(sources: &PolicySources, includes: &mut IncludeReader) -> Result<LoadedPolicy, UpdateError> {
    if let Some(compiled) = &sources.generated {
        return Ok(loaded(&compiled.policy.location.source, compiled.clone(), Some(compiled.clone())));
    }
    match &sources.policy_file {
        Some(path) if !is_absent(path) => return from_file(path, &sources.profile, includes),
        Some(path) => tracing::warn!("{} does not exist; it will be read if it appears", path.display()),
        None => {}
    }
    let variable = std::env::var_os(POLICY_VARIABLE).filter(|text| !text.as_encoded_bytes().trim_ascii().is_empty());
    let source = match (&sources.rules, variable) {
        (Some(text), _) => Source::new("RULES", text),
        (None, Some(text)) => Source::read(POLICY_VARIABLE, text.as_encoded_bytes())?,
        // A sandbox's server writes this file from a request, so it is treated as text, which cannot include files.
        (None, None) if !is_absent(Path::new(DEFAULT_FILE)) => {
            Source::read(DEFAULT_FILE, Source::open(Path::new(DEFAULT_FILE))?.text().as_bytes())?
        }
        (None, None) => Source::new("the default, deny all", ""),
    };
    from_source(&source, &sources.profile, includes)
}

/// Restores the write to the API that an earlier process saved for this policy, if there is one.
fn with_saved_edit(loaded: LoadedPolicy, sources: &PolicySources) -> Result<LoadedPolicy, UpdateError> {
    let Some(folder) = &sources.state_dir else { return Ok(loaded) };
    let Some(text) = saved_edit::read(folder, &loaded.content_hash)? else { return Ok(loaded) };
    let saved = from_source(&Source::new("the saved write", &text), &sources.profile, &mut IncludeReader::default())?;
    loaded.edited(saved.current, sources.has_upstream_proxy)
}

pub(super) fn from_file(
    path: &Path,
    profile: &SidecarProfile,
    includes: &mut IncludeReader,
) -> Result<LoadedPolicy, UpdateError> {
    from_source(&Source::open(path)?, profile, includes)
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

fn loaded(source: &Source, current: CompiledPolicy, compiled: Option<CompiledPolicy>) -> LoadedPolicy {
    let (origin, revision) = (source.name().to_owned(), hash(source.text()));
    let content_hash = match current.policy.include.is_empty() {
        true => revision.clone(),
        false => hash(&write::policy(&current.policy).to_string()),
    };
    LoadedPolicy { current, compiled, origin, revision, content_hash, is_edited: false, warnings: Vec::new() }
}

fn from_source(
    source: &Arc<Source>,
    profile: &SidecarProfile,
    includes: &mut IncludeReader,
) -> Result<LoadedPolicy, UpdateError> {
    with_diagnostics(|diagnostics: &mut Diagnostics| {
        diagnostics.forbid(&profile.guardrails.forbid);
        let empty = Policy::empty(source.locate(0..0));
        // The API stores policies as JSON, even in a file whose name suggests a plain list.
        let policy = if read::is_text(source) && !source.text().starts_with('{') {
            let mut policy = empty.clone();
            policy.rules = read::text_rules(source, Action::Allow, diagnostics);
            if let Some(doubt) = policy.rules.first().and_then(|first| read::hosts::doubt(&first.location)) {
                diagnostics.push(doubt);
            }
            Some(policy).filter(|policy| !policy.rules.is_empty())
        } else {
            match diagnostics.take(document(source))? {
                Some(document) if read::is_compiled(&document) => {
                    return read::compiled(&document, diagnostics)
                        .map(|current| loaded(source, current.clone(), Some(current)));
                }
                Some(document) => Some(read::policy_with_includes(&document, includes, diagnostics)?),
                None => None,
            }
        };
        // A file is empty while an editor rewrites it. That must not allow the services that its rules had denied.
        let compiled = match policy {
            Some(policy) => profile.compile(policy),
            None => profile.without_added_allows().compile(empty),
        };
        Some(loaded(source, diagnostics.take(compiled)?, None))
    })
}
