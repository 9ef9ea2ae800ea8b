//! Loads the policy of a run: the rules of `--deny`, of the policy file and of `--allow`, together with its secrets.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use egress_policy::{
    Action, Claims, Code, Diagnostics, Invalid, Protocol, Rule, Sets, Source, Target, printable, read,
};

use super::environment::{self, Environment};
use super::{credentials, generated_policy, secret_arguments};
use crate::decision::PolicySnapshot;
use crate::errors::Fatal;
use crate::policy_manager::{self, PolicyInputs, PolicySources};
use crate::run::options::Options;
use crate::settings::{DEFAULT_RULES_DIR, Settings};

const MAX_WARNINGS: usize = 20;

pub struct Loaded {
    pub snapshot: PolicySnapshot,
    pub sources: PolicySources,
    pub inputs: PolicyInputs,
    pub sets: Sets,
    /// The command's environment. It is built here, because it depends on the secrets.
    pub environment: Environment,
}

/// Loads the policy. `upstream_proxy` contains the addresses of the upstream proxy, which the command must not reach
/// directly.
pub fn load(settings: &mut Settings, options: &Options, upstream_proxy: &[SocketAddr]) -> Result<Loaded, Fatal> {
    // A sidecar waits for a missing file, and falls back to its sandbox's default policy. For a run, a missing file is
    // an error.
    let lists = Some(&settings.rules_dir).filter(|folder| *folder != Path::new(DEFAULT_RULES_DIR));
    for path in settings.policy_file.iter().chain(lists) {
        if let Err(error) = path.metadata() {
            return Err(Fatal::BadInput(format!("cannot read {}: {error}", printable(&path.to_string_lossy()))));
        }
    }
    // A sidecar would silently ignore `--rules` when the file exists. For a run, giving both is an error.
    if settings.policy_file.is_some() && settings.rules.as_ref().is_some_and(|text| !text.trim().is_empty()) {
        return Err(Fatal::BadInput(
            "both --policy-file and --rules are set, as flags or variables; a run has one policy, so set only one of them"
                .to_owned(),
        ));
    }
    settings.rules.get_or_insert_default();

    let mut sources = PolicySources::of(settings)?;
    sources.profile.keeps_tier_denies = true;
    sources.generated = settings.policy_file.as_deref().map(generated_policy::read).transpose()?.flatten();
    sources.denied = flag_rules(Action::Deny, &options.deny, sources.profile.sets())?;
    sources.mutes = !options.fail_on_block;
    let allowed = flag_rules(Action::Allow, &options.allow, sources.profile.sets())?;
    let (mut inputs, _) = PolicyInputs::load_amended(&sources, |compiled| {
        compiled.policy.rules.extend(allowed);
        if options.audit {
            compiled.policy.audit = Some(Source::new("--audit", "").locate(0..0));
        }
        // There is no CNI, so nothing may be delegated to one.
        (compiled.facts.dns, compiled.facts.protect_private) = (None, true);
    })?;
    inputs.upstream_proxy.extend(upstream_proxy);
    // A run is like a pod without a claim.
    if inputs.policy.current.policy.claims.take().is_some_and(|claims| claims.value == Claims::Required) {
        let message = "the policy has `claims: required`, and a run has no claim; use a policy without that key";
        return Err(Fatal::BadInput(message.to_owned()));
    }

    let policy_credentials = &inputs.policy.current.policy.credentials;
    let secret_variables =
        credentials::take(&options.credential, policy_credentials, Arc::make_mut(&mut inputs.files))?;
    secret_arguments::refuse_secrets(settings, options, &inputs.files)?;
    let placeholders = secret_variables.iter().chain(policy_credentials.iter().flat_map(|credential| &credential.env));
    let environment = environment::for_command(placeholders, &inputs.files);

    let snapshot = inputs.snapshot(&sources).map_err(|error| Fatal::BadInput(error.to_string()))?;
    warn(&snapshot);
    Ok(Loaded { snapshot, sets: sources.profile.sets().clone(), sources, inputs, environment })
}

fn flag_rules(action: Action, entries: &[String], sets: &Sets) -> Result<Vec<Rule>, Fatal> {
    let mut rules = Vec::new();
    for entry in entries {
        let explain =
            |invalid: Invalid| format!("--{} `{entry}`: {}; {}", action.as_str(), invalid.message, invalid.help);
        rules.extend(
            read::flag_rules(action, entry, sets).map_err(|invalid| Fatal::BadInput(printable(&explain(invalid))))?,
        );
    }
    Ok(rules)
}

/// Warns about rules that allow less than they appear to. Rules that are merely redundant are left for `egress-compile
/// check` to report.
fn warn(snapshot: &PolicySnapshot) {
    let mut diagnostics = Diagnostics::default();
    egress_policy::lint(&snapshot.evaluator, &mut diagnostics);
    diagnostics.retain_warnings(|warning| ![Code::DuplicateRule, Code::DeadRule].contains(&warning.code));
    diagnostics.iter().take(MAX_WARNINGS).for_each(|warning| tracing::warn!("{warning}"));
    policy_manager::log_expired_rules(snapshot);
    snapshot
        .missing_credentials()
        .for_each(|why| tracing::warn!("{why}; give it with --credential or --credentials-dir"));

    let lists_more_than_tcp = |rule: &&Rule| {
        let mut ranges = rule.ports.port_ranges();
        rule.action == Action::Allow && !rule.ports.is_all() && ranges.any(|range| range.protocol != Protocol::Tcp)
    };
    for rule in snapshot.evaluator.rules().map(|(_, rule)| rule).filter(lists_more_than_tcp).take(MAX_WARNINGS) {
        tracing::warn!("`{rule}` works only in part: `run` supports only TCP and DNS, and rejects UDP and SCTP");
    }
    for rule in snapshot.evaluator.rules().map(|(_, rule)| rule).filter(|rule| allows_loopback(rule)).take(MAX_WARNINGS)
    {
        tracing::warn!(
            "`{rule}` allows nothing, because the command has its own loopback; use --host-port to reach the host's"
        );
    }
}

fn allows_loopback(rule: &Rule) -> bool {
    let is_loopback = match &rule.target {
        Target::Name { pattern, .. } => pattern.to_string() == "localhost",
        Target::Addresses { network, .. } => network.is_some_and(|network| network.network().is_loopback()),
        Target::Pods(_) => false,
    };
    rule.action == Action::Allow && is_loopback
}
