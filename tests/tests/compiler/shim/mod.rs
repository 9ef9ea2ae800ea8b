//! Tests the shim under Node, its types, and its Content-Security-Policy. The sidecar suite tests the shim in Chromium.

mod csp;
mod verdicts;

use std::process::Command;

use egress_policy::{Diagnostics, Evaluator, Port, Request, Source, read};
use egress_tests::programs::{Run, Scratch, compile, root, tool};
use egress_tiers::Profile;
use serde_json::{Value, json};

fn evaluator(profile: &str, policy: &str) -> Evaluator {
    let mut diagnostics = Diagnostics::default();
    let profile = Profile::read(&Source::new("profile.yaml", profile), &mut diagnostics).unwrap();
    let policy = read::policies(&Source::new("policy.yaml", policy), &mut diagnostics).remove(0);
    Evaluator::new(profile.compile(policy).unwrap()).unwrap()
}

/// A request whose verdict is compared between the shim and the evaluator.
#[derive(Clone, Debug)]
struct Probe {
    host: String,
    port: u16,
    request: Request,
}

impl Probe {
    fn new(host: &str, port: u16, method: &str, path: &str) -> Self {
        Self { host: host.to_owned(), port, request: Request::new(method, path, false) }
    }

    /// Returns the evaluator's verdict. A domain is assumed to resolve to a public address that no generated rule
    /// mentions.
    fn passes(&self, evaluator: &Evaluator) -> bool {
        let port = Port::tcp(self.port);
        if let Ok(address) = self.host.parse() {
            return evaluator.connect(address, port, &[]).verdict.passes();
        }
        let (lookup, compiled) = (evaluator.lookup(&self.host), evaluator.compiled());
        // If pods have no IPv4, a rule for the whole NAT64 prefix mentions every IPv4 address.
        let mut rules = compiled.policy.rules.iter().chain(compiled.expired_rules());
        let mentions_all = rules.any(|rule| rule.target.text().as_deref() == Some("64:ff9b::/96"));
        let address = match compiled.facts.reached_at([1, 0, 0, 0].into()) {
            address if address.is_ipv6() && mentions_all => "2000::".parse().unwrap(),
            address => address,
        };
        lookup.decision.verdict.passes()
            && evaluator.connect(address, port, &lookup.allows).verdict.passes()
            && (!evaluator.decrypts_on(&self.host, port)
                || evaluator.request(&self.host, port, Some(address), &self.request).decision.verdict.passes())
    }

    fn json(&self) -> Value {
        let host = if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() };
        let headers: Value =
            self.request.overrides.iter().map(|method| json!(["X-HTTP-Method-Override", method])).collect();
        let url = format!("https://{host}:{}{}", self.port, self.request.path);
        json!({"url": url, "method": self.request.method, "headers": headers})
    }
}

/// Runs `tests/shim/verdicts.mjs`, and returns its line of output for each case.
fn under_node(scratch: &Scratch, cases: Value) -> Vec<String> {
    let mut node = Command::new(tool("node"));
    node.arg(root().join("tests/shim/verdicts.mjs")).current_dir(scratch.path());
    Run::of(&mut node, cases.to_string()).success().lines().map(str::to_owned).collect()
}

fn with_shim(policy: &str) -> Scratch {
    Scratch::with(&[("egress-shim.mjs", &compile(&["shim", "-"], policy).success())])
}

/// Returns the shim's verdicts on whitespace-separated URLs.
fn verdicts_on(policy: &str, urls: &str) -> String {
    let requests: Value = urls.split_whitespace().map(|url| json!({"url": url})).collect();
    under_node(&with_shim(policy), json!([{"file": "egress-shim.mjs", "requests": requests}])).remove(0)
}

#[test]
fn guardrails_limit_an_updated_list_and_the_header() {
    let profile = "guardrails:
      deny: ['*.no.a.test', 198.51.100.7]
      ceiling:
        egress: [{action: allow, target: '*.a.test', ports: [443]}, {action: allow, target: 198.51.100.0/24, ports: [8080]},
          {action: allow, target: ended.test, expires: 2020-01-01}, {action: allow, target: later.test, expires: 2999-01-01}]";
    let policy = "{wildcardApex: false, allowList: ['no.a.test:443', 'x.a.test:443']}";
    let scratch = Scratch::with(&[("profile.yaml", profile), ("policy.yaml", policy)]);
    scratch.write("egress-shim.mjs", scratch.run("shim --profile profile.yaml policy.yaml").success());
    let list = ["*.a.test", "b.test", "198.51.100.0/24", "ended.test", "later.test"];
    let allowed = ["https://y.a.test", "http://198.51.100.8:8080", "https://later.test"];
    let blocked =
        ["https://no.a.test", "http://y.a.test", "https://b.test", "http://198.51.100.7:8080", "https://ended.test"];
    let requests: Value = allowed.iter().chain(&blocked).map(|url| json!({"url": url})).collect();
    assert_eq!(
        under_node(&scratch, json!([{"file": "egress-shim.mjs", "list": list, "requests": requests}])),
        ["11100000"]
    );

    let header = scratch.run("shim -o csp --profile profile.yaml policy.yaml").success();
    assert!(header.contains("x.a.test") && !header.contains("no.a.test"), "{header}");
}

#[test]
fn wraps_nodes_own_fetch_and_follows_its_redirects() {
    let scratch = with_shim("[127.0.0.1]");
    let mut node = Command::new(tool("node"));
    let report =
        Run::of(node.arg("--expose-gc").arg(root().join("tests/shim/node.mjs")).current_dir(scratch.path()), "")
            .success();
    assert!(report.contains("pass 10\n"), "{report}");
}

#[test]
fn rule_ends_while_the_page_is_running() {
    let scratch =
        with_shim("egress: [{action: allow, target: a.test, expires: 2027-01-31}, {action: allow, target: b.test}]");
    let mut node = Command::new(tool("node"));
    let report = Run::of(node.arg(root().join("tests/shim/expiry.mjs")).current_dir(scratch.path()), "").success();
    assert!(report.contains("pass 3\n"), "{report}");
}

#[test]
fn the_local_machine_needs_a_rule_and_a_malformed_host_is_always_blocked() {
    let local = "http://localhost http://a.localhost. http://127.0.0.1 http://2130706433 http://[::1] http://0";
    assert_eq!(verdicts_on("tier: internet", local), "000000");
    assert_eq!(verdicts_on("[localhost, 127.0.0.1, '::1']", local), "101110");
    let malformed = "https://a.test. https://a.test.. https://a..test https://a$b.test https://a.test:0 ftp://a.test";
    assert_eq!(verdicts_on("tier: internet", malformed), "100000");
}

#[test]
fn method_and_path_override_headers_are_evaluated_as_in_the_proxy() {
    let policy = "egress: [{action: allow, target: a.test, http: [{methods: [GET], paths: [/public/*]}]},
        {action: allow, target: b.test}]";
    let headers = [
        ["X-Original-URL", "/secret"],
        ["X-Rewrite-URL", "/secret"],
        ["X_Original_URL", "/secret"],
        ["X_HTTP_Method_Override", "DELETE"],
        ["X_HTTP_Method_Override", "GET"],
    ];
    let cases = ["a.test", "b.test"].map(|host| {
        let requests = headers.map(|header| json!({"url": format!("https://{host}/public/"), "headers": [header]}));
        json!({"file": "egress-shim.mjs", "requests": requests})
    });
    assert_eq!(under_node(&with_shim(policy), json!(cases)), ["00001", "11111"]);
}

#[test]
fn text_from_a_policy_cannot_become_code() {
    let path = "/\"'`${x}</script>\u{2028}é😀";
    let policy = json!({"description": "*/ throw 1 /*", "egress": [
        {"action": "allow", "target": "a.test", "http": [{"paths": [path]}]},
    ]});
    let module = compile(&["shim", "-"], policy.to_string()).success();
    assert!(module.is_ascii() && !module.contains("</script") && !module.contains("throw 1"));
    let escaped: String =
        path.bytes().map(|byte| if byte == b'/' { "/".into() } else { format!("%{byte:02x}") }).collect();
    assert_eq!(verdicts_on(&policy.to_string(), &format!("https://a.test{escaped} https://a.test/")), "10");
}

#[test]
fn credentials_and_several_policies_are_rejected() {
    for format in ["module", "types", "csp"] {
        let run = compile(&["shim", "-o", format, "examples/credentials.yaml"], "");
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains("cannot hide the credential"), "{run}");
    }
    let run = compile(&["shim", "-"], "[a.test]\n---\n[b.test]");
    assert!(run.code == 2 && run.stderr.contains("more than one policy"), "{run}");
}

#[test]
fn only_rules_that_a_browser_cannot_enforce_get_a_warning() {
    let quiet = "{layout: gateway, gateway: {address: 10.43.0.200}, egress: [{action: deny, ports: [25]},
        {action: allow, target: localhost}, {action: allow, target: 127.0.0.1}, {action: allow, target: a.test}]}";
    assert_eq!(compile(&["shim", "-"], quiet).stderr, "");
    let run = compile(&["shim", "-"], "egress: [{action: allow, pods: {namespace: data}}]");
    assert!(run.code == 0 && run.stderr.contains("a browser cannot identify pods"), "{run}");
}

#[test]
fn the_type_declarations_check_a_users_code() {
    let scratch = with_shim("[a.test]");
    scratch.write("egress-shim.d.mts", compile(&["shim", "-o", "types", "-"], "[a.test]").success());
    let check = |body: &str| {
        let import = "// @ts-types=\"./egress-shim.d.mts\"\nimport { install } from \"./egress-shim.mjs\";";
        scratch.write("user.mts", format!("{import}\n{body}"));
        let mut deno = Command::new(tool("deno"));
        deno.args(["check", "user.mts"]).env("DENO_NO_UPDATE_CHECK", "1").env("DENO_DIR", scratch.path().join("deno"));
        Run::of(deno.current_dir(scratch.path()), "")
    };
    check("install({ onAudit: (entry) => entry.timestampMs.toFixed() }).updateAllowList(['a.test']);").success();
    let wrong = check("install().updateAllowList('a.test');");
    assert!(wrong.code == 1 && wrong.stderr.contains("TS2345"), "{wrong}");
}
