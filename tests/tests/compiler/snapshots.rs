//! Compares the exact output for every example and each kind of diagnostic with the files in `snapshots/`.

use std::fmt::Display;

use egress_policy::Code;
use egress_tests::programs::{Scratch, compile, root};

fn snapshot(name: &str, output: impl Display) {
    let mut settings = insta::Settings::clone_current();
    settings.set_snapshot_path(root().join("snapshots"));
    settings.set_prepend_module_to_snapshot(false);
    settings.set_omit_expression(true);
    settings.bind(|| insta::assert_snapshot!(name, output.to_string()));
}

#[test]
fn every_example_compiles_to_its_snapshot() {
    for entry in root().join("examples").read_dir().unwrap().map(Result::unwrap).filter(|entry| entry.path().is_file())
    {
        let file = entry.file_name().into_string().unwrap();
        let run = compile(&[&format!("examples/{file}")], "");
        assert_eq!(run.code, 0, "{run}");
        snapshot(&format!("example-{}", file.replace('.', "-")), run);
    }
}

#[test]
fn other_outputs_match_their_snapshots() {
    snapshot("output-json", compile(&["-o", "json", "-n", "sandbox", "examples/offline-evaluation.yaml"], ""));
    let inject = ["inject", "--profile", "k3s", "-n", "sandbox", "--policy", "-", "tests/workloads/deployment.yaml"];
    let rules = "egress: [{action: allow, target: pypi.org, ports: [443]}]";
    for (name, gateway) in [("proxy", "{}"), ("address", "{address: 10.43.0.200}")] {
        let policy = format!("{{name: agent, layout: gateway, gateway: {gateway}, {rules}}}");
        snapshot(&format!("output-gateway-{name}"), compile(&inject, policy));
    }
    snapshot("output-tiers-openshift", compile(&["tiers", "--default-deny", "--profile", "openshift"], ""));
}

#[test]
fn pool_matches_its_snapshot_in_both_layouts() {
    let scratch = Scratch::with(&[
        ("profile.yaml", "{preset: k3s, apiServer: ['10.43.0.1:443', '192.168.0.5:6443']}"),
        ("pod.yaml", "{apiVersion: v1, kind: Pod, metadata: {name: a}, spec: {containers: [{name: a, image: agent}]}}"),
    ]);
    for (layout, keys) in [("sidecar", ""), ("gateway", "layout: gateway\ngateway: {address: 10.43.0.200}\n")] {
        scratch
            .write("pool.yaml", format!("{keys}claims: required\nallowList: ['pypi.org:443', '198.51.100.5:5432']\n"));
        let run = scratch.run("inject --profile profile.yaml -n sandbox --policy pool.yaml pod.yaml");
        snapshot(&format!("output-claims-{layout}"), run);
    }
}

#[test]
fn shim_matches_its_snapshot() {
    // The snapshot omits the rest of the module, which is the files in `compiler/src/shim/js` and the domain sets.
    let policy = "egress:
      - {action: deny, target: api.github.com, http: [{paths: [/repos/acme/secret/*]}]}
      - {action: allow, target: api.github.com, ports: [443], http: [{methods: [GET]}]}
      - {action: allow, target: '*.pypi.org', ports: [443]}
      - {action: allow, target: '@npm'}
      - {action: allow, target: 198.51.100.7, ports: [8000]}";
    let mut module = compile(&["shim", "-"], policy);
    module.stdout.truncate(module.stdout.find("// -----").unwrap());
    snapshot("output-shim", module);
    snapshot("output-shim-csp", compile(&["shim", "-o", "csp", "-"], policy));
}

/// The command for the codes that a workload triggers. The workload's manifest is then passed instead of a policy.
const INJECT: &str = "inject --strict --policy empty.yaml";

/// Returns a command and an input that trigger a code. Warnings use `check`, which prints no manifests.
fn trigger(code: Code) -> (&'static str, Vec<u8>) {
    let rules =
        |rules: &[&str]| format!("egress:\n{}", rules.iter().map(|rule| format!("  - {rule}\n")).collect::<String>());
    let allow = |targets: &[&str]| {
        let lines = targets.iter().map(|target| format!("  - {{action: allow, target: \"{target}\", ports: [443]}}\n"));
        format!("egress:\n{}", lines.collect::<String>())
    };
    let pod = |metadata: &str, rest: &str| {
        format!(
            "apiVersion: v1\nkind: Pod\nmetadata:\n  {metadata}\nspec:\n  containers: [{{name: agent, image: agent}}]\n{rest}"
        )
    };
    let (command, text) = match code.as_str() {
        "io" => ("missing.yaml", "{}".to_owned()),
        "encoding" => return ("", b"description: caf\xe9\n".to_vec()),
        "syntax" => ("", "egress:\n  - action: allow\n    target: *.pypi.org\n".to_owned()),
        "empty" => ("", "# Nothing yet.\n".to_owned()),
        "limit" => ("", "[".repeat(65) + &"]".repeat(65)),
        "unknown-key" => {
            ("", "defaultActon: deny\n".to_owned() + &rules(&["{action: allow, target: a.test, port: 443}"]))
        }
        "repeated-key" => ("", "defaultAction: deny\ndefault_action: allow\n".to_owned()),
        "missing-key" => ("", rules(&["{action: allow}"])),
        "wrong-type" => ("", rules(&["pypi.org", "{action: allow, target: pypi.org, ports: 443}"])),
        "invalid-value" => (
            "",
            "tier: restriced\n---\n".to_owned()
                + &allow(&[
                    "https://pypi.org/simple",
                    "pypi.org:443",
                    "*",
                    "a.*.com",
                    "10.0.0.256",
                    "010.0.0.1",
                    "::1/129",
                ])
                + "  - {action: alow, ports: [0, 90-80, 53/upd]}\n",
        ),
        "invalid-rule" => (
            "",
            rules(&[
                "{action: deny, target: a.test, ports: [443]}",
                "{action: deny, pods: {namespace: data}}",
                "{action: allow, target: 198.51.100.0/24, except: [203.0.113.7]}",
            ]),
        ),
        "unsupported" => {
            ("", "mode: block-all\negress:\n  protocolRules: [{protocol: mcp, domains: [a.test]}]\n".to_owned())
        }
        "conflict" => ("-n other", "tier: isolated\ndefaultAction: allow\n---\nnamespace: sandbox\n".to_owned()),
        "object-size" => ("", (0..30_000).map(|index| format!("- host-{index}.example.com\n")).collect()),
        "host-bits" => ("check", allow(&["198.51.100.7/24"])),
        "missing-action" => ("check", "tier: internet\n".to_owned() + &rules(&["{target: a.test}"])),
        "blank-value" => {
            ("check", allow(&[""]) + "---\nmode: block-all\negress:\n  allowedDomains:\n  allowedPorts: [443]\n")
        }
        "ignored-list" => ("check", "mode: block-all\negress:\n  deniedDomains: [a.test]\n".to_owned()),
        "duplicate-rule" => ("check", allow(&["pypi.org", "PyPI.org."])),
        "shadowed-rule" => ("check", allow(&["*.pypi.org"]) + "  - {action: deny, target: upload.pypi.org}\n"),
        "dead-rule" => ("check", allow(&["198.51.100.0/24", "198.51.100.7"])),
        "within-overlap" => {
            ("check", rules(&["{action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}"]))
        }
        "unreachable-pods" => ("check --profile docker", rules(&["{action: allow, pods: {namespace: data}}"])),
        "audit-mode" => ("check", "audit: true\n".to_owned()),
        "shared-wildcard" => ("check", allow(&["*.github.io"])),
        "doh-resolver" => ("check", allow(&["dns.google"])),
        "metadata-address" => ("check", allow(&["169.254.169.254"])),
        "any-port" => ("check", rules(&["{action: allow, target: pypi.org}"])),
        "expired" => {
            let rule = "{action: allow, target: vendor.test, ports: [443], expires: 2027-01-31, owner: data-team}";
            ("check --at 2027-02-01", rules(&[rule]))
        }
        "failed-test" => ("check", allow(&["pypi.org"]) + "tests:\n  - {to: \"pypi.org:80\", expect: allow}\n"),
        "unreachable-name" => ("check", allow(&["pypi.org"]) + "  - {action: deny, target: 0.0.0.0/0}\n"),
        "cni-limit" => {
            let ports = Vec::from_iter((1000..1050).step_by(2));
            ("check --profile eks", rules(&[&format!("{{action: allow, target: 198.51.100.7, ports: {ports:?}}}")]))
        }
        "unprotected-range" => ("check --profile eks", "tier: internet\n".to_owned()),
        "not-injected" => (INJECT, "apiVersion: tekton.dev/v1\nkind: TaskRun\nmetadata: {name: build}\n".to_owned()),
        "not-enforced" => (INJECT, pod("annotations: {k8s.v1.cni.cncf.io/networks: storage}", "")),
        "sidecar-refused" => (INJECT, pod("name: agent", "  runtimeClassName: kata-qemu\n")),
        "sidecar-resources" => {
            let limits = "---\napiVersion: v1\nkind: LimitRange\nspec: {limits: [{type: Pod, max: {cpu: 500m}}]}\n";
            (INJECT, pod("name: agent", limits))
        }
        "not-carried" => (
            "check --profile k3s -n sandbox",
            "layout: gateway\ngateway: {address: 10.43.0.200}\n".to_owned()
                + &rules(&["{action: allow, target: time.test, ports: [123/udp]}"]),
        ),
        "no-start-gate" => ("check --profile canary.yaml", allow(&["198.51.100.7"])),
        "proxy-bypass" => (
            "check --profile proxy.yaml",
            "inspect: true\n".to_owned() + &rules(&["{action: allow, target: git.test, ports: [22, 443]}"]),
        ),
        "unfiltered-lookups" => ("check", "layout: gateway\n".to_owned()),
        "request-bypass" => (
            "check",
            "tier: internet\n".to_owned() + &rules(&["{action: deny, target: a.test, http: [{methods: [POST]}]}"]),
        ),
        "literal-credential" => {
            ("check", allow(&["a.test"]) + "credentials:\n  - {name: api, hosts: [a.test], headers: {X-Key: sk-123}}\n")
        }
        "not-http" => (
            "check",
            rules(&["{action: allow, target: db.test, ports: [5432]}"])
                + "credentials:\n  - {name: db, hosts: [db.test], ports: [5432], headers: {X-Key: \"{{.key}}\"}}\n",
        ),
        "block-list" => ("check --ignore any-port blocklist.txt", "{}".to_owned()),
        "narrowed" => ("convert", "- a.test\n- https://b.test/docs?page=1\n".to_owned()),
        "widened" => {
            ("convert", "transforms:\n- {name: allowlist, config: {domains: [a.test]}}\n- {name: judge}\n".to_owned())
        }
        "unseen-address" => (
            "shim --strict",
            rules(&[
                "{action: allow, target: db.test, within: [10.20.0.0/16], ports: [443]}",
                "{action: allow, target: a.test, ports: [443]}",
                "{action: deny, target: 198.51.100.0/24}",
            ]),
        ),
        "not-in-csp" => (
            "shim --strict -o csp",
            rules(&[
                "{action: deny, target: upload.a.test}",
                "{action: allow, target: \"*.a.test\"}",
                "{action: allow, target: \"results*.b.test\"}",
                "{action: allow, target: c.test, http: [{methods: [GET]}]}",
                "{action: allow, target: d.test, ports: [80]}",
                "{action: allow, target: e.test, ports: [443, 8000-8100]}",
                "{action: allow, target: 198.51.100.0/24, ports: [22]}",
            ]),
        ),
        "guardrail" => ("--profile guardrails.yaml", "['pypi.org:22', 'paste.test:443']".to_owned()),
        "exposed-secret" => (
            "compose",
            rules(&["{action: allow, target: a.test, ports: [443]}"])
                + "credentials:\n  - {name: api, hosts: [a.test], headers: {X-Key: \"{{.key}}\"}}\n",
        ),
        other => panic!("add a policy that triggers `{other}`"),
    };
    (command, text.into_bytes())
}

#[test]
fn each_kind_of_diagnostic_matches_its_snapshot() {
    let scratch = Scratch::with(&[
        ("empty.yaml", "{}"),
        ("proxy.yaml", "upstreamProxy: http://10.9.0.5:3128"),
        ("guardrails.yaml", "guardrails: {ceiling: ['@pypi']}"),
        ("blocklist.txt", "ads.test\n"),
        ("canary.yaml", "startGate: {canary: '198.51.100.7:443'}"),
    ]);
    for &code in Code::ALL {
        let (command, text) = trigger(code);
        scratch.write("policy.yaml", text);
        let run = scratch.run(&format!("{command} policy.yaml"));
        let is_quiet = run.stdout.is_empty() || ["convert", "compose"].contains(&command);
        assert!(run.stderr.contains(&format!("[{}]", code.as_str())) && is_quiet, "{code:?}: {run}");
        snapshot(&format!("diagnostic-{}", code.as_str()), run);
    }
}
