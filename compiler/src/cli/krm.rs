//! Implements `krm`, which runs the compiler inside Kustomize: as a KRM exec function, or as an exec plugin for
//! kubectl, which does not run exec functions.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use egress_policy::document::{self, Node};
use egress_policy::read::{self, Fields, value};
use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Invalid, Located, Source, labels};
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::options::{Strictness, code};
use super::outcome::Outcome;
use crate::backend::kubernetes::policy::objects_of_each;
use crate::compile::load;
use crate::compile::policy::Defaults;
use crate::compile::policy::compile;
use crate::format::manifest::Format;
use crate::format::stream::{self, Document, Entry, entry};
use crate::format::yaml;
use crate::inject::policy::{PolicyObjects, inject, only_policy};
use crate::spec::settings::ContainerSettings;

const EXAMPLE: &str = "\
Example, as a file under `transformers:` (kind: Inject) or `generators:` (kind: Compile):
  apiVersion: egress-compile/v1
  kind: Inject
  metadata:
    name: agent
    annotations:
      config.kubernetes.io/function: \"exec: {path: egress-compile}\"
  spec: {policy: policy.yaml, profile: k3s, strict: true}

  kustomize build --enable-alpha-plugins --enable-exec .

The keys of `spec` are policy (a path, or the policy itself), profile, namespace, layout, strict and ignore,
and for Inject also image and tokenSecret.

kubectl silently skips exec functions. For kubectl, leave out the annotation,
and link this program as ~/.config/kustomize/plugin/egress-compile/v1/inject/Inject";

const KINDS: [&str; 2] = ["Compile", "Inject"];
const COMPILE_KEYS: [&str; 6] = ["policy", "profile", "namespace", "layout", "strict", "ignore"];
const INJECT_KEYS: [&str; 2] = ["image", "tokenSecret"];

/// Run as a Kustomize (KRM) function: read a ResourceList from standard input, and print the result
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Arguments {
    /// Standard input, if `detect` has already read it.
    #[arg(skip)]
    input: Option<Arc<Source>>,
    /// The path of the configuration file, when running as a plugin. A plugin's input and output are plain YAML
    /// streams.
    #[arg(skip)]
    plugin: Option<PathBuf>,
}

impl Arguments {
    /// Detects that Kustomize runs the program, which it does without a subcommand. A plugin is recognised by the name
    /// that it is run under, and a function by its input.
    pub fn detect(arguments: &[OsString]) -> Option<Self> {
        match arguments {
            [program, config] if KINDS.iter().any(|kind| Path::new(program).ends_with(kind)) => {
                Some(Self { input: None, plugin: Some(config.into()) })
            }
            [_] if !io::stdin().is_terminal() => {
                let input = standard_input().ok().filter(|input| input.text().contains("ResourceList"))?;
                Some(Self { input: Some(input), plugin: None })
            }
            _ => None,
        }
    }
}

fn standard_input() -> Result<Arc<Source>, Diagnostic> {
    Source::read("<from Kustomize>", io::stdin().lock())
}

fn field<'a>(map: &'a Node, key: &str) -> Option<&'a Node> {
    entry(map, key).map(|(_, value)| value)
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let input = diagnostics.take(arguments.input.clone().map_or_else(standard_input, Ok))?;
    let mut documents = diagnostics.unless_errors(|diagnostics| Some(stream::read(&input, diagnostics)))?;
    if let Some(path) = &arguments.plugin {
        let configs = diagnostics.take(Source::open(path).and_then(|source| document::parse(&source)))?;
        return Some(stream::to_text(&apply(configs.first(), documents, diagnostics)?, Format::Yaml).into());
    }
    // A ResourceList without an `items` key is read as a single object, which must not be passed on as an item.
    documents.retain(|document| document.object.get("functionConfig").is_none());
    let lists = diagnostics.take(document::parse_manifests(&input))?;
    let entries = apply(lists.first().and_then(|list| field(list, "functionConfig")), documents, diagnostics)?;
    let items: Value = entries.into_iter().map(Entry::into_object).collect();
    let list = json!({"apiVersion": "config.kubernetes.io/v1", "kind": "ResourceList", "items": items});
    Some(yaml::to_string(&list).into())
}

fn apply(config: Option<&Node>, documents: Vec<Document>, diagnostics: &mut Diagnostics) -> Option<Vec<Entry>> {
    let Some((kind, spec)) = config.and_then(|config| field(config, "kind").zip(field(config, "spec"))) else {
        let error = Diagnostic::error(Code::MissingKey, "there is no `functionConfig` with a `kind` and a `spec`");
        return diagnostics.take(Err(error.help("`egress-compile krm --help` shows an example")));
    };
    let injects = value::parsed(kind, diagnostics, |kind| match KINDS.contains(&kind) {
        true => Ok(kind == "Inject"),
        false => Err(Invalid::choice("kind", kind, &KINDS)),
    })?;
    let keys = [COMPILE_KEYS.as_slice(), if injects { &INJECT_KEYS } else { &[] }].concat();
    let spec = Fields::new(spec, "the function's `spec`", &keys, diagnostics)?;
    let name = config.and_then(|config| field(field(config, "metadata")?, "name"));
    let (profile, policies) = load(&spec, name, diagnostics)?;

    let entries = if injects {
        let image = spec.get("image").and_then(|image| value::parsed(image, diagnostics, Profile::image_name));
        let settings = ContainerSettings {
            token_secret: spec
                .get("tokenSecret")
                .and_then(|name| value::parsed(name, diagnostics, egress_tiers::secret_name)),
            ..ContainerSettings::new(&profile, image.as_deref())
        };
        let policy = only_policy(&policies, diagnostics)?;
        inject(documents, policy, &profile, &settings, PolicyObjects::Included, diagnostics)
    } else {
        let objects = objects_of_each(&policies, &profile, diagnostics);
        documents.into_iter().map(Entry::Read).chain(objects.into_iter().flatten().map(Entry::Generated)).collect()
    };
    strictness(&spec, diagnostics).apply(diagnostics);
    Some(entries)
}

fn strictness(spec: &Fields<'_>, diagnostics: &mut Diagnostics) -> Strictness {
    let strict = spec.get("strict").and_then(|flag| value::boolean(flag, diagnostics)).unwrap_or(false);
    let codes = spec.get("ignore").map(|list| value::list(list, diagnostics)).unwrap_or_default();
    Strictness { strict, ignore: codes.iter().filter_map(|item| value::parsed(item, diagnostics, code)).collect() }
}

/// Loads the profile and the policies. The key `policy` is a path or an inline policy, whose name defaults to the
/// function's.
fn load(spec: &Fields<'_>, name: Option<&Node>, diagnostics: &mut Diagnostics) -> Option<(Profile, Vec<Evaluator>)> {
    let profile = spec.get("profile").map_or(Some("generic"), |profile| value::text(profile, diagnostics))?;
    let layout = spec.get("layout").and_then(|name| value::parsed(name, diagnostics, str::parse));
    let profile = load::profile_with_layout(profile, layout, diagnostics)?;
    let namespace = spec.get("namespace").and_then(|name| value::parsed(name, diagnostics, labels::dns_label));
    let defaults = Defaults { namespace, ..Defaults::default() };
    let node = spec.required("policy", "policy.yaml", diagnostics)?;
    if let Some(path) = node.as_str() {
        let policies = load::policies(&[path.into()], Some(&profile), &defaults, diagnostics);
        return Some((profile, policies));
    }
    let mut policy = read::policy(node, diagnostics)?;
    if let Some(name) = name.filter(|_| policy.name.is_none()) {
        let value = value::parsed(name, diagnostics, labels::dns_label)?;
        policy.name = Some(Located { value, location: name.location.clone() });
    }
    let policy = compile(policy, &profile, &defaults, diagnostics)?;
    Some((profile, vec![policy]))
}
