//! Implements `claim`, `grant` and `release`, which change what one pod of a pool may reach.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use egress_policy::{Action, Claim, Code, Diagnostic, Diagnostics, Time, labels, printable, read};

use super::options::pod_name;
use super::outcome::{Outcome, wants_colour};
use crate::cluster::claim::{self, Edit, Enforcement, Request, annotation_text};
use crate::cluster::{Cluster, Connection, duration};
use crate::compile::load;
use crate::review::claim::read_claim;
use crate::review::grant::{AlreadyAllowed, Grant};

const EXIT_CODES: &str = "\
Exit codes: 0 enforced, 1 the pool does not allow it and nothing was changed, 2 invalid input, the pod cannot have a
claim, or the claim was not confirmed in time";

/// The flags that all three commands have.
#[derive(clap::Args)]
struct PodOptions {
    /// The pod's namespace [default: the kubeconfig context's namespace]
    #[arg(short, long, value_parser = labels::dns_label)]
    namespace: Option<String>,
    /// How long to wait at most until the change is enforced, such as 30s or 2m
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = duration)]
    timeout: Duration,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
struct SetsOption {
    /// The profile that defines your own domain sets. The guardrails always come from the pool in the cluster
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    profile: String,
}

/// Narrow one pod of a pool to its own policy, and wait until that is enforced
///
/// Checks POLICY against the pod's pool, which is a policy with `claims`, and writes it to the pod's annotation
/// egress-compile/claim. It replaces the pod's earlier claim and grants.
#[derive(clap::Args)]
#[command(override_usage = "egress-compile claim [OPTIONS] <POD> <POLICY>
       egress-compile claim [--profile <PRESET|FILE>] --print <POLICY>")]
#[command(after_help = format!("Examples:
  egress-compile claim -n sandbox pool-5d8f7c-x2k4q task.yaml
  echo '[\"@pypi\"]' | egress-compile claim -n sandbox pool-5d8f7c-x2k4q -
  egress-compile claim --print task.yaml

{EXIT_CODES}"))]
pub(super) struct ClaimArguments {
    /// The pod's name, with or without `pod/`. Leave it out with --print
    #[arg(value_name = "POD")]
    pod_or_policy: String,
    /// The claim: a file, or - for standard input. It may be a list, or have egress, defaultAction and the names of
    /// the pool's credentials. OpenSandbox's and sandbox0's formats work too
    #[arg(required_unless_present = "print", conflicts_with = "print")]
    policy: Option<PathBuf>,
    /// Print the annotation's value for POLICY. No cluster is used, so the claim is not checked against a pool
    #[arg(long)]
    print: bool,
    #[command(flatten)]
    sets: SetsOption,
    #[command(flatten)]
    options: PodOptions,
}

/// Allow one pod of a pool another destination for a limited time, and wait until that is enforced
///
/// Adds a rule with `expires` to the start of the pod's claim, and removes the rules that have expired.
#[derive(clap::Args)]
#[command(after_help = format!("Example:
  egress-compile grant -n sandbox pool-5d8f7c-x2k4q pypi.org:443 --for 15m

{EXIT_CODES}"))]
pub(super) struct GrantArguments {
    /// The pod's name, with or without `pod/`
    #[arg(value_parser = pod_name)]
    pod: String,
    /// What to allow, as in a list: a domain, an IP range or a domain set, with optional ports
    entry: String,
    /// How long the grant lasts, such as 90s, 15m or 1h30m
    #[arg(long = "for", value_name = "DURATION", value_parser = duration)]
    duration: Duration,
    #[command(flatten)]
    sets: SetsOption,
    #[command(flatten)]
    options: PodOptions,
}

/// Deny one pod of a pool all domains and IP addresses, and wait until that is enforced
///
/// Writes a claim that allows nothing and has no credentials. The pool's pod rules still apply.
#[derive(clap::Args)]
#[command(after_help = "Example:
  egress-compile release -n sandbox pool-5d8f7c-x2k4q

Exit codes: 0 enforced, 2 invalid input, the pod cannot have a claim, or the claim was not confirmed in time")]
pub(super) struct ReleaseArguments {
    /// The pod's name, with or without `pod/`
    #[arg(value_parser = pod_name)]
    pod: String,
    #[command(flatten)]
    options: PodOptions,
}

impl SetsOption {
    fn read_claim(&self, path: &Path, diagnostics: &mut Diagnostics) -> Option<Claim> {
        let profile = load::profile(&self.profile, diagnostics)?;
        read_claim(path, &profile.sets, diagnostics)
    }
}

pub(super) fn claim(arguments: &ClaimArguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let first = &arguments.pod_or_policy;
    if arguments.print {
        let claim = arguments.sets.read_claim(Path::new(first), diagnostics)?;
        return diagnostics.take(annotation_text(&claim)).map(|text| (text + "\n").into());
    }
    let not_a_pod = |help| Diagnostic::error(Code::InvalidValue, format!("`{first}` is not a pod's name")).help(help);
    let pod = diagnostics.take(pod_name(first).map_err(not_a_pod))?;
    let claim = arguments.sets.read_claim(arguments.policy.as_ref()?, diagnostics)?;
    change(&pod, Edit::Replace(Box::new(claim)), &arguments.options, diagnostics)
}

pub(super) fn grant(arguments: &GrantArguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let profile = load::profile(&arguments.sets.profile, diagnostics)?;
    let rules = read::argument_rules("ENTRY", Action::Allow, &arguments.entry, &profile.sets);
    let rules = diagnostics.take(rules.map_err(|invalid| Diagnostic::invalid(Code::InvalidValue, invalid)))?;
    let grant = diagnostics.take(Grant::new(rules, SystemTime::now(), arguments.duration))?;
    change(&arguments.pod, Edit::Grant(grant), &arguments.options, diagnostics)
}

pub(super) fn release(arguments: &ReleaseArguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    change(&arguments.pod, Edit::Release, &arguments.options, diagnostics)
}

fn change(pod: &str, edit: Edit, options: &PodOptions, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    if diagnostics.errors() > 0 {
        return None;
    }
    let cluster = diagnostics.take(Cluster::connect(&options.connection))?;
    let namespace = options.namespace.as_deref().unwrap_or(cluster.default_namespace());
    let request = Request { namespace, pod, edit, time: Time::from(SystemTime::now()), timeout: options.timeout };
    let remark = match diagnostics.take(claim::change(&cluster, &request))? {
        claim::Outcome::Refused(excess) => {
            // An excess is a finding and not invalid input, so these errors are the command's output.
            let mut errors = Diagnostics::default();
            excess.into_iter().for_each(|error| errors.push(error));
            let remarks = errors.render(wants_colour(&std::io::stderr())) + "Nothing was changed.\n";
            return Some(Outcome { remarks, finding: true, ..Outcome::default() });
        }
        claim::Outcome::Finished => format!("The pod {pod} has finished, so there is nothing to release."),
        claim::Outcome::Done(enforcement, already_allowed) => {
            result(&request, already_allowed) + &caveat(&enforcement, namespace)
        }
    };
    Some(Outcome { remarks: printable(&remark) + "\n", ..Outcome::default() })
}

fn result(Request { pod, edit, .. }: &Request<'_>, already_allowed: Option<AlreadyAllowed>) -> String {
    let unchanged = |reason| format!("Nothing was changed, because the pod {pod} {reason}.");
    match (edit, already_allowed) {
        (_, Some(AlreadyAllowed::ByPool)) => unchanged("has no claim, and its pool already allows this"),
        (_, Some(AlreadyAllowed::Permanently)) => unchanged("is already allowed this, with no time limit"),
        (_, Some(AlreadyAllowed::Longer)) => unchanged("is already allowed this for at least as long"),
        (Edit::Replace(_), None) => format!("The pod {pod} is claimed."),
        (Edit::Grant(grant), None) => format!("The pod {pod} has the grant until {}.", grant.end()),
        (Edit::Release, None) => format!("The pod {pod} is released: all domains and IP addresses are denied."),
    }
}

fn caveat(enforcement: &Enforcement, namespace: &str) -> String {
    match enforcement {
        Enforcement::InForce => String::new(),
        Enforcement::WhenItStarts => " It is not scheduled yet, and will start with this claim in force.".to_owned(),
        Enforcement::PoolIsBehind => format!(
            " An older revision of its pool still applies; `egress-compile status -n {namespace} --wait` updates it."
        ),
    }
}
