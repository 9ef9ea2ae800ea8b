//! Tests the profile's `upstreamProxy`: which containers are configured to use the proxy, and which pods may reach it.

use std::process::Command;

use egress_tests::model::{NetworkPolicies, Pod};
use egress_tests::programs::{Run, Scratch, tool};
use serde_json::{Value, json};

const PROFILE: &str =
    "upstreamProxy: {url: 'http://proxy.test:8080/', addresses: [10.9.0.0/28], authSecret: login, byName: true}";
const POD: &str = "{apiVersion: v1, kind: Pod, metadata: {name: a}, spec: {containers: [{name: a, image: a}]}}";

fn run(profile: &str, policy: &str, arguments: &str) -> Run {
    let scratch = Scratch::with(&[("profile.yaml", profile), ("a.yaml", policy), ("pod.yaml", POD)]);
    scratch.run(&format!("{arguments} --profile profile.yaml"))
}

fn inject(profile: &str, policy: &str) -> Vec<Value> {
    run(profile, policy, "inject -n sandbox -o json --policy a.yaml pod.yaml").json()["items"]
        .as_array()
        .unwrap()
        .clone()
}

fn reaches(objects: &[Value], labels: &str, address: &str, pod: Option<&Pod>, port: u16) -> bool {
    NetworkPolicies::selecting(objects, &Pod::new(&format!("sandbox/{labels}"))).admit(
        address.parse().unwrap(),
        pod,
        ("tcp", port),
    )
}

#[track_caller]
fn assert_uses_the_proxy(container: &Value) {
    let arguments = container["args"].as_array().unwrap();
    let expected = ["--upstream-proxy", "http://proxy.test:8080", "--upstream-proxy-by-name"].map(Value::from);
    assert!(arguments.windows(expected.len()).any(|words| words == expected), "{arguments:?}");
    let source = json!({"secretKeyRef": {"name": "login", "key": "authorization"}});
    assert_eq!(container["env"], json!([{"name": "OPENSANDBOX_EGRESS_UPSTREAM_PROXY_AUTH", "valueFrom": source}]));
}

#[test]
fn only_the_gateway_reaches_the_proxy_even_where_a_rule_covers_it() {
    let objects = inject(PROFILE, "{layout: gateway, allowList: [10.9.0.0/16]}");
    assert_uses_the_proxy(&objects[5]["spec"]["template"]["spec"]["containers"][0]);
    assert!(reaches(&objects, "egress-gateway=a", "10.9.0.5", None, 8080));
    assert_eq!([8080, 8081].map(|port| reaches(&objects, "egress-policy=a", "10.9.0.5", None, port)), [false, true]);

    assert_eq!(run(PROFILE, "{layout: gateway, allowList: [10.9.0.0/16]}", "explain a.yaml 10.9.0.5:8080").code, 1);

    let profile = "upstreamProxy: {url: 'http://squid.edge.svc:8080', pods: {namespace: edge, labels: {app: squid}}}";
    let objects = inject(profile, "{layout: gateway, egress: [{action: allow, pods: {namespace: edge}}]}");
    let reaches = |labels, port| reaches(&objects, labels, "10.42.0.5", Some(&Pod::new("edge/app=squid")), port);
    assert!(reaches("egress-gateway=a", 8080) && reaches("egress-policy=a", 8081) && !reaches("egress-policy=a", 8080));
}

#[test]
fn only_a_pod_with_the_sidecar_reaches_the_proxy_and_it_is_never_delegated_to_the_cni() {
    assert_uses_the_proxy(&inject(PROFILE, "{}")[3]["spec"]["initContainers"][0]);
    let objects = inject("upstreamProxy: http://10.9.0.5:8080", "{}");
    let reaches = |labels, port| reaches(&objects, labels, "10.9.0.5", None, port);
    assert!(!reaches("egress-policy=a", 8080));
    assert_eq!([8080, 8081].map(|port| reaches("egress-policy=a,egress-sidecar=a", port)), [true, false]);
    assert!(objects[2]["data"]["policy.json"].as_str().unwrap().contains(r#""withheld": ["10.9.0.5"]"#));
}

#[test]
fn compose_sets_the_variables_and_takes_the_login_from_its_environment() {
    for flags in ["", "--proxy", "--gateway"] {
        let file = run(PROFILE, "{}", &format!("compose a.yaml {flags}")).success();
        for words in [
            "UPSTREAM_PROXY: \"http://proxy.test:8080\"",
            "BY_NAME: \"true\"",
            "${OPENSANDBOX_EGRESS_UPSTREAM_PROXY_AUTH:?",
        ] {
            assert!(file.contains(words), "{file}");
        }
    }
}

#[test]
fn proxy_that_cannot_be_allowed_or_whose_url_has_a_password_is_rejected() {
    for (proxy, words) in [
        ("http://me:hunter2@10.9.0.5:8080", "authSecret"),
        ("{url: 'http://me:hunter2@10.9.0.5'}", "authSecret"),
        ("https://10.9.0.5", "not a valid proxy URL"),
        ("http://10.9.0.5/path", "not a valid proxy URL"),
        ("http://proxy.test:8080", "needs the upstream proxy's IP addresses"),
        ("http://10.43.0.9:8080\npreset: k3s", "`pods` if the proxy is a Service"),
        ("{url: 'http://squid:8080', pods: {namespace: edge, labels: {app: squid}}}", "layout: gateway"),
    ] {
        let run = run(&format!("upstreamProxy: {proxy}"), "{}", "a.yaml");
        assert!(run.code == 2 && run.stderr.contains(words) && !run.stderr.contains("hunter2"), "{proxy}: {run}");
    }
}

#[test]
fn workload_may_not_use_the_proxys_secret() {
    let pod = POD.replace("image: a", "image: a, envFrom: [{secretRef: {name: login}}]");
    let scratch = Scratch::with(&[("profile.yaml", PROFILE), ("a.yaml", "{}"), ("pod.yaml", &pod)]);
    for layout in ["sidecar", "gateway"] {
        let run = scratch.run(&format!("inject --profile profile.yaml --layout {layout} --policy a.yaml pod.yaml"));
        assert!(run.code == 2 && run.stderr.contains("the workload must never have"), "{run}");
    }
}

#[test]
fn gateway_behind_a_proxy_reaches_nothing_directly() {
    let policy = "{layout: gateway, allowList: ['a.test:443']}";
    let direct = |profile| reaches(&inject(profile, policy), "egress-gateway=a", "198.51.100.7", None, 443);
    assert_eq!([direct("{}"), direct(PROFILE)], [true, false]);
}

#[test]
fn traffic_that_a_sidecar_lets_out_directly_is_warned_of() {
    let inspected = |rule: &str| format!("{{inspect: true, egress: [{{action: allow, {rule}}}]}}");
    let ssh = inspected("target: a.test, ports: [22, 443]");
    for (policy, words) in [
        (ssh.clone(), Some("22")),
        (inspected("target: a.test"), Some("ports other than 80 and 443")),
        (inspected("target: a.test, ports: [443], inspect: false"), Some("443")),
        (inspected("target: 198.51.100.7, ports: [443]"), Some("an IP rule")),
        ("['a.test:443']".to_owned(), Some("without `inspect: true`")),
        ("{inspect: true, defaultAction: allow}".to_owned(), Some("default allow")),
        ("{inspect: true, audit: true}".to_owned(), Some("`audit: true`")),
        (inspected("target: a.test, ports: [80, 443]"), None),
        (inspected("target: '*.a.test', ports: [8443], http: [{methods: [GET]}]"), None),
        (inspected("target: db.test, within: [10.20.0.0/16], ports: [5432]"), None),
        (inspected("target: 10.20.0.0/16"), None),
        ("{layout: gateway, allowList: ['a.test:22']}".to_owned(), None),
    ] {
        let stderr = run(PROFILE, &policy, "a.yaml").stderr;
        assert_eq!(stderr.contains("[proxy-bypass]"), words.is_some(), "{policy}: {stderr}");
        assert!(stderr.contains(words.unwrap_or_default()), "{policy}: {stderr}");
    }
    let warns = |profile, command| run(profile, &ssh, command).stderr.contains("[proxy-bypass]");
    assert!(warns(PROFILE, "compose a.yaml") && !warns(PROFILE, "compose --proxy a.yaml") && !warns("{}", "a.yaml"));
}

#[test]
fn httpx_takes_the_proxy_variables_of_a_dual_stack_cluster() {
    let profile = "{podCidrs: [10.42.0.0/16, 'fd00:42::/56'], serviceCidrs: [10.43.0.0/16, 'fd00:43::/112']}";
    let pod = inject(profile, "{layout: gateway}").pop().unwrap();
    let variables = pod["spec"]["containers"][0]["env"].as_array().unwrap();
    let mut python = Command::new(tool("python"));
    python.env_clear().envs(
        variables.iter().map(|variable| (variable["name"].as_str().unwrap(), variable["value"].as_str().unwrap())),
    );
    // The script only asks httpx how it would route each URL. It opens no connection.
    let script = "import httpx
client = httpx.Client()
for url in 'https://[fd00:43::1]/', 'http://redis.data.svc/', 'https://a.test/':
    print('direct' if client._transport_for_url(httpx.URL(url)) is client._transport else 'proxy')";
    assert_eq!(Run::of(python.args(["-c", script]), "").success(), "direct\ndirect\nproxy\n");
}

#[test]
fn compose_tells_node_to_use_the_proxy() {
    assert!(run("{}", "{}", "compose --proxy a.yaml").success().contains("NODE_USE_ENV_PROXY: \"1\""));
}
