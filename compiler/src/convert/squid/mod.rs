//! Converts the `http_access` lines of Squid's configuration, and the ACLs that they use.
//!
//! The first line whose ACLs all match decides. The lines are evaluated for each group of hosts that the `dstdomain`
//! ACLs distinguish, once for `CONNECT` tunnels and once for plain HTTP.

mod access;
mod acl;
mod config;
mod words;

use std::collections::BTreeSet;
use std::sync::Arc;

use egress_policy::read::Foreign;
use egress_policy::{Action, Code, Diagnostic, Diagnostics, Facts, Invalid, PortSet, Source};

use super::draft::{Draft, ip_target, would_widen};
use super::first_match;
use super::options::{Format, Options};
use access::{Evaluation, Findings};
use acl::Acl;
use config::Config;

/// Each group of hosts is checked against each ACL of each line, so the product of the two numbers is limited.
const MAX_CHECKS: usize = 20_000_000;

/// Returns the sources that the ACLs of a Squid configuration among `sources` read their values from.
pub fn acl_files(sources: &[Arc<Source>], options: &Options<'_>) -> Vec<Arc<Source>> {
    let is_squid = |source: &&Arc<Source>| options.from == Some(Format::Squid) || Foreign::squid_line(source).is_some();
    let mut files = Vec::new();
    for config in sources.iter().filter(is_squid) {
        let lines = words::directives(config.text()).into_iter().filter(|words| words.first() == Some(&"acl"));
        files.extend(
            lines.flatten().filter_map(|word| words::find_file(words::file_path(word)?, config, sources).cloned()),
        );
    }
    files
}

/// `all` contains the files that the ACLs name.
pub fn draft(
    source: &Arc<Source>,
    all: &[Arc<Source>],
    options: &Options<'_>,
    diagnostics: &mut Diagnostics,
) -> Option<Draft> {
    let mut draft = Draft::new(&source.locate(0..0), Action::Deny);
    let config = diagnostics.unless_errors(|diagnostics| Some(config::read(source, all, &mut draft, diagnostics)))?;
    let hosts: usize = config.host_lists().map(|list| list.len()).sum();
    let checks: usize = config.lines.iter().map(|line| line.terms.len()).sum();
    if (hosts + 1).saturating_mul(checks) > MAX_CHECKS {
        let error = Diagnostic::error(
            Code::Limit,
            format!("{} has too many `http_access` lines for so many domains", source.name()),
        );
        return diagnostics.take(Err(error.help("merge the ACLs that have the same effect")));
    }
    let clients = diagnostics.take(clients(&config, options))?;
    if !clients.is_empty() {
        let names: Vec<&str> = clients.iter().copied().collect();
        draft.remark(&format!("These are the rules for a client that matches `{}`.", names.join("`, `")));
    }
    let assumed_client = clients.first().copied().filter(|_| options.select.is_empty());
    let mut evaluation = Evaluation::new(&config, clients, options.default);
    first_match::write_rules(&mut draft, config.host_lists(), |host| evaluation.allowed_ports(host));
    if let Some(client) = assumed_client.filter(|_| draft.default == Action::Allow) {
        let error = Diagnostic::error(Code::Conflict, format!("Squid lets the clients in `{client}` reach any host"));
        diagnostics.push(
            error.help(format!(
                "if the workload is one of them, pass `--select {client}`; otherwise pass `--select all`"
            )),
        );
    }
    report(&config, evaluation.findings, &mut draft, diagnostics);
    Some(draft)
}

/// Returns the names of the client ACLs, such as those of the type `src`, that the workload matches.
fn clients<'a>(config: &Config<'a>, options: &Options<'_>) -> Result<BTreeSet<&'a str>, Diagnostic> {
    let names = config.lines.iter().flat_map(|line| &line.terms).map(|term| term.name);
    let used: BTreeSet<&str> = names.filter(|name| matches!(config.acls.get(name), Some(Acl::Client))).collect();
    let choices: Vec<&str> = used.iter().copied().chain(["all"]).collect();
    if !options.select.is_empty() {
        let find = |name: &String| {
            let unknown = || Diagnostic::invalid(Code::InvalidValue, Invalid::choice("client ACL", name, &choices));
            choices.iter().copied().find(|choice| choice == name).ok_or_else(unknown)
        };
        return options.select.iter().map(find).collect();
    }
    // The workload is taken not to run on Squid's own machine.
    let remote: BTreeSet<&str> = used.iter().copied().filter(|name| *name != "localhost").collect();
    if used.is_empty() {
        return Ok(used);
    }
    let mut other_clients = Evaluation::new(config, BTreeSet::new(), Some(Action::Allow));
    let mut groups = config.host_lists().flat_map(|list| list.hosts().map(Some)).chain([None]);
    let serves_other_clients =
        groups.any(|host| !other_clients.allowed_ports(host).is_empty()) || !other_clients.findings.left_out.is_empty();
    match (remote.len(), serves_other_clients) {
        (0, true) | (1, false) => Ok(remote),
        _ => {
            let error = Diagnostic::error(Code::Conflict, "what Squid allows depends on the client");
            Err(error.help(format!(
                "pass `--select` for each of these ACLs that the workload matches: `{}`; if it matches none, pass \
                 `--select all`",
                used.into_iter().collect::<Vec<_>>().join("`, `")
            )))
        }
    }
}

fn report(config: &Config<'_>, findings: Findings, draft: &mut Draft, diagnostics: &mut Diagnostics) {
    let public = Facts::default().public();
    for (index, line) in config.lines.iter().enumerate() {
        let unsupported =
            line.terms.iter().find_map(|term| Some((term.name, config.acls.get(term.name)?.unsupported_type()?)));
        let why = unsupported
            .map(|(name, kind)| format!("`{name}` has the type `{kind}`, which cannot be converted here"))
            .unwrap_or_default();
        if findings.left_out.contains(&index) {
            draft.leave_out(&line.location, "this line", &why);
        }
        if findings.unsupported_denies.contains(&index) {
            diagnostics.push(would_widen(&line.location, &format!("this deny has no equivalent: {why}")));
        }
        let Some(addresses) = config.denied_addresses(line).filter(|_| findings.address_denies.contains(&index)) else {
            continue;
        };
        for network in addresses.intersect(&public).networks() {
            draft.add(Action::Deny, ip_target(network), &PortSet::all(), &line.location);
        }
        if findings.first_allow.is_some_and(|allow| allow < index) {
            draft.warn_narrowed(
                &line.location,
                "these IP addresses are also denied for the hosts that earlier lines allow",
            );
        }
    }
    if let Some(line) = findings.plain_http.and_then(|index| config.lines.get(index)) {
        let why = "a rule for such a port would also allow the tunnels that Squid denies";
        draft.leave_out(&line.location, "the ports other than 80 on which only plain HTTP is allowed", why);
    }
    if let Some(last) = config.lines.last().filter(|_| findings.needs_default) {
        let message = "no line decides what happens to other requests, and Squid would allow them after a final deny";
        let help = "end the lines with `http_access deny all`, or pass `--default deny` if another file does; to allow \
                    those requests, pass `--default allow`";
        diagnostics.push(Diagnostic::error(Code::Unsupported, message).at(&last.location, "").help(help));
    }
}
