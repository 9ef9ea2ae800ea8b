//! Implements `why`, which shows why one connection of a running pod is allowed or blocked.

use std::net::IpAddr;
use std::time::SystemTime;

use egress_policy::{Destination, Diagnostics, Host, Request, labels, printable};

use super::explain::with_text;
use super::options::{Output, pod_name};
use super::outcome::{Outcome, wants_colour};
use crate::cluster::why::{self, Question};
use crate::cluster::{Cluster, Connection};
use crate::review::text::Color;

const EXAMPLES: &str = "\
Examples:
  egress-compile why -n sandbox agent-5d8f7c-x2k4q redis.data:6379
  egress-compile why -n sandbox agent-5d8f7c-x2k4q https://pypi.org/simple/

Exit codes: 0 allowed, 1 blocked, 2 invalid input, or the cluster could not be read";

/// Show why a running pod can or cannot reach a destination
///
/// Like explain, but for a live cluster: it uses the pod's active policy, the real Services, and every NetworkPolicy
/// that selects the pod or the destination. It sends no traffic from the pod, and does not look up external domains.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// The pod's name, with or without `pod/`
    #[arg(value_parser = pod_name)]
    pod: String,
    /// The destination: DOMAIN[:PORT[/PROTO]], IP[:PORT[/PROTO]], [IPV6]:PORT, pod:NAMESPACE/KEY=VALUE[:PORT] or a URL.
    /// The port defaults to 443. Add a final dot to an external domain that looks like the name of a Service
    #[arg(value_name = "DEST", value_parser = with_text)]
    destination: (Destination, String),
    /// The pod's namespace [default: the kubeconfig context's namespace]
    #[arg(short, long, value_parser = labels::dns_label)]
    namespace: Option<String>,
    /// The HTTP method of the request, for a domain with request rules or credentials [default for a URL: GET]
    #[arg(long, value_parser = Request::method_name)]
    method: Option<String>,
    /// The IP address that an external domain resolves to [default: a public address, or one inside the rule's
    /// `within`]
    #[arg(long)]
    address: Option<IpAddr>,
    #[command(flatten)]
    connection: Connection,
    /// The output format
    #[arg(short, long, value_enum, default_value_t)]
    output: Output,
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
        time: SystemTime::now().into(),
    };
    let answer = diagnostics.take(why::answer(&cluster, &question))?;
    let data = match arguments.output {
        Output::Text => answer.text(to, Color(wants_colour(&std::io::stdout()))),
        Output::Json => format!("{:#}\n", answer.json(to)),
    };
    let remarks = cluster.skipped_reads().iter().map(|sentence| printable(sentence) + "\n").collect();
    Some(Outcome { data, remarks, finding: !answer.passes() })
}
