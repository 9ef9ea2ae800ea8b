//! Implements `explain`, which shows why one destination is allowed or blocked, or everything that a policy allows.

use std::net::IpAddr;
use std::path::PathBuf;

use egress_policy::compare::{Reach, Row};
use egress_policy::{Code, Destination, Diagnostic, Diagnostics, Evaluator, Host, Invalid, Request, Verdict};
use serde_json::json;

use super::options::{At, Output, PolicyOptions};
use super::outcome::{Outcome, wants_colour};
use crate::compile::load;
use crate::compile::policy::compile;
use crate::review::diff::reach_json;
use crate::review::explanation::Explanation;
use crate::review::request;
use crate::review::simulator::Simulator;
use crate::review::text::{Color, aligned};
use crate::spec::layout::Layout;

/// How many rows the overview prints, so that it fits on one screen.
const MAX_ROWS: usize = 40;

/// Show why a policy allows or blocks a destination, or list everything that it allows
///
/// For a destination, prints the verdict, the deciding rule, what each enforcement layer does, and how to allow it if
/// it is blocked. The command works offline and makes no DNS lookup.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile explain policy.json https://pypi.org/simple/
  egress-compile explain policy.json https://api.github.com/repos/acme/app --method DELETE
  egress-compile explain policy.json db.corp.example:5432 --address 10.20.0.5
  egress-compile explain policy.json

Exit codes: 0 allowed, 1 blocked, 2 invalid input or usage")]
pub(super) struct Arguments {
    /// A policy file, or - for standard input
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
    let policy = load::single(&arguments.policy, diagnostics)?;
    let profile = profile?;
    let policy = compile(policy, &profile, &arguments.options.defaults(), diagnostics)?;
    let policy = diagnostics.take(policy.at(arguments.at.time()))?;
    let Some((to, written)) = &arguments.destination else {
        let reach = diagnostics.take(Reach::beyond(&policy, None))?;
        return Some(overview(&policy, &reach, arguments.output).into());
    };
    if arguments.address.is_some() && matches!(to.host, Host::Address(_)) {
        let error = Diagnostic::error(Code::Conflict, format!("`{to}` is already an IP address"));
        return diagnostics.take(Err(error.help("remove `--address`, or give a domain name")));
    }
    let simulator = Simulator::new(&policy);
    let (address, request) =
        (arguments.address.map(|address| address.to_canonical()), Request::to(written, arguments.method.as_deref()));
    let explanation = Explanation::new(&simulator, &profile, to, address, request.as_ref());
    let data = match arguments.output {
        Output::Text => explanation.text(Color(wants_colour(&std::io::stdout()))),
        Output::Json => format!("{:#}\n", explanation.json()),
    };
    Some(Outcome { data, finding: !explanation.passes(), ..Outcome::default() })
}

fn overview(policy: &Evaluator, reach: &Reach, format: Output) -> String {
    let compiled = policy.compiled();
    let (name, tier, default) = (compiled.name(), &compiled.tier.name, compiled.default_action().as_str());
    if let Output::Json = format {
        let mut all = json!({"policy": name, "tier": tier, "defaultAction": default, "reachable": reach_json(reach)});
        if let Some(all) = all.as_object_mut().filter(|_| policy.decrypts()) {
            all.insert("requests".to_owned(), request::summary(policy).into());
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
    let shown = rows.into_iter().take(MAX_ROWS).map(|(row, to, ports)| [to, ports, layer(row).to_owned()]);
    let table: Vec<_> = [["DESTINATION", "PORTS", "ENFORCED BY"].map(str::to_owned)].into_iter().chain(shown).collect();
    let lines: String = aligned(&table).map(|line| line + "\n").collect();
    let rest = if more == 0 { String::new() } else { format!("… and {more} more rows, which `-o json` lists\n") };
    let requests: String = request::summary(policy).iter().map(|line| format!("requests: {line}\n")).collect();
    let layout = match Layout::of(compiled) {
        Layout::Sidecar => "",
        Layout::Gateway(_) => ", gateway layout",
    };
    format!("{name}: tier {tier}, default {default}{layout}\n{lines}{rest}{requests}")
}
