//! Implements `explain`, which shows why one destination is allowed or blocked, or everything that a policy allows.

use std::borrow::Cow;
use std::collections::HashSet;
use std::net::IpAddr;
use std::path::PathBuf;

use egress_policy::compare::{Reach, Row};
use egress_policy::{Code, Destination, Diagnostic, Diagnostics, Evaluator, Host, Invalid, Request, Time, Verdict};
use egress_tiers::Profile;
use serde_json::json;

use super::options::{At, Output, PolicyOptions};
use super::outcome::{Outcome, wants_colour};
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
    if let Some(second) = inputs.get(1).filter(|_| arguments.destination.is_none()) {
        let message = format!("{} contains more than one policy", arguments.policy.display());
        let error = Diagnostic::error(Code::Conflict, message).at(&second.policy().location, "the second policy");
        return diagnostics.take(Err(error.help("give a file with only one policy, or add a destination")));
    }
    let (profile, defaults, time) = (profile?, arguments.options.defaults(), arguments.at.time());
    let policies = inputs.into_iter().filter_map(|input| {
        let profile = input.profile(&profile);
        let policy = input.evaluator_with_warnings(&profile, &defaults, diagnostics)?;
        Some((diagnostics.take(policy.at(time))?, profile))
    });
    let policies: Vec<_> = policies.collect();
    // The list names each policy, so two with the same name are an error.
    by_identity(policies.iter().map(|(policy, _)| policy), diagnostics);
    let Some((to, written)) = &arguments.destination else {
        let (policy, _) = policies.into_iter().next()?;
        let reach = diagnostics.take(Reach::beyond(&policy, None))?;
        let expiring = diagnostics.take(expiring_rows(&policy, &reach))?;
        return Some(overview(&policy, &reach, &expiring, arguments.output).into());
    };
    if arguments.address.is_some() && matches!(to.host, Host::Address(_)) {
        let error = Diagnostic::error(Code::Conflict, format!("`{to}` is already an IP address"));
        return diagnostics.take(Err(error.help("remove `--address`, or give a domain name")));
    }
    let (address, request) =
        (arguments.address.map(|address| address.to_canonical()), Request::to(written, arguments.method.as_deref()));
    let color = Color(wants_colour(&std::io::stdout()));
    let answer = |(policy, profile): &(Evaluator, Cow<'_, Profile>)| {
        let simulator = Simulator::new(policy);
        Answer::new(policy, &Explanation::new(&simulator, profile, to, address, request.as_ref()), color)
    };
    let answers: Vec<Answer> = policies.iter().map(answer).collect();
    let data = match arguments.output {
        Output::Text => reaching::text(&answers, to, color),
        Output::Json => format!("{:#}\n", reaching::json(&answers, to, arguments.policy.is_dir())),
    };
    Some(Outcome { data, finding: !reaching::is_reached(&answers), ..Outcome::default() })
}

/// Returns the destination and the ports of each row that will change when the rules with `expires` have ended.
fn expiring_rows(policy: &Evaluator, reach: &Reach) -> Result<HashSet<(String, String)>, Diagnostic> {
    if policy.compiled().next_expiry().is_none() {
        return Ok(HashSet::new());
    }
    let rows = |reach: &Reach| reach.rows().into_iter().map(|(_, to, ports)| (to, ports)).collect::<HashSet<_>>();
    Ok(&rows(reach) - &rows(&Reach::beyond(&policy.at(Time::MAX)?, None)?))
}

fn overview(policy: &Evaluator, reach: &Reach, expiring: &HashSet<(String, String)>, format: Output) -> String {
    let compiled = policy.compiled();
    let (name, tier, default) = (compiled.name(), &compiled.tier.name, compiled.default_action().as_str());
    if let Output::Json = format {
        let mut all = json!({"policy": name, "tier": tier, "defaultAction": default, "reachable": reach_json(reach)});
        if let Some(all) = all.as_object_mut().filter(|_| policy.decrypts()) {
            all.insert("requests".to_owned(), request::summary(policy).into());
        }
        if let Some(all) = all.as_object_mut() {
            all.extend(expiry::summary_json(compiled));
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
        // Like a domain rule, a rule that expires is enforced only by the sidecar or the gateway.
        let row = if expiring.contains(&(to.clone(), ports.clone())) { Row::Domains } else { row };
        [to, ports, layer(row).to_owned()]
    });
    let table: Vec<_> = [["DESTINATION", "PORTS", "ENFORCED BY"].map(str::to_owned)].into_iter().chain(shown).collect();
    let lines: String = aligned(&table).map(|line| line + "\n").collect();
    let rest = if more == 0 { String::new() } else { format!("… and {more} more rows, which `-o json` lists\n") };
    let requests: String = request::summary(policy).iter().map(|line| format!("requests: {line}\n")).collect();
    let layout = match Layout::of(compiled) {
        Layout::Sidecar => "",
        Layout::Gateway(_) => ", gateway layout",
    };
    format!("{name}: tier {tier}, default {default}{layout}\n{lines}{rest}{requests}{}", expiry::summary(compiled))
}
