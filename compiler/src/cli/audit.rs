//! Implements `audit`, which reports what is unprotected or allows too much in a live cluster.

use std::path::PathBuf;

use egress_policy::{Diagnostics, printable};
use egress_tiers::Profile;
use serde_json::json;

use super::options::{Output, PolicyOptions};
use super::outcome::Outcome;
use crate::cluster::audit::{self, Finding, Scope};
use crate::cluster::{Cluster, Connection};

const EXAMPLES: &str = "\
Examples:
  egress-compile audit -n sandbox
  egress-compile audit -A --profile profile.yaml -o json policies/

Exit codes: 0 no findings, 1 at least one finding, 2 invalid input, or the cluster could not be read";

/// Find pods in a live cluster that are unprotected, can reach too much, or differ from the policy files
///
/// Pods that have finished are skipped. Only Kubernetes NetworkPolicies are checked: not a CNI's own policy kinds, and
/// not whether the CNI enforces them (use verify for that).
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("namespace", |flag| {
    flag.help("The namespace to audit [default: the kubeconfig context's namespace]")
}))]
pub(super) struct Arguments {
    /// Policy files or folders to compare the cluster with; use the profile that they were compiled with. With a
    /// folder, policies that are in the cluster but not in the folder are reported too
    #[arg(value_name = "POLICY")]
    policies: Vec<PathBuf>,
    #[command(flatten)]
    options: PolicyOptions,
    /// Audit all namespaces
    #[arg(short = 'A', long, conflicts_with = "namespace")]
    all_namespaces: bool,
    /// A sidecar image that pods may run. Can be repeated [default: any image]
    #[arg(long = "image", value_name = "IMAGE", value_parser = Profile::image_name)]
    images: Vec<String>,
    #[command(flatten)]
    connection: Connection,
    /// The output format: one line for each finding, or one JSON object
    #[arg(short, long, value_enum, default_value_t)]
    output: Output,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let (profile, policies) =
        diagnostics.unless_errors(|diagnostics| arguments.options.load(&arguments.policies, diagnostics))?;
    let cluster = diagnostics.take(Cluster::connect(&arguments.connection))?;
    let namespace = arguments.options.cluster.namespace.as_deref().unwrap_or(cluster.default_namespace());
    let scope = Scope {
        namespace: (!arguments.all_namespaces).then_some(namespace),
        profile: &profile,
        images: &arguments.images,
        policies: &policies,
        expects_no_other_policies: arguments.policies.iter().any(|path| path.is_dir()),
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
    let audited =
        scope.namespace.map_or("all namespaces".to_owned(), |name| format!("the namespace {}", printable(name)));
    let mut remarks: String = cluster.skipped_reads().iter().map(|sentence| printable(sentence) + "\n").collect();
    remarks += &format!("Audited {audited}. Pods: {}. Findings: {}.\n", report.pods, report.findings.len());
    Some(Outcome { data, remarks, finding: !report.findings.is_empty() })
}
