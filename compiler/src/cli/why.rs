//! `why`: why one connection of a running pod is allowed or blocked.

use std::net::IpAddr;

use egress_policy::{Destination, Diagnostics, Host, Request, labels, printable};

use super::explain::with_text;
use super::options::Output;
use super::{Outcome, wants_colour};
use crate::cluster::why::{self, Question};
use crate::cluster::{Cluster, Connection};
use crate::review::text::Color;

const EXAMPLES: &str = "\
Examples:
  egress-compile why -n sandbox agent-5d8f7c-x2k4q redis.data:6379
  egress-compile why -n sandbox agent-5d8f7c-x2k4q https://pypi.org/simple/

Exit codes: 0 allowed, 1 blocked, 2 bad input or the cluster could not be read";

/// Say why a running pod reaches a destination or does not, from the live cluster's policies and Services
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// The pod's name, with or without `pod/`
    #[arg(value_parser = pod_name)]
    pod: String,
    /// NAME[:PORT[/PROTO]], ADDRESS[:PORT[/PROTO]], [IPV6]:PORT, pod:NS/KEY=VALUE[:PORT] or a URL; the port defaults to 443
    #[arg(value_name = "DEST", value_parser = with_text)]
    destination: (Destination, String),
    /// The pod's namespace [default: the context's]
    #[arg(short, long, value_parser = labels::dns_label)]
    namespace: Option<String>,
    /// The request's method, for a name with request rules or credentials [default for a URL: GET]
    #[arg(long, value_parser = Request::method_name)]
    method: Option<String>,
    /// What a name outside the cluster resolves to [default: a public address, or one inside `within`]
    #[arg(long)]
    address: Option<IpAddr>,
    #[command(flatten)]
    connection: Connection,
    /// For people, or for programs
    #[arg(short, long, value_enum, default_value_t)]
    output: Output,
}

/// The name goes into a URL's path.
fn pod_name(text: &str) -> Result<String, &'static str> {
    let name = text.strip_prefix("pod/").or(text.strip_prefix("pods/")).unwrap_or(text);
    let is_legal = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b".-".contains(&byte);
    let is_name = name.starts_with(|first: char| first.is_ascii_alphanumeric()) && name.bytes().all(is_legal);
    is_name.then(|| name.to_owned()).ok_or("give one pod's name, as `kubectl get pods` shows it")
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let cluster = diagnostics.take(Cluster::connect(&arguments.connection))?;
    let (to, written) = &arguments.destination;
    let question = Question {
        namespace: arguments.namespace.as_deref().unwrap_or(cluster.default_namespace()),
        pod: &arguments.pod,
        to,
        is_absolute: matches!(&to.host, Host::Name(name) if written.to_lowercase().contains(&format!("{name}."))),
        address: arguments.address.map(|address| address.to_canonical()),
        request: Request::to(written, arguments.method.as_deref()),
    };
    let answer = diagnostics.take(why::answer(&cluster, &question))?;
    let data = match arguments.output {
        Output::Text => answer.text(to, Color(wants_colour(&std::io::stdout()))),
        Output::Json => format!("{:#}\n", answer.json(to)),
    };
    let remarks = cluster.skipped_reads().iter().map(|sentence| printable(sentence) + "\n").collect();
    Some(Outcome { data, remarks, finding: !answer.passes() })
}
