//! The functions that other programs call: [`compile`] and [`inject`].

use std::fmt;
use std::sync::Arc;

use egress_policy::read::value::tier_name;
use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Invalid, Source, labels, read};
use egress_tiers::{Profile, secret_name};
use serde_json::Value;

use crate::backend::kubernetes::policy::objects_of_each;
use crate::compile::load;
use crate::compile::policy::{self as compile_policy, Defaults};
use crate::format::manifest::Format;
use crate::format::stream::{self, Entry};
use crate::inject::policy::{self as inject_policy, PolicyObjects};
use crate::spec::settings::ContainerSettings;

/// The settings of [`compile`] and [`inject`]. Each field corresponds to the command-line flag of the same name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The description of the cluster. It also has the sidecar's image and the default layout.
    pub profile: Profile,
    /// The namespace of a policy that has none. A policy with a different namespace is an error.
    pub namespace: Option<String>,
    /// The name of a policy that has none. By default, it comes from the name of the policy's [`Source`].
    pub name: Option<String>,
    /// The tier of a policy that has none.
    pub tier: Option<String>,
    /// Whether every warning is an error.
    pub strict: bool,
    /// For [`inject`]: the Secret whose key `token` authorises writes to the sidecar's API.
    pub token_secret: Option<String>,
    /// For [`inject`]: whether to omit the policy's own objects, because you apply them separately.
    pub workloads_only: bool,
}

impl Options {
    /// Creates the default options for a profile, given the name of a preset or the path of a profile file.
    pub fn new(profile: &str) -> Result<Self, Error> {
        let mut diagnostics = Diagnostics::default();
        let profile = diagnostics.unless_errors(|diagnostics| load::profile(profile, diagnostics));
        profile.map(Self::with_profile).ok_or(Error { diagnostics })
    }

    /// Creates the default options for a profile that you have loaded yourself.
    pub fn with_profile(profile: Profile) -> Self {
        Self {
            profile,
            namespace: None,
            name: None,
            tier: None,
            strict: false,
            token_secret: None,
            workloads_only: false,
        }
    }

    /// Rejects the values that the command line's own parsers would reject.
    fn validate(&self, diagnostics: &mut Diagnostics) {
        let results: [(&str, Option<Result<String, Invalid>>); 5] = [
            ("namespace", self.namespace.as_deref().map(labels::dns_label)),
            ("name", self.name.as_deref().map(labels::dns_label)),
            ("tier", self.tier.as_deref().map(tier_name)),
            ("token_secret", self.token_secret.as_deref().map(secret_name)),
            ("profile.sidecar_image", Some(Profile::image_name(&self.profile.sidecar_image))),
        ];
        for (option, result) in results {
            if let Some(Err(Invalid { message, help })) = result {
                let message = format!("the option `{option}` is invalid: {message}");
                diagnostics.push(Diagnostic::error(Code::InvalidValue, message).help(help));
            }
        }
    }
}

/// The Kubernetes objects that [`compile`] or [`inject`] produced, in the order in which they must be applied.
#[non_exhaustive]
pub struct Output {
    /// The warnings. Show them to the user: a warning can mean that something is less protected than it seems.
    pub warnings: Diagnostics,
    entries: Vec<Entry>,
}

impl Output {
    /// Returns each object as JSON, which `serde_json::from_value` turns into a type of `k8s-openapi`.
    pub fn objects(&self) -> impl Iterator<Item = &Value> {
        self.entries.iter().map(Entry::object)
    }

    /// Prints the objects exactly as the command line does.
    pub fn to_text(&self, format: Format) -> String {
        stream::to_text(&self.entries, format)
    }
}

impl fmt::Debug for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let objects: Vec<&Value> = self.objects().collect();
        f.debug_struct("Output").field("objects", &objects).field("warnings", &self.warnings).finish()
    }
}

/// The input was invalid, so no objects were produced. It displays as the command line's diagnostics do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Error {
    /// All errors and warnings, each with a stable code and its location in the input.
    pub diagnostics: Diagnostics,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.diagnostics.render(false).trim_end())
    }
}

impl std::error::Error for Error {}

/// Compiles every policy in a source to its Kubernetes objects.
///
/// It does no I/O, except to read the files under `include`. Only a source from [`Source::open`] may have that key.
///
/// ```
/// use egress_compile::{Options, Source, compile};
///
/// let mut options = Options::new("generic")?;
/// options.namespace = Some("sandbox".to_owned());
///
/// let output = compile(&Source::new("agent.yaml", "[pypi.org:443]"), &options)?;
/// let kinds: Vec<_> = output.objects().map(|object| &object["kind"]).collect();
/// assert_eq!(kinds, ["NetworkPolicy", "NetworkPolicy", "ConfigMap"]);
///
/// let error = compile(&Source::new("agent.yaml", "tier: restrictd"), &options).unwrap_err();
/// assert!(error.to_string().contains("did you mean `restricted`?"));
/// # Ok::<(), egress_compile::Error>(())
/// ```
pub fn compile(policies: &Arc<Source>, options: &Options) -> Result<Output, Error> {
    run(options, |diagnostics| {
        let policies = compile_policies(policies, options, diagnostics);
        let objects = objects_of_each(&policies, &options.profile, diagnostics);
        Some(objects.into_iter().flatten().map(Entry::Generated).collect())
    })
}

/// Protects every workload in a stream of Kubernetes objects with one policy. Like [`compile`], it reads
/// only the files that the policy includes.
///
/// `workloads` is YAML or JSON, as kubectl reads it. The output has the policy's objects, and every object of the
/// input.
///
/// ```
/// use egress_compile::{Options, Source, inject};
///
/// let policy = Source::new("agent.yaml", "[pypi.org:443]");
/// let pod = "{apiVersion: v1, kind: Pod, metadata: {name: a}, spec: {containers: [{name: a, image: agent}]}}";
///
/// let output = inject(&policy, &Source::new("pod.yaml", pod), &Options::new("generic")?)?;
/// let pod = output.objects().last().unwrap();
/// assert_eq!(pod["spec"]["initContainers"][0]["name"], "egress-sidecar");
/// # Ok::<(), egress_compile::Error>(())
/// ```
pub fn inject(policy: &Arc<Source>, workloads: &Arc<Source>, options: &Options) -> Result<Output, Error> {
    run(options, |diagnostics| {
        let policies = compile_policies(policy, options, diagnostics);
        let documents = inject_policy::read_workloads(std::slice::from_ref(workloads), diagnostics)?;
        let policy = inject_policy::only_policy(&policies, diagnostics)?;
        let token_secret = options.token_secret.clone();
        let settings = ContainerSettings { token_secret, ..ContainerSettings::new(&options.profile, None) };
        let objects = if options.workloads_only { PolicyObjects::Omitted } else { PolicyObjects::Included };
        Some(inject_policy::inject(documents, policy, &options.profile, &settings, objects, diagnostics))
    })
}

fn compile_policies(source: &Arc<Source>, options: &Options, diagnostics: &mut Diagnostics) -> Vec<Evaluator> {
    let defaults =
        Defaults { namespace: options.namespace.clone(), name: options.name.clone(), tier: options.tier.clone() };
    let policies = read::policies(source, diagnostics).into_iter();
    policies.filter_map(|policy| compile_policy::compile(policy, &options.profile, &defaults, diagnostics)).collect()
}

/// Runs `build` if the options are valid, and returns its objects only if nothing reported an error.
fn run(options: &Options, build: impl FnOnce(&mut Diagnostics) -> Option<Vec<Entry>>) -> Result<Output, Error> {
    let mut diagnostics = Diagnostics::default();
    options.validate(&mut diagnostics);
    let entries = if diagnostics.errors() == 0 { build(&mut diagnostics) } else { None };
    if options.strict {
        diagnostics.deny_warnings();
    }
    match entries {
        Some(entries) if diagnostics.errors() == 0 => Ok(Output { entries, warnings: diagnostics }),
        _ => Err(Error { diagnostics }),
    }
}
