//! `audit`: what in the live cluster is unprotected or wider than intended.

use std::path::PathBuf;

use egress_policy::{Diagnostics, printable};
use egress_tiers::Profile;
use serde_json::json;

use super::Outcome;
use super::options::{Output, PolicyOptions};
use crate::cluster::audit::{self, Finding, Scope};
use crate::cluster::{Cluster, Connection};

const EXAMPLES: &str = "\
Examples:
  egress-compile audit -n sandbox
  egress-compile audit -A --profile profile.yaml -o json policies/

Exit codes: 0 nothing found, 1 findings, 2 bad input or the cluster could not be read";

/// Report what in the live cluster is unprotected, wider than intended, or out of step with policy files
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("namespace", |flag| flag.help("The namespace to audit [default: the context's]")))]
pub(super) struct Arguments {
    /// Policy files to compare the cluster with. Given a folder, policies that are not in it are reported too
    #[arg(value_name = "POLICY")]
    policies: Vec<PathBuf>,
    #[command(flatten)]
    options: PolicyOptions,
    /// Audit every namespace
    #[arg(short = 'A', long, conflicts_with = "namespace")]
    all_namespaces: bool,
    /// An image that sidecars may run; repeat it for several [default: any]
    #[arg(long = "image", value_name = "IMAGE", value_parser = Profile::image_name)]
    images: Vec<String>,
    #[command(flatten)]
    connection: Connection,
    /// One line for each finding, or one JSON object
    #[arg(short, long, value_enum, default_value_t)]
    output: Output,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let (profile, policies) = diagnostics.unless_errors(|it| arguments.options.load(&arguments.policies, it))?;
    let cluster = diagnostics.take(Cluster::connect(&arguments.connection))?;
    let namespace = arguments.options.cluster.namespace.as_deref().unwrap_or(cluster.default_namespace());
    let scope = Scope {
        namespace: (!arguments.all_namespaces).then_some(namespace),
        profile: &profile,
        images: &arguments.images,
        policies: &policies,
        complete: arguments.policies.iter().any(|path| path.is_dir()),
    };
    let report = audit::audit(&cluster, &scope, diagnostics);
    let report = diagnostics.take(report)?;
    let line = |Finding { namespace, object, check, message }: &Finding| {
        printable(&format!("{check}: {namespace} {object}: {message}")) + "\n"
    };
    let data = match arguments.output {
        Output::Text => report.findings.iter().map(line).collect(),
        Output::Json => format!("{:#}\n", json!({"pods": report.pods, "findings": report.findings})),
    };
    let place =
        scope.namespace.map_or("all namespaces".to_owned(), |name| format!("the namespace {}", printable(name)));
    let mut remarks: String = cluster.skipped_reads().iter().map(|sentence| printable(sentence) + "\n").collect();
    remarks += &format!("Audited {place}. Pods: {}. Findings: {}.\n", report.pods, report.findings.len());
    Some(Outcome { data, remarks, finding: !report.findings.is_empty() })
}
