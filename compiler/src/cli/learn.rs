//! Implements `learn`, which derives a policy from audit logs.

use std::path::PathBuf;

use egress_policy::{
    Action, Code, Diagnostic, Diagnostics, Evaluator, Located, Policy, Rule, Source, printable, read, write,
};
use serde_json::Value;

use super::logs;
use super::options::PolicyOptions;
use super::outcome::Outcome;
use crate::compile::load;
use crate::compile::policy::compile_without_warnings;
use crate::format::input;
use crate::format::manifest::Format;
use crate::format::policy_file;
use crate::review::learn::guardrails::RuleFilter;
use crate::review::learn::{Learner, MAX_PATHS, Options, includes};
use crate::review::simulator::Simulator;
use crate::review::text::counted;
use crate::spec::layout::Layout;

const MAX_REJECTED_SHOWN: usize = 20;

const NOT_INSPECTED: &str =
    "this policy also reaches every other site that shares an IP address with an allowed domain, as on a CDN.
  To prevent that on ports 80 and 443, add `inspect: true`.";
const NEEDS_TRUST: &str = "request rules decrypt HTTPS to their domains, so the workload must trust the CA.";
const WHOLE_PORTS: &str =
    "the new rules without `http` allow every request. The log has no path for them, or no domain.";

/// Print the smallest policy that allows the traffic in the sidecar's audit logs
///
/// Review the result: the workload chose every domain in it, and any container whose output is in the log can forge
/// lines. Protected addresses, pods, Services, port 853 and protocols without ports get no rule, and are counted on
/// standard error. For a gateway's log, give --layout gateway.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  kubectl logs my-agent -c egress-sidecar | egress-compile learn - > policy.yaml
  egress-compile learn --policy policy.yaml audit.log > next.yaml
  egress-compile learn --requests audit.log > policy.yaml")]
pub(super) struct Arguments {
    /// The log of a run with `audit: true`, or - for standard input. It may also contain other lines, and kubectl's
    /// prefixes
    #[arg(required = true, value_name = "AUDIT")]
    logs: Vec<PathBuf>,
    /// Print this policy with the missing rules added, without `audit: true` and without its YAML comments. Its deny
    /// rules still apply
    #[arg(long)]
    policy: Option<PathBuf>,
    /// Replace two or more domains of one owner with a wildcard for their longest common parent domain, but never for a
    /// public suffix or shared hosting
    #[arg(long)]
    wildcards: bool,
    /// Also learn from the traffic that default deny blocked, for logs of a run without `audit: true`
    #[arg(long)]
    include_blocked: bool,
    /// Allow only the methods and the exact paths in the log, with request rules. The log must come from a policy with
    /// `logPaths: true`
    #[arg(long)]
    requests: bool,
    #[command(flatten)]
    options: PolicyOptions,
    /// The output format. Each rule's usage count is a comment in yaml, and the rule's description in json
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let profile = arguments.options.profile(diagnostics);
    let (profile, defaults) = (profile?, arguments.options.defaults());
    let mut policy = match &arguments.policy {
        Some(path) => load::single(path, diagnostics)?,
        None => Policy::empty(Source::new(input::STDIN, "").locate(0..0)),
    };
    let location = policy.location.clone();
    policy.audit = None;
    if arguments.policy.is_none() {
        policy.default_action = Some(Located { value: Action::Deny, location: location.clone() });
        // If the ceiling inspects or decrypts, it accepts only a policy that does too.
        if let Some(ceiling) = &profile.guardrails.ceiling {
            policy.inspect = ceiling.policy.inspect;
            policy.decrypt = ceiling.policy.decrypt;
        }
    }
    let base = compile_without_warnings(policy.clone(), &profile.with_only_denies(), &defaults, diagnostics)?;
    let options = Options { include_blocked: arguments.include_blocked, requests: arguments.requests };
    let mut learner = Learner::new(Simulator::new(&base), options);
    let unread = logs::read(&arguments.logs, diagnostics, |line| {
        learner.observe(line);
        !learner.is_full() && !learner.has_too_many_paths()
    })?;
    learner.finish();

    // A name that came from the file name is written out. Otherwise the output would select different pods once it is
    // saved under another file name.
    let with_defaults = &base.compiled().policy;
    policy.name = with_defaults.name.clone().filter(|name| arguments.policy.is_some() || name.value != "default");
    (policy.namespace, policy.tier) = (with_defaults.namespace.clone(), with_defaults.tier.clone());
    if arguments.options.layout.is_some() {
        policy.layout = with_defaults.layout.clone();
    }
    // A gateway never sees traffic to pods, so its log does not show which tier is needed.
    let log_shows_pods = match Layout::of(base.compiled()) {
        Layout::Sidecar => true,
        Layout::Gateway(_) => false,
    };
    if arguments.policy.is_none() && log_shows_pods && !learner.saw_pods() {
        policy.tier.get_or_insert(Located { value: "isolated".to_owned(), location });
    }
    let guarded = compile_without_warnings(policy.clone(), &profile, &defaults, diagnostics)?;
    let filter = RuleFilter::new(&policy, &profile, &defaults);
    let learned = learner.rules(&profile.sets, arguments.wildcards, &filter);
    if let Some(error) = unusable_logs(&learner, arguments, policy.rules.len() + learned.len()) {
        return diagnostics.take(Err(error));
    }
    let (learned, rejected) = diagnostics.take(filter.partition(&learned))?;
    let (lines, rules) = (counted(learner.lines, "audit line", "audit lines"), counted(learned.len(), "rule", "rules"));
    let mut remarks =
        format!("Learned {rules} from {lines}.\n{}{}", learner.omitted.describe(), rejection_remark(&rejected));
    let mut to_json: fn(&Policy) -> Value = write::policy_with_include;
    if let Some(deny) = includes::overridden_deny(&policy, &learned) {
        let remark = format!(
            "The included files are copied in, so that `{deny}` ({}) comes before the new rules.",
            deny.location
        );
        remarks += &(printable(&remark) + "\n");
        to_json = write::policy;
    }
    remarks += &unread.remarks;
    remarks += &notes(&guarded, &learned, arguments);
    let data = match arguments.output {
        Format::Yaml => to_yaml(policy, learned, to_json),
        Format::Json => {
            policy.rules.extend(learned);
            write::to_text(&to_json(&policy))
        }
    };
    Some(Outcome { data, remarks, finding: false })
}

fn rejection_remark(rejected: &[Rule]) -> String {
    if rejected.is_empty() {
        return String::new();
    }
    let examples: String = rejected.iter().take(MAX_REJECTED_SHOWN).map(|rule| format!("  {rule}\n")).collect();
    format!("Left out {} that the guardrails do not allow\n{examples}", counted(rejected.len(), "rule", "rules"))
}

/// Returns an error if the logs have too little or too much to learn from. `rules` is the size of the new policy.
fn unusable_logs(learner: &Learner<'_>, arguments: &Arguments, rules: usize) -> Option<Diagnostic> {
    if learner.has_too_many_paths() {
        let error = Diagnostic::error(Code::Limit, format!("the logs contain more than {MAX_PATHS} different paths"));
        Some(
            error.help(
                "allow the busiest paths with prefixes such as `/packages/*`, and give that policy with `--policy`",
            ),
        )
    } else if learner.is_full() || rules > read::MAX_RULES {
        let message = "the logs contain more destinations than the 100,000 rules that a policy can have";
        let help = "allow the busiest domains with wildcards, and give that policy with `--policy`";
        Some(Diagnostic::error(Code::Limit, message).help(help))
    } else if learner.lines == 0 {
        Some(logs::no_audit_line())
    } else if arguments.requests && !learner.saw_paths {
        let error = Diagnostic::error(Code::Empty, "`--requests` needs paths, and no audit line has one");
        Some(error.help(
            "add `logPaths: true` to the policy, and `decrypt: all` to see HTTPS requests, then run the workload again",
        ))
    } else {
        None
    }
}

/// Says what the learned policy leaves open, or needs from the workload. `base` is the policy without the new rules.
fn notes(base: &Evaluator, learned: &[Rule], arguments: &Arguments) -> String {
    let has_request_rules = learned.iter().any(|rule| !rule.http.is_empty());
    let allows_domain = |rule: &Rule| rule.action == Action::Allow && rule.pattern().is_some();
    // A gateway always connects to the domain that the client names.
    let checks_domains = base.inspects() || matches!(Layout::of(base.compiled()), Layout::Gateway(_));
    let allows_domains = base.compiled().policy.rules.iter().chain(learned).any(allows_domain);
    let notes = [
        (NOT_INSPECTED, allows_domains && !checks_domains && !has_request_rules),
        (NEEDS_TRUST, has_request_rules && !base.decrypts()),
        (WHOLE_PORTS, arguments.requests && learned.iter().any(|rule| rule.http.is_empty())),
    ];
    notes.into_iter().filter(|(_, applies)| *applies).map(|(note, _)| format!("Note: {note}\n")).collect()
}

/// The new rules come last, so that the policy's deny rules still apply.
fn to_yaml(mut policy: Policy, learned: Vec<Rule>, to_json: fn(&Policy) -> Value) -> String {
    let earlier_rules = to_json(&policy).get("egress").and_then(Value::as_array).map_or(0, Vec::len);
    let mut notes = vec![String::new(); earlier_rules];
    for mut rule in learned {
        notes.push(rule.description.take().unwrap_or_default());
        policy.rules.push(rule);
    }
    format!(
        "# Learned from what a workload did, wanted or not. Review every rule.\n{}",
        policy_file::document_to_yaml(&to_json(&policy), &notes)
    )
}
