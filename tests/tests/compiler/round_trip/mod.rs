//! Checks that reading a policy and writing it again leaves its meaning alone, wherever the programs do that.
//!
//! Policies are compared after their domain sets are expanded, field by field and without using the writer.

mod generate;

use egress_policy::{
    Ceiling, CompiledPolicy, Credential, Diagnostics, Evaluator, Host, Located, Policy, Protocol, Rule,
};
use egress_policy::{Source, document, read, write};
use egress_tests::model::generate::Generator;
use egress_tests::programs::Scratch;
use egress_tiers::Profile;

use crate::requests::outcome;
use crate::verdicts::Verdicts;

/// A log in which `learn` finds nothing to add.
const LOG: &str = r#"{"decision": "delegated", "layer": "net", "reason": "delegated-to-cni"}"#;

/// A folder with the profile, the files that policies include, and [`LOG`].
struct Folder {
    scratch: Scratch,
    profile: Profile,
}

impl Folder {
    fn new() -> Self {
        let scratch =
            Scratch::with(&[&generate::INCLUDED[..], &[("profile.yaml", generate::PROFILE), ("log", LOG)]].concat());
        let mut diagnostics = Diagnostics::default();
        let profile = Profile::read(&Source::new("profile.yaml", generate::PROFILE), &mut diagnostics);
        Self { scratch, profile: profile.unwrap_or_else(|| panic!("{}", diagnostics.render(false))) }
    }

    /// Returns the policy as it was read and as it was compiled, or `None` if it has an error.
    fn load(&self, text: &str) -> Option<(Policy, CompiledPolicy)> {
        self.scratch.write("policy.yaml", text);
        let source = Source::open(&self.scratch.path().join("policy.yaml")).unwrap();
        let policy = read::policies(&source, &mut Diagnostics::default()).pop()?;
        Some((policy.clone(), self.profile.compile(policy).ok()?))
    }

    /// Generates `count` policies, and returns the valid ones with their text.
    fn valid_policies(&self, seed: u64, count: usize) -> Vec<(String, Policy, CompiledPolicy)> {
        let mut generator = Generator::new(seed);
        let texts = (0..count).map(|_| generate::policy(&mut generator));
        let valid: Vec<_> =
            texts.filter_map(|text| self.load(&text).map(|(policy, compiled)| (text, policy, compiled))).collect();
        assert!(valid.len() > count * 2 / 3, "{} of {count}", valid.len());
        valid
    }
}

fn describe_rule(rule: &Rule) -> String {
    format!("{:?} {:?} {:?}", rule.meaning(), rule.description, rule.owner)
}

fn describe_credential(credential: &Credential) -> String {
    let Credential { name, source, hosts, not_hosts, wildcard_apex, ports, requests, .. } = credential;
    let Credential { headers, query, basic, env, fails_open, .. } = credential;
    let [hosts, not_hosts] = [hosts, not_hosts].map(|list| list.iter().map(describe_rule).collect::<Vec<_>>());
    format!(
        "{name} {source} {hosts:?} {not_hosts:?} {wildcard_apex} {ports} {requests:?} {headers:?} {query:?} {basic:?} \
         {env:?} {fails_open}"
    )
}

fn value<T>(key: &Option<Located<T>>) -> Option<&T> {
    key.as_ref().map(|located| &located.value)
}

/// Returns one line for each setting, rule, credential and test.
fn meaning(compiled: &CompiledPolicy) -> Vec<String> {
    let policy = &compiled.policy;
    let mut lines = vec![
        format!("{:?} {:?} {:?}", value(&policy.name), value(&policy.namespace), policy.pod_selector),
        format!("{} {:?} {:?}", compiled.tier.name, compiled.tier.default_action, compiled.default_action()),
        format!("{:?} {} {}", policy.description, policy.wildcard_apex, policy.require_full_isolation),
        format!("{} {} {:?}", policy.audit.is_some(), policy.inspect, policy.decrypt),
        format!("{} {} {:?}", policy.explain_denials, policy.log_paths, compiled.claims()),
        format!("{:?} {:?}", value(&policy.layout), policy.gateway.as_ref().map(|keys| (keys.address, keys.replicas))),
        format!("{:?} {:?} {:?}", compiled.facts, compiled.withheld, compiled.canary),
    ];
    lines.extend(policy.rules.iter().chain(&compiled.tier.rules).chain(&compiled.guardrails.deny).map(describe_rule));
    lines.extend(policy.credentials.iter().map(describe_credential));
    let guardrails = &compiled.guardrails;
    lines.push(format!("{:?}", guardrails.forbid));
    if let Some(ceiling) = &guardrails.ceiling {
        lines.extend(meaning(&CompiledPolicy::new(
            ceiling.policy.clone(),
            ceiling.tier.clone(),
            compiled.facts.clone(),
        )));
    }
    for test in &policy.tests {
        let is_tcp = matches!(test.to.port.parts(), Some((Protocol::Tcp, _)));
        let request = test.request.as_ref().filter(|_| compiled.decrypts() && is_tcp);
        let request = request.filter(|_| matches!(test.to.host, Host::Name(_)));
        lines.push(format!("{} {:?} {request:?} {:?}", test.to, test.address, test.expect));
    }
    lines
}

#[track_caller]
fn assert_same_meaning(original: &CompiledPolicy, again: Option<CompiledPolicy>, text: &str, written: &str) {
    let again = again.unwrap_or_else(|| panic!("{text}\nis written as the invalid policy\n{written}"));
    assert_eq!(meaning(&again), meaning(original), "{text}\nis written as\n{written}");
}

#[test]
fn generated_policies_use_every_key_of_the_schema() {
    let texts: String = Folder::new().valid_policies(1, 600).into_iter().map(|(text, ..)| text).collect();
    let schema = read::schema();
    for definition in ["policy", "rule", "credential"] {
        let keys = schema["definitions"][definition]["properties"].as_object().unwrap().keys();
        for key in keys.filter(|key| !key.contains('_')) {
            assert!(texts.contains(&format!("{key}: ")), "add `{key}` to the generator, and its field to `meaning`");
        }
    }
}

#[test]
fn written_policy_has_the_same_meaning() {
    let folder = Folder::new();
    for (text, policy, compiled) in folder.valid_policies(2, 1000) {
        // The sidecar saves a policy after its sets are expanded. `learn` writes it before, with or without `include`.
        let forms = [write::policy(&compiled.policy), write::policy(&policy), write::policy_with_include(&policy)];
        for written in forms.iter().map(write::to_text) {
            assert_same_meaning(&compiled, folder.load(&written).map(|(_, again)| again), &text, &written);
        }
    }
}

#[test]
fn written_compiled_policy_has_the_same_meaning() {
    let keys = "guardrails: {deny: ['*.a.test', '@go-storage', '198.51.100.0/24:25'], forbid: [any-port]}";
    let guardrails = Profile::read(&Source::new("profile.yaml", keys), &mut Diagnostics::default()).unwrap().guardrails;
    for (index, (text, _, mut compiled)) in Folder::new().valid_policies(3, 800).into_iter().enumerate() {
        compiled.policy.require_full_isolation = true;
        if index % 2 == 0 {
            compiled.facts.protect_private = false;
            compiled.withheld = vec!["10.20.0.0/16".parse().unwrap()];
            compiled.canary = Some("10.43.0.1:443".parse().unwrap());
            compiled.guardrails = guardrails.clone();
            compiled.guardrails.ceiling = Some(Box::new(Ceiling::new(compiled.policy.clone(), compiled.tier.clone())));
        }
        let written = write::to_text(&write::compiled(&compiled));
        let documents = document::parse(&Source::new("policy.json", &written)).unwrap();
        assert_same_meaning(&compiled, read::compiled(&documents[0], &mut Diagnostics::default()), &text, &written);
    }
}

#[test]
fn learn_without_new_rules_only_removes_audit_and_writes_the_name() {
    let folder = Folder::new();
    let mut compared = 0;
    for (text, _, mut compiled) in folder.valid_policies(4, 200) {
        folder.scratch.write("default.yaml", &text);
        let run = folder.scratch.run("learn --profile profile.yaml -n sandbox --policy default.yaml log");
        // The command line checks more than the library, such as a gateway's settings.
        if run.code != 0 {
            continue;
        }
        let policy = &mut compiled.policy;
        for (key, default) in [(&mut policy.name, "default"), (&mut policy.namespace, "sandbox")] {
            key.get_or_insert(Located { value: default.to_owned(), location: policy.location.clone() });
        }
        policy.audit = None;
        assert_same_meaning(&compiled, folder.load(&run.stdout).map(|(_, again)| again), &text, &run.stdout);
        compared += 1;
    }
    assert!(compared > 80, "{compared}");
}

#[test]
fn learn_does_not_open_port_80_for_a_set_with_request_rules() {
    let policy = "egress: [{action: allow, target: '@npm', http: [{methods: [GET]}]}]";
    let scratch = Scratch::with(&[("a.yaml", policy), ("log", LOG)]);
    for format in ["yaml", "json"] {
        let learned = scratch.run(&format!("learn --policy a.yaml -o {format} log")).success();
        Verdicts::of(&learned).expect("registry.npmjs.org:443", "registry.npmjs.org:80");
    }
}

#[test]
fn converted_allowlist_allows_the_same_traffic() {
    let hosts = "a.test x.a.test x1.b.test b.test registry.npmjs.org deb.debian.org storage.googleapis.com git.test \
        mirror.test any.test x.docs.test docs.test";
    let (folder, mut generator) = (Folder::new(), Generator::new(5));
    let traffic = |text: &str| {
        let verdicts = Verdicts(Evaluator::new(folder.load(text).expect(text).1).unwrap());
        let mut allowed = Vec::new();
        for (host, port) in hosts.split_whitespace().flat_map(|host| [22, 80, 443, 8443].map(|port| (host, port))) {
            let requests = [("GET", "/proxy-golang-org-prod/a"), ("PUT", "/")];
            let outcomes = requests.map(|(method, path)| outcome(&verdicts, host, port, method, path).is_some());
            allowed.push((host, port, outcomes, verdicts.allows(&format!("{host}:{port}/udp"))));
        }
        allowed
    };
    for list in (0..60).map(|_| generate::allowlist(&mut generator)).filter(|list| list != "[]") {
        folder.scratch.write("list.yaml", &list);
        let converted = folder.scratch.run("convert list.yaml").success();
        assert_eq!(traffic(&converted), traffic(&list), "{list}\nis converted to\n{converted}");
    }
}
