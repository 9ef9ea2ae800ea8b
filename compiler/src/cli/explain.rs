//! Implements `explain`, which shows why one destination is allowed or blocked, or everything that a policy allows.

use std::borrow::Cow;
use std::collections::HashSet;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use egress_policy::compare::{Reach, Row};
use egress_policy::{
    Action, Claim, Code, Destination, Diagnostic, Diagnostics, Evaluator, Host, Invalid, Request, Severity, Time,
    Verdict,
};
use egress_tiers::Profile;
use serde_json::json;

use super::options::{At, Output, PolicyOptions};
use super::outcome::{Outcome, wants_colour};
use crate::review::claim::{ClaimedPolicy, ceiling_note, read_claim};
use crate::review::diff::{by_identity, reach_json};
use crate::review::expiry;
use crate::review::explanation::Explanation;
use crate::review::input::Input;
use crate::review::reaching::{self, Answer};
use crate::review::request;
use crate::review::simulator::Simulator;
use crate::review::text::{Color, aligned};
use crate::spec::layout::Layout;

/// How many rows the overview prints, so that it fits on one screen.
const MAX_ROWS: usize = 40;

/// Show why a policy allows or blocks a destination, or list everything that it allows
///
/// For a destination, prints the verdict, the deciding rule, what each enforcement layer does, and how to allow it if
/// it is blocked. For several policies, lists those that reach the destination. The command works offline and makes no
/// DNS lookup.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile explain policy.json https://pypi.org/simple/
  egress-compile explain policy.json https://api.github.com/repos/acme/app --method DELETE
  egress-compile explain policy.json db.corp.example:5432 --address 10.20.0.5
  egress-compile explain policy.json
  egress-compile explain policies/ pastebin.example
  egress-compile explain pool.yaml pypi.org --claim task.yaml

Exit codes: 0 allowed by at least one policy, 1 blocked, 2 invalid input or usage")]
pub(super) struct Arguments {
    /// A file, a folder, or - for standard input. It may contain policies, compiled policies, their ConfigMaps, or all
    /// that the compiler printed or --out-dir wrote
    policy: PathBuf,
    /// The destination: DOMAIN[:PORT[/PROTO]], IP[:PORT[/PROTO]], [IPV6]:PORT, pod:NAMESPACE/KEY=VALUE[:PORT] or a URL.
    /// The port defaults to 443. Without a destination, everything that the policy allows is listed
    #[arg(value_name = "DEST", value_parser = with_text)]
    destination: Option<(Destination, String)>,
    /// The HTTP method of the request, for a domain with request rules or credentials [default for a URL: GET]
    #[arg(long, value_parser = Request::method_name, requires = "destination")]
    method: Option<String>,
    /// The IP address that the domain resolves to, or that the pod has [default: a public address, or one inside the
    /// rule's `within`]
    #[arg(long, requires = "destination")]
    address: Option<IpAddr>,
    /// Explain a pod that has the claim in this file, or on standard input for -. POLICY must be one policy with
    /// `claims` [default: show the most that a claim can get]
    #[arg(long, value_name = "FILE")]
    claim: Option<PathBuf>,
    #[command(flatten)]
    at: At,
    #[command(flatten)]
    options: PolicyOptions,
    /// The output format
    #[arg(short, long, value_enum, default_value_t)]
    output: Output,
}

/// Parses a destination and also returns the original text, because a `Destination` does not keep a URL's path.
pub(super) fn with_text(text: &str) -> Result<(Destination, String), Invalid> {
    Ok((text.parse()?, text.to_owned()))
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let profile = arguments.options.profile(diagnostics);
    let inputs = diagnostics.unless_errors(|diagnostics| Some(Input::read(&arguments.policy, diagnostics)))?;
    if let Some(second) = inputs.get(1).filter(|_| arguments.destination.is_none() || arguments.claim.is_some()) {
        let message = format!("{} contains more than one policy", arguments.policy.display());
        let error = Diagnostic::error(Code::Conflict, message).at(&second.policy().location, "the second policy");
        let alternative = if arguments.claim.is_some() { "" } else { ", or add a destination" };
        return diagnostics.take(Err(error.help(format!("give a file with only one policy{alternative}"))));
    }
    let (profile, defaults, time) = (profile?, arguments.options.defaults(), arguments.at.time());
    let policies = inputs.into_iter().filter_map(|input| {
        let profile = input.profile(&profile);
        let policy = input.evaluator_with_warnings(&profile, &defaults, diagnostics)?;
        Some((Arc::new(diagnostics.take(policy.at(time))?), profile))
    });
    let policies: Vec<_> = policies.collect();
    // The list names each policy, so two with the same name are an error.
    by_identity(policies.iter().map(|(policy, _)| &**policy), diagnostics);
    let claimed = match &arguments.claim {
        Some(path) => Some(claimed_policy(&policies.first()?.0, path, &profile, time, diagnostics)?),
        None => None,
    };
    let Some((to, written)) = &arguments.destination else {
        let (policy, _) = policies.first()?;
        let shown = claimed.as_ref().map_or(&**policy, |claimed| &claimed.evaluator);
        let reach = diagnostics.take(Reach::of(shown))?;
        let filtered = diagnostics.take(filtered_rows(policy, &reach))?;
        return Some(overview(shown, &reach, &filtered, arguments.output).into());
    };
    if arguments.address.is_some() && matches!(to.host, Host::Address(_)) {
        let error = Diagnostic::error(Code::Conflict, format!("`{to}` is already an IP address"));
        return diagnostics.take(Err(error.help("remove `--address`, or give a domain name")));
    }
    let (address, request) =
        (arguments.address.map(|address| address.to_canonical()), Request::to(written, arguments.method.as_deref()));
    let color = Color(wants_colour(&std::io::stdout()));
    let answer = |(policy, profile): &(Arc<Evaluator>, Cow<'_, Profile>)| {
        let simulator = Simulator::with_claim(policy, claimed.as_ref());
        Answer::new(policy, &Explanation::new(&simulator, profile, to, address, request.as_ref()), color)
    };
    let answers: Vec<Answer> = policies.iter().map(answer).collect();
    let data = match arguments.output {
        Output::Text => reaching::text(&answers, to, color),
        Output::Json => format!("{:#}\n", reaching::json(&answers, to, arguments.policy.is_dir())),
    };
    Some(Outcome { data, finding: !reaching::is_reached(&answers), ..Outcome::default() })
}

/// Reads a claim for a pool. What `claim` would refuse is only a warning here, because the pod would just not get it.
fn claimed_policy(
    pool: &Arc<Evaluator>,
    path: &Path,
    profile: &Profile,
    time: Time,
    diagnostics: &mut Diagnostics,
) -> Option<ClaimedPolicy> {
    if pool.compiled().claims().is_none() {
        let error = Diagnostic::error(Code::Conflict, "the policy has no `claims`, so a claim would have no effect");
        let help = "add `claims: required` to it, or remove `--claim`";
        return diagnostics.take(Err(error.at(&pool.compiled().policy.location, "").help(help)));
    }
    let claim = read_claim(path, &profile.sets, diagnostics)?;
    for excess in claim.excess(pool) {
        diagnostics.push_unless_silenced(Diagnostic { severity: Severity::Warning, ..excess });
    }
    diagnostics.take(ClaimedPolicy::new(pool, claim, time))
}

/// Returns the destination and the ports of each row that an expiry or a claim can take away, and that a NetworkPolicy
/// therefore does not open by itself.
fn filtered_rows(policy: &Arc<Evaluator>, reach: &Reach) -> Result<HashSet<(String, String)>, Diagnostic> {
    let narrowest = match policy.compiled().claims() {
        Some(_) => policy.narrowed_by(&Claim::deny_all())?,
        None if policy.compiled().next_expiry().is_none() => return Ok(HashSet::new()),
        None => policy.at(Time::MAX)?,
    };
    let rows = |reach: &Reach| reach.rows().into_iter().map(|(_, to, ports)| (to, ports)).collect::<HashSet<_>>();
    Ok(&rows(reach) - &rows(&Reach::of(&narrowest)?))
}

/// Returns the lines about requests. For a claimed pod, the pool's request rules apply too, but not its other credentials.
fn request_lines(policy: &Evaluator) -> Vec<String> {
    let of_pool = policy
        .pool()
        .into_iter()
        .flat_map(request::rule_summary)
        .map(|line| format!("in the pool, {}", egress_policy::printable(&line)));
    request::summary(policy).into_iter().chain(of_pool).collect()
}

fn overview(policy: &Evaluator, reach: &Reach, filtered: &HashSet<(String, String)>, format: Output) -> String {
    let compiled = policy.compiled();
    let (name, tier) = (compiled.name(), &compiled.tier.name);
    let default = match policy.pool().map(|pool| pool.compiled().default_action()) {
        Some(Action::Deny) => Action::Deny.as_str(),
        _ => compiled.default_action().as_str(),
    };
    let expiries = || policy.pool().into_iter().chain([policy]).map(Evaluator::compiled).collect::<Vec<_>>();
    if let Output::Json = format {
        let mut all = json!({"policy": name, "tier": tier, "defaultAction": default, "reachable": reach_json(reach)});
        if let Some(all) = all.as_object_mut().filter(|_| policy.decrypts()) {
            all.insert("requests".to_owned(), request_lines(policy).into());
        }
        if let Some(all) = all.as_object_mut() {
            all.extend(compiled.claims().map(|claims| ("claims".to_owned(), claims.as_str().into())));
            all.extend(expiry::summary_json(&expiries()));
        }
        return format!("{all:#}\n");
    }
    let default_needs_sidecar = match policy.default_verdict() {
        Verdict::Allowed => policy.denies_names(),
        verdict => verdict.passes(),
    };
    let in_gateway_layout = |row: Row| match row {
        _ if compiled.facts.dns.is_none() => "gateway",
        Row::Domains => "gateway",
        Row::Addresses { public: true } if default_needs_sidecar => "gateway",
        _ => "NetworkPolicy",
    };
    let in_sidecar_layout = |row: Row| match row {
        _ if compiled.facts.dns.is_none() => "sidecar",
        Row::Domains => "sidecar",
        Row::Addresses { public: true } if default_needs_sidecar => {
            "NetworkPolicy and sidecar; blocked without the sidecar"
        }
        Row::Addresses { .. } => "NetworkPolicy and sidecar",
        Row::Pods => "NetworkPolicy",
    };
    let rows = reach.rows();
    let more = rows.len().saturating_sub(MAX_ROWS);
    let layer = |row: Row| match Layout::of(compiled) {
        Layout::Sidecar => in_sidecar_layout(row),
        Layout::Gateway(_) => in_gateway_layout(row),
    };
    let shown = rows.into_iter().take(MAX_ROWS).map(|(row, to, ports)| {
        // Like a domain rule, such a row is enforced only by the sidecar or the gateway.
        let row = if filtered.contains(&(to.clone(), ports.clone())) { Row::Domains } else { row };
        [to, ports, layer(row).to_owned()]
    });
    let table: Vec<_> = [["DESTINATION", "PORTS", "ENFORCED BY"].map(str::to_owned)].into_iter().chain(shown).collect();
    let lines: String = aligned(&table).map(|line| line + "\n").collect();
    let rest = if more == 0 { String::new() } else { format!("… and {more} more rows, which `-o json` lists\n") };
    let requests: String = request_lines(policy).iter().map(|line| format!("requests: {line}\n")).collect();
    let layout = match Layout::of(compiled) {
        Layout::Sidecar => "",
        Layout::Gateway(_) => ", gateway layout",
    };
    let narrowed = if policy.pool().is_some() { ", narrowed by the claim" } else { "" };
    let claims = ceiling_note(policy).map(|note| format!("claims: {note}\n")).unwrap_or_default();
    let notes = requests + &expiry::summary(&expiries()) + &claims;
    format!("{name}: tier {tier}, default {default}{layout}{narrowed}\n{lines}{rest}{notes}")
}
