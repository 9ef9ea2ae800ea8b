//! Tests `convert` on NetworkPolicy and Cilium's policies.

use egress_policy::{Port, labels};
use egress_tests::model::generate::{self, Generator};
use egress_tests::model::{NetworkPolicies, Pod};
use egress_tests::programs::Scratch;
use serde_json::{Value, json};

use crate::convert::{assert_rejected, convert, converted, widened};
use crate::verdicts::Verdicts;

fn cilium(labels: &str, rest: &str) -> String {
    format!(
        "---\napiVersion: cilium.io/v2\nkind: CiliumNetworkPolicy\nmetadata: {{name: agent.v1, namespace: sandbox}}\n\
         spec: {{endpointSelector: {{matchLabels: {{{labels}}}}}, {rest}}}\n"
    )
}

fn cilium_with_egress(rules: &str) -> String {
    cilium("app: agent", &format!("egress: [{rules}]"))
}

fn network_policy(spec: &str) -> String {
    format!(
        "---\n{{apiVersion: networking.k8s.io/v1, kind: NetworkPolicy, metadata: {{name: agent}}, spec: {{{spec}}}}}\n"
    )
}

fn dns_rule(pattern: &str) -> String {
    let pods = "{matchLabels: {'k8s:io.kubernetes.pod.namespace': kube-system, 'k8s:k8s-app': kube-dns}}";
    format!(
        "{{toEndpoints: [{pods}], toPorts: [{{ports: [{{port: '53', protocol: ANY}}], rules: {{dns: [{{matchPattern: '{pattern}'}}]}}}}]}}"
    )
}

#[test]
fn a_cilium_policy_keeps_its_pods_domains_ranges_and_ports() {
    let rules = "{toFQDNs: [{matchName: a.test}, {matchPattern: '*.b.test'}, {matchPattern: 'x*.c.test'}],
          toPorts: [{ports: [{port: '443', protocol: TCP}]}]},
        {toCIDRSet: [{cidr: 198.51.100.0/24, except: [198.51.100.0/28]}], toPorts: [{ports: [{port: '80', endPort: 90}]}]},
        {toEndpoints: [{matchLabels: {'k8s:app': db}}]}, {}";
    let expected = r#"# Converted from <stdin>.
name: agent-v1
namespace: sandbox
podSelector: {app: agent}
tier: isolated
defaultAction: deny
egress:
  - {action: allow, target: a.test, ports: [443]}
  - {action: allow, target: "*.b.test", depth: 1, ports: [443]}
  - {action: allow, target: "x*.c.test", ports: [443]}
  - {action: allow, target: 198.51.100.0/24, except: [198.51.100.0/28], ports: ["80-90", "80-90/udp", "80-90/sctp"]}
  - {action: allow, pods: {labels: {app: db}}}
"#;
    assert_eq!(
        converted("", &cilium_with_egress(&format!("{}, {rules}", dns_rule("*"))), 0).replace('"', ""),
        expected.replace('"', "")
    );
    Verdicts::of(&converted("", &cilium_with_egress("{toFQDNs: [{matchPattern: '**.a.test'}]}"), 0))
        .expect("x.a.test y.x.a.test", "a.test");
}

#[test]
fn a_cilium_allow_with_no_equivalent_is_left_out() {
    for rule in [
        "{toFQDNs: [{matchName: b.test}], toPorts: [{ports: [{port: '443'}], rules: {kafka: [{topic: a}]}}]}",
        "{toFQDNs: [{matchName: b.test}], toPorts: [{ports: [{port: '443'}], rules: {http: [{path: '/[a-z]+'}]}}]}",
        "{toFQDNs: [{matchName: b.test}], toPorts: [{ports: [{port: '443'}], serverNames: [x.test]}]}",
        "{toFQDNs: [{matchName: b.test}], toPorts: [{ports: [{port: https}]}]}",
        "{toFQDNs: [{matchName: b.test}], icmps: [{fields: [{type: 8}]}]}",
        "{toFQDNs: [{matchPattern: '*'}]}",
        "{toCIDR: [198.51.100.7], toPorts: [{ports: [{port: '5353'}], rules: {dns: [{matchPattern: '*'}]}}]}",
        "{toEndpoints: [], toPorts: [{ports: [{port: '443'}]}]}",
        "{toEntities: [kube-apiserver, cluster]}",
        "{toServices: [{k8sService: {serviceName: db}}]}",
        "{toEndpoints: [{matchLabels: {io.cilium.k8s.policy.serviceaccount: db}}]}",
        "{toEndpoints: [{matchExpressions: [{key: app, operator: NotIn, values: [db]}]}]}",
    ] {
        let policy = converted("", &cilium_with_egress(&format!("{{toFQDNs: [{{matchName: a.test}}]}}, {rule}")), 1);
        assert_eq!(policy.matches("action: allow").count(), 1, "{policy}");
    }
    Verdicts::of(&converted("", &cilium_with_egress("{toFQDNs: [{matchPattern: '*a.test'}]}"), 1))
        .expect("a.test", "xa.test");
    let unresolvable =
        format!("{}, {{toFQDNs: [{{matchPattern: '*.a.test'}}, {{matchName: b.test}}]}}", dns_rule("x*.a.test"));
    Verdicts::of(&converted("", &cilium_with_egress(&unresolvable), 1)).expect("x1.a.test", "y.a.test b.test");
}

#[test]
fn a_cilium_deny_is_converted_or_is_an_error() {
    let rest = "egress: [{toEntities: [world]}, {toEndpoints: [{}]}], egressDeny: [{toCIDR: [198.51.100.0/24]}, {toPorts: [{ports: [{port: '25'}]}]}]";
    Verdicts::of(&converted("", &cilium("", rest), 1))
        .expect("203.0.113.1 pod:sandbox/app=db:80", "198.51.100.1 203.0.113.1:25 pod:sandbox/app=db:25 10.0.0.1");
    for rest in [
        "egressDeny: [{toEndpoints: [{}]}]",
        "egressDeny: [{toEntities: [host]}]",
        "egressDeny: [{toCIDRSet: [{cidrGroupRef: x}]}]",
        "egressDeny: [{toCIDR: [198.51.100.0/24], toPorts: [{ports: [{port: smtp}]}]}]",
        "egressDeny: [{toCIDR: null, toPorts: [{ports: [{port: '25'}]}]}]",
        "egress: [{toRequires: [{matchLabels: {a: b}}]}]",
    ] {
        assert_rejected("", &cilium("", rest), "would widen");
    }
    assert_rejected("", &cilium_with_egress("{toFQDNs: [{matchName: a.test}], toPort: []}"), "did you mean `toPorts`?");
    assert_rejected("", &cilium("'reserved:host': ''", "egress: [{}]"), "only by plain labels");
}

#[test]
fn default_allow_is_never_inferred_from_a_policy_without_default_deny() {
    let rest = "enableDefaultDeny: {egress: false}, egress: [{toFQDNs: [{matchName: a.test}]}], \
        egressDeny: [{toCIDR: [198.51.100.0/24]}]";
    let undecided = cilium("app: agent", rest);
    assert_rejected("", &undecided, "does not turn default deny on");
    assert_rejected("", &undecided, "`--default deny`");
    Verdicts::of(&converted("--default deny", &undecided, 0)).expect("a.test", "b.test 203.0.113.1");
    Verdicts::of(&converted("--default allow", &undecided, 1)).expect("b.test 203.0.113.1", "198.51.100.1");
    assert_rejected("--default allow", "a.test", "`--default` does not apply");

    // A default deny for the same pods settles it, in either order and whatever the flag says.
    for closed in [cilium("app: agent", "egress: [{}]"), cilium("", "enableDefaultDeny: {egress: true}")] {
        for flags in ["", "--default allow"] {
            Verdicts::of_each(&converted(flags, &format!("{undecided}{closed}"), 0))[0].expect("a.test", "b.test");
            let reversed = Verdicts::of_each(&converted(flags, &format!("{closed}{undecided}"), 0));
            reversed.last().unwrap().expect("a.test", "b.test");
        }
    }
    for other in [cilium("app: other", "egress: [{}]"), cilium("app: agent", rest)] {
        assert_rejected("", &format!("{undecided}{other}"), "does not turn default deny on");
    }
}

#[test]
fn default_allow_is_refused_if_a_layer_7_rule_would_still_block() {
    let with = |rule: &str| cilium("", &format!("enableDefaultDeny: {{egress: false}}, egress: [{rule}]"));
    Verdicts::of(&converted("--default allow", &with(&dns_rule("*")), 1)).expect("b.test", "");
    for rule in [dns_rule("a.test"), http_rule("{method: GET}")] {
        assert_rejected("--default allow", &with(&rule), "layer 7 rule");
    }
}

fn http_rule(entries: &str) -> String {
    format!(
        "{{toFQDNs: [{{matchName: a.test}}], toPorts: [{{ports: [{{port: '80'}}], rules: {{http: [{entries}]}}}}]}}"
    )
}

#[test]
fn cilium_http_rules_become_request_rules() {
    let source = |entries| cilium_with_egress(&http_rule(entries));
    let policy = converted("", &source("{method: 'GET|HEAD', path: '^/v(1|2)/.*'}, {method: PUT}"), 0);
    assert!(policy.contains("turns on TLS decryption"), "{policy}");
    Verdicts::of(&policy).expect_requests(
        "GET:http://a.test/v1/a HEAD:http://a.test/v2/ PUT:http://a.test/a",
        "POST:http://a.test/v1/a GET:http://a.test/v1 GET:http://a.test/v3/a PUT:https://a.test/a",
    );
    Verdicts::of(&policy).expect("a.test:80", "a.test:80/udp");
    assert!(!converted("", &source("{}"), 0).contains("http"));
    Verdicts::of(&widened(&source("{path: /a}"), "with a query"))
        .expect_requests("GET:http://a.test/a", "GET:http://a.test/ab");
    Verdicts::of(&converted("", &source("{path: '/a.b/.*'}"), 1))
        .expect_requests("GET:http://a.test/a.b/", "GET:http://a.test/axb/");

    let https = source("{method: GET}").replace("'80'}]", "'443'}]");
    Verdicts::of(&widened(&https, "terminatingTLS")).expect_requests("GET:https://a.test/", "PUT:https://a.test/");
    converted("", &https.replace("rules:", "terminatingTLS: {secret: {name: a}}, rules:"), 0);
}

#[test]
fn a_cilium_http_rule_with_no_equivalent_is_left_out() {
    for entry in ["{path: '/a/.+'}", "{path: '/.*/a'}", "{method: get}", "{host: b.test}", "{headers: ['X-A: b']}"] {
        assert!(!converted("", &cilium_with_egress(&http_rule(entry)), 1).contains("egress:"), "{entry}");
    }
    let without_domain = http_rule("{path: /a}").replace("a.test", "'${HOST}'");
    assert!(!converted("", &cilium_with_egress(&without_domain), 1).contains("egress:"));
    for peers in ["toCIDR: [198.51.100.0/24], ", "toEndpoints: [{}], ", ""] {
        let rule = http_rule("{method: GET}").replace("toFQDNs: [{matchName: a.test}], ", peers);
        assert!(!converted("", &cilium_with_egress(&rule), 1).contains("egress:"), "{peers}");
    }
}

fn service_entry(spec: &str) -> String {
    format!(
        "---\n{{apiVersion: networking.istio.io/v1, kind: ServiceEntry, metadata: {{name: api, namespace: shop}}, spec: {{{spec}}}}}\n"
    )
}

const TLS_PORT: &str = "ports: [{number: 443, name: tls, protocol: TLS}]";

#[test]
fn a_service_entry_allows_the_servers_that_the_mesh_connects_to() {
    let verdicts = |spec: &str, code| Verdicts::of(&converted("", &service_entry(spec), code));
    verdicts(&format!("hosts: [a.test, '*.b.test'], {TLS_PORT}"), 0)
        .expect("a.test y.x.b.test", "a.test:80 x.a.test b.test");
    verdicts(&format!("hosts: [a.test], addresses: [198.51.100.7], resolution: DNS, {TLS_PORT}"), 0)
        .expect("a.test", "198.51.100.7");
    // The tests resolve every domain to an address outside this range.
    verdicts(&format!("hosts: [a.test], addresses: [198.51.100.0/24], {TLS_PORT}"), 0).expect("198.51.100.7", "a.test");
    verdicts("hosts: [a.test], resolution: DNS, ports: [{number: 80, protocol: HTTP, targetPort: 443}]", 1)
        .expect("a.test", "a.test:80");
    verdicts("hosts: [a.test], ports: [{number: 5432, protocol: TCP}]", 1).expect("a.test:5432", "198.51.100.7:5432");
    let endpoints = "endpoints: [{address: b.test}, {address: 198.51.100.7, ports: {tls: 8443}}]";
    verdicts(&format!("hosts: [a.test], resolution: DNS, {TLS_PORT}, {endpoints}"), 1)
        .expect("b.test 198.51.100.7:8443", "a.test 198.51.100.7");
    for rest in [
        format!("location: MESH_INTERNAL, {TLS_PORT}"),
        format!("resolution: STATIC, {TLS_PORT}"),
        "ports: []".to_owned(),
    ] {
        verdicts(&format!("hosts: [a.test], {rest}"), 1).expect("", "a.test");
    }
    widened(&service_entry(&format!("hosts: [a.test], subjectAltNames: [a.test], {TLS_PORT}")), "certificate");
    assert_rejected("", &service_entry("hosts: [a.test], ports: [{number: 0}]"), "not a port");
}

#[test]
fn a_service_entry_stays_in_the_namespaces_that_it_is_exported_to() {
    let everywhere = service_entry(&format!("hosts: [a.test], {TLS_PORT}"));
    let local = service_entry(&format!("hosts: [b.test], exportTo: ['.'], {TLS_PORT}"));
    let [all, shop] = &Verdicts::of_each(&converted("", &format!("{everywhere}{local}"), 0))[..] else { panic!() };
    all.expect("a.test", "b.test");
    shop.expect("a.test b.test", "");
    assert_rejected("", &(everywhere + &local.replace("ServiceEntry", "serviceentry")), "did you mean `ServiceEntry`?");
    assert_eq!([all, shop].map(|policy| policy.0.compiled().namespace()), [None, Some("shop")]);
}

#[test]
fn service_entries_are_never_added_to_network_policies() {
    let (mesh, cni) = (
        service_entry(&format!("hosts: [a.test], {TLS_PORT}")),
        cilium("", "egress: [{toFQDNs: [{matchName: b.test}]}]"),
    );
    Verdicts::of(&converted("", &format!("{mesh}{cni}"), 0)).expect("b.test", "a.test");
    Verdicts::of(&converted("--from istio", &format!("{mesh}{cni}"), 0)).expect("a.test", "b.test");
    let run = Scratch::with(&[("mesh.yaml", &mesh), ("cni.yaml", &cni)]).run("convert mesh.yaml cni.yaml");
    assert!(run.code == 2 && run.stderr.contains("error[conflict]"), "{run}");
    assert_rejected(
        "",
        &format!("{mesh}---\n{{kind: Sidecar, spec: {{egress: [{{hosts: [./*]}}]}}}}"),
        "cannot be converted",
    );
}

#[test]
fn policies_that_select_the_same_pods_are_joined() {
    let range = cilium_with_egress("{toCIDR: [198.51.100.0/24]}");
    Verdicts::of(&converted("", &(range.clone() + &cilium_with_egress("{toFQDNs: [{matchName: a.test}]}")), 0))
        .expect("a.test 198.51.100.7", "b.test");
    let deny = |labels| cilium(labels, "egressDeny: [{toCIDR: [198.51.100.7/32]}]");
    let both = Verdicts::of_each(&converted("", &(range.clone() + &deny("")), 0));
    both[0].expect("198.51.100.8", "198.51.100.7");
    assert_eq!([both[0].0.compiled().name(), both[1].0.compiled().name()], ["agent-v1", "agent-v1-2"]);
    Verdicts::of_each(&converted("", &(range.clone() + &deny("app: other")), 0))[0].expect("198.51.100.7", "");
    assert_rejected("", &(range.clone() + &deny("role: worker")), "only some of these pods");
    assert_rejected("", &(range.clone() + &deny("").replace("Cilium", "cilium")), "may contain deny rules");
    assert_rejected(
        "",
        &(range + "---\n{apiVersion: projectcalico.org/v3, kind: NetworkPolicy}"),
        "may contain deny rules",
    );
}

#[test]
fn the_dns_rules_of_one_cilium_policy_restrict_the_domains_of_another() {
    let names = cilium_with_egress("{toFQDNs: [{matchName: a.test}, {matchName: b.test}]}");
    let only_a = cilium_with_egress(&dns_rule("a.test"));
    Verdicts::of(&converted("", &format!("{names}{only_a}"), 1)).expect("a.test", "b.test");
    let any = cilium("", &format!("egress: [{}]", dns_rule("*")));
    Verdicts::of_each(&converted("", &format!("{names}{only_a}{any}"), 0))[0].expect("a.test b.test", "");
}

#[test]
fn a_cilium_policy_stays_in_its_own_namespace() {
    let policy = cilium("'k8s:io.kubernetes.pod.namespace': other", "egress: [{toCIDR: [198.51.100.0/24]}]");
    assert!(converted("", &policy, 0).contains("namespace: sandbox\n"));
    assert!(converted("", &policy.replace("CiliumNet", "CiliumClusterwideNet"), 0).contains("namespace: other\n"));
}

#[test]
fn a_network_policy_is_converted_with_kubernetes_semantics() {
    let dns_rule = "{to: [{namespaceSelector: {}, podSelector: {matchLabels: {k8s-app: kube-dns}}}], ports: [{port: 53, protocol: UDP}]}";
    let closed = converted("", &network_policy(&format!("podSelector: {{}}, egress: [{dns_rule}]")), 0);
    assert!(
        closed.contains("podSelector: {}") && !closed.contains("egress:") && closed.contains("restricts ingress"),
        "{closed}"
    );
    let workload = "---\n{apiVersion: v1, kind: Pod}\n".to_owned() + &network_policy("policyTypes: [Egress]");
    Verdicts::of(&converted("", &workload, 0)).expect("", "192.0.2.1 pod:inference/app=vllm:8000");
    Verdicts::of(&converted("", &network_policy("egress: [{}]"), 1)).expect("a.test 192.0.2.1:22", "10.0.0.1");
    assert_rejected(
        "",
        &network_policy("policyTypes: [Ingress], egress: [{}]"),
        "nothing in the input restricts egress",
    );
    assert_rejected(
        "",
        &network_policy("podSelector: {matchExpressions: [{key: a, operator: Exists}]}, egress: [{}]"),
        "only by plain labels",
    );
    assert_rejected("", &network_policy("egress: [{to: [{}]}]"), "error[invalid-rule]");
    assert_rejected("", &network_policy("egress: [{ports: [{port: 70000}]}]"), "not a port");
    let up_to = network_policy("egress: [{to: [{ipBlock: {cidr: 198.51.100.0/24}}], ports: [{endPort: 90}]}]");
    Verdicts::of(&converted("", &up_to, 0)).expect("198.51.100.7:90", "198.51.100.7:91");
    let either = "egress: [{to: [{podSelector: {matchExpressions: [{key: app, operator: In, values: [a, b]}]}}]}]";
    Verdicts::of(&converted("", &network_policy(either), 0))
        .expect("pod:own/app=a pod:own/app=b", "pod:own/app=c pod:x/app=a");
    let by_label = "egress: [{to: [{namespaceSelector: {matchLabels: {team: a}}}]}]";
    assert!(!converted("", &network_policy(by_label), 1).contains("egress:"));
}

fn random_rule(generator: &mut Generator) -> Value {
    let data = json!({"matchLabels": {"kubernetes.io/metadata.name": "data"}});
    let peers = [
        json!({"ipBlock": {"cidr": "198.51.100.0/24", "except": ["198.51.100.7/32"]}}),
        json!({"ipBlock": {"cidr": "198.51.100.128/25"}}),
        json!({"ipBlock": {"cidr": "198.51.100.0/25"}}),
        json!({"ipBlock": {"cidr": "10.20.0.0/16"}}),
        json!({"ipBlock": {"cidr": "169.254.0.0/16"}}),
        json!({"ipBlock": {"cidr": "2001:db8::/32"}}),
        json!({"ipBlock": {"cidr": "0.0.0.0/0", "except": ["10.0.0.0/8"]}}),
        json!({"podSelector": {}}),
        json!({"podSelector": {"matchLabels": {"app": "db"}}}),
        json!({"namespaceSelector": data}),
        json!({"namespaceSelector": data, "podSelector": {"matchLabels": {"role": "main"}}}),
    ];
    let ports =
        [json!({"port": 443}), json!({"protocol": "UDP"}), json!({"port": 80, "endPort": 443, "protocol": "TCP"})];
    let to: Vec<Value> = (0..generator.pick(&[0, 1, 1, 1, 1, 2, 2, 3])).map(|_| generator.pick(&peers)).collect();
    json!({"to": to, "ports": (0..generator.below(3)).map(|_| generator.pick(&ports)).collect::<Value>()})
}

#[test]
fn a_converted_network_policy_is_never_wider_and_is_exact_unless_reported_as_narrowed() {
    let (mut generator, mut exact) = (Generator::new(25), 0);
    let typed =
        |(protocol, number): (&str, u16)| protocol.parse().map_or(Port::OTHER, |protocol| Port::new(protocol, number));
    for _ in 0..100 {
        let spec = json!({"podSelector": {}, "policyTypes": ["Egress"], "egress": (0..generator.below(4)).map(|_| random_rule(&mut generator)).collect::<Value>()});
        let object = json!({"kind": "NetworkPolicy", "metadata": {"name": "a", "namespace": "sandbox"}, "spec": spec});
        let (run, cni) = (
            convert("", &object.to_string()),
            NetworkPolicies::selecting(std::slice::from_ref(&object), &Pod::new("sandbox/")),
        );
        let evaluator = Verdicts::of(&run.stdout).0;
        let agree = |got: bool, expected: bool| got == expected || (expected && run.code == 1);
        exact += usize::from(run.code == 0);
        // The sidecar blocks port 853 regardless of the rules, which a NetworkPolicy does not.
        for (address, port) in generate::endpoints().into_iter().filter(|(_, port)| port.1 != 853) {
            let got = evaluator.connect(address, typed(port), &[]).verdict.passes();
            assert!(agree(got, cni.admit(address, None, port)), "{address} {port:?} {object}\n{run}");
        }
        for pod in generate::pods().iter().filter(|pod| !labels::show(&pod.labels).contains("kube-dns")) {
            for port in generate::PORTS {
                let got = evaluator.connect_pod("sandbox", &pod.namespace, &pod.labels, typed(port)).verdict.passes();
                assert!(
                    agree(got, cni.admit([10, 42, 0, 9].into(), Some(pod), port)),
                    "{pod:?} {port:?} {object}\n{run}"
                );
            }
        }
    }
    assert!(exact > 40, "{exact}");
}

#[test]
fn a_cilium_http_rule_for_every_request_is_wider_on_a_port_of_another_protocol() {
    let rule =
        "{toFQDNs: [{matchName: a.test}], toPorts: [{ports: [{port: '22', protocol: TCP}], rules: {http: [{}]}}]}";
    crate::convert::widened(&cilium_with_egress(&format!("{}, {rule}", dns_rule("*"))), "allows only HTTP");
}
