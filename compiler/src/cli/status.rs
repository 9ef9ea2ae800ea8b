//! Implements `status`, which shows the revision of its policy that each pod enforces.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use egress_policy::{Claims, Code, Diagnostic, Diagnostics, labels, printable, read};
use serde_json::{Value, json};

use super::options::Output;
use super::outcome::Outcome;
use crate::cluster::status::{self, ClaimStatus, ExpectedPolicy, PodStatus, PolicyStatus, Scope, State};
use crate::cluster::{Cluster, Connection, duration};
use crate::compile::policy::name_from_file;
use crate::format::input;
use crate::review::text::{aligned, counted};

const EXAMPLES: &str = "\
Examples:
  egress-compile status -A
  egress-compile policy.json -n sandbox | kubectl apply -f - &&
    egress-compile status -n sandbox --wait policy.json

Exit codes: 0 all pods are up to date, 1 a pod is outdated or unhealthy, 2 invalid input, or the cluster could not be read";

/// How many hex digits of a revision the table shows.
const SHORT_REVISION: usize = 12;

/// Show which revision of its policy each pod and gateway enforces, or wait until all enforce the latest
///
/// A revision is the SHA-256 of policy.json in the policy's ConfigMap. Each pod is queried by port-forwarding. The
/// command cannot see whether the CNI has applied a changed NetworkPolicy. For a pool, it also shows each pod's claim.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// A policy's name, or a policy file or folder, from which only the names and namespaces are read. It is a failure
    /// if such a policy is not in the cluster [default: every policy]
    #[arg(value_name = "POLICY")]
    policies: Vec<String>,
    /// The namespace to check [default: the one in the policy files, or else the kubeconfig context's]
    #[arg(short, long, value_parser = labels::dns_label)]
    namespace: Option<String>,
    /// Check all namespaces
    #[arg(short = 'A', long, conflicts_with = "namespace")]
    all_namespaces: bool,
    /// Annotate the pods that enforce an old revision, so that the kubelet refreshes their volumes immediately, and
    /// return when all enforce the latest revision and their claims
    #[arg(long)]
    wait: bool,
    /// How long --wait waits at most, such as 30s or 2m
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = duration)]
    timeout: Duration,
    #[command(flatten)]
    connection: Connection,
    /// The output format: a table, or one JSON object
    #[arg(short, long, value_enum, default_value_t)]
    output: Output,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let cluster = diagnostics.take(Cluster::connect(&arguments.connection))?;
    let wanted = diagnostics.unless_errors(|diagnostics| named_policies(arguments, &cluster, diagnostics))?;
    let namespaces: BTreeSet<&str> = wanted.iter().filter_map(|policy| policy.namespace.as_deref()).collect();
    let namespace = match namespaces.len() {
        _ if arguments.all_namespaces => None,
        0 => default_namespace(arguments, &cluster),
        1 => namespaces.first().copied(),
        _ => None,
    };
    let scope = Scope { namespace, wanted: &wanted };
    let policies =
        if arguments.wait { status::wait(&cluster, &scope, arguments.timeout) } else { status::read(&cluster, &scope) };
    let policies = diagnostics.take(policies)?;
    if let Some(namespace) = namespace.filter(|_| policies.is_empty()) {
        diagnostics.take(status::check_namespace(&cluster, namespace))?;
    }
    let data = match arguments.output {
        Output::Text => policies.iter().map(table).collect(),
        Output::Json => format!("{:#}\n", json!({"policies": policies.iter().map(to_json).collect::<Value>()})),
    };
    let searched = namespace.map_or("any namespace".to_owned(), |name| format!("the namespace {}", printable(name)));
    let unhealthy = policies.iter().filter(|policy| !policy.is_healthy()).count();
    let mut remarks = match unhealthy {
        _ if policies.is_empty() => format!("There is no policy in {searched}.\n"),
        0 => String::new(),
        _ => format!("{} not enforced by every pod.\n", counted(unhealthy, "policy is", "policies are")),
    };
    if policies.iter().flat_map(|policy| &policy.pods).any(|pod| pod.state == State::Terminating) {
        remarks += "The kubelet does not refresh a terminating pod, so it keeps its old rules until it exits.\n";
    }
    remarks.extend(policies.iter().map(claim_remarks));
    Some(Outcome { data, remarks, finding: unhealthy > 0 })
}

/// Returns the namespace to search for a policy that does not set one, or `None` for all namespaces.
fn default_namespace<'a>(arguments: &'a Arguments, cluster: &'a Cluster) -> Option<&'a str> {
    arguments.namespace.as_deref().or((!arguments.all_namespaces).then(|| cluster.default_namespace()))
}

fn named_policies(
    arguments: &Arguments,
    cluster: &Cluster,
    diagnostics: &mut Diagnostics,
) -> Option<BTreeSet<ExpectedPolicy>> {
    let (mut wanted, fallback_namespace) = (BTreeSet::new(), default_namespace(arguments, cluster));
    for word in &arguments.policies {
        // A chart's folder often has the same name as its policy, so a deployed policy takes precedence over a path.
        if labels::dns_label(word).is_ok()
            && (!Path::new(word).exists()
                || diagnostics.take(status::names(cluster, fallback_namespace))?.contains(word))
        {
            wanted.insert(ExpectedPolicy { namespace: fallback_namespace.map(str::to_owned), name: word.clone() });
            continue;
        }
        for source in input::sources(Path::new(word), diagnostics) {
            for policy in read::policies(&source, diagnostics) {
                if let Some((given, own)) = arguments.namespace.as_ref().zip(policy.namespace.as_ref())
                    && *given != own.value
                {
                    let error =
                        Diagnostic::error(Code::Conflict, format!("`--namespace {given}` contradicts the policy"));
                    diagnostics.push(error.at(&own.location, "").help("remove the flag"));
                }
                wanted.insert(ExpectedPolicy {
                    namespace: policy.namespace.map(|own| own.value).or(fallback_namespace.map(str::to_owned)),
                    name: policy.name.map_or_else(|| name_from_file(&source), |name| name.value),
                });
            }
        }
    }
    Some(wanted)
}

fn short(revision: Option<&String>) -> String {
    revision.map_or("-".to_owned(), |hash| hash.trim_start_matches("sha256:").chars().take(SHORT_REVISION).collect())
}

fn table(policy: &PolicyStatus) -> String {
    let mut heading = format!("{}/{}", policy.namespace, policy.name).trim_start_matches('/').to_owned();
    heading.extend(policy.revision.as_ref().map(|revision| format!("  revision {}", short(Some(revision)))));
    heading.extend(policy.claims.map(|claims| format!("  claims {}", claims.as_str())));
    heading.extend(policy.error().map(|error| format!("  {error}")));
    if policy.pods.is_empty() {
        return format!("{}\n  no pods\n", printable(&heading));
    }
    let row = |pod: &PodStatus| {
        let claim = pod.claim.as_ref().map_or("-", |claim| claim.state);
        let revision = short(pod.revision.as_ref());
        [&pod.name, pod.role.as_str(), &revision, claim, pod.state.as_str(), &pod.all_errors().join(", ")]
            .map(str::to_owned)
    };
    let titles = ["POD", "ROLE", "REVISION", "CLAIM", "STATE", "ERRORS"].map(str::to_owned);
    let rows = [titles].into_iter().chain(policy.pods.iter().map(row));
    let lines: Vec<String> = if policy.pods.iter().any(|pod| pod.claim.is_some()) {
        aligned(&rows.collect::<Vec<_>>()).collect()
    } else {
        let rows = rows.map(|[name, role, revision, _, state, errors]| [name, role, revision, state, errors]);
        aligned(&rows.collect::<Vec<_>>()).collect()
    };
    format!("{}\n{}", printable(&heading), lines.iter().map(|line| format!("  {line}\n")).collect::<String>())
}

/// Says what is wrong with the claims of a policy's pods, and what its pods without a claim can reach.
fn claim_remarks(policy: &PolicyStatus) -> String {
    let claims = || policy.pods.iter().filter_map(|pod| Some((&pod.name, pod.claim.as_ref()?)));
    let problem = |(name, claim): (_, &ClaimStatus)| Some(format!("The pod {name} {}.", claim.problem()?));
    let mut sentences: Vec<String> = claims().filter_map(problem).collect();
    let unclaimed = claims().filter(|(_, claim)| claim.hash().is_none() && claim.error().is_none()).count();
    if unclaimed > 0 {
        let effect = match policy.claims {
            Some(Claims::Optional) => "the pool's whole policy applies",
            _ => "all domains and IP addresses are denied",
        };
        sentences.push(format!(
            "In {}, {} no claim, so {effect}.",
            policy.name,
            counted(unclaimed, "pod has", "pods have")
        ));
    }
    sentences.iter().map(|sentence| printable(sentence) + "\n").collect()
}

fn to_json(policy: &PolicyStatus) -> Value {
    let pod = |pod: &PodStatus| {
        let entry = json!({
            "name": pod.name,
            "role": pod.role.as_str(),
            "revision": pod.revision,
            "state": pod.state.as_str(),
            "errors": pod.all_errors(),
        });
        let claim = |claim: &ClaimStatus| json!({"state": claim.state, "hash": claim.hash(), "enforced": claim.is_enforced, "problem": claim.problem()});
        with_entry(entry, "claim", pod.claim.as_ref().map(claim))
    };
    let entry = json!({
        "namespace": policy.namespace,
        "name": policy.name,
        "revision": policy.revision,
        "errors": Vec::from_iter(policy.error()),
        "pods": policy.pods.iter().map(pod).collect::<Value>(),
    });
    with_entry(entry, "claims", policy.claims.map(|claims| claims.as_str().into()))
}

fn with_entry(mut object: Value, key: &str, value: Option<Value>) -> Value {
    if let Some((object, value)) = object.as_object_mut().zip(value) {
        object.insert(key.to_owned(), value);
    }
    object
}
