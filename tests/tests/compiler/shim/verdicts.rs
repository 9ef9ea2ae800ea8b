//! Checks the module's verdicts against the evaluator's, on seeded random policies and lists.

use egress_policy::{Basis, Evaluator};
use egress_tests::model::clusters;
use egress_tests::model::expiry::{DAYS, ExpiringPolicy, LastDays, start_of};
use egress_tests::model::generate::{Generator, NAMES, addresses};
use egress_tests::model::requests::{HOSTS, PATHS, PORTS, RequestPolicy, obfuscated_path};
use egress_tests::model::sets::{SET, SetPolicy};
use egress_tests::programs::{Scratch, compile};
use serde_json::{Value, json};

use super::{Probe, evaluator, under_node, with_shim};

struct Case {
    /// A description of the case, for the failure message.
    text: String,
    evaluator: Evaluator,
    probes: Vec<Probe>,
    file: String,
    list: Option<Vec<String>>,
    /// The time on the browser's clock, if it matters.
    time: Option<String>,
}

impl Case {
    fn of_policy(scratch: &Scratch, index: usize, profile: &str, policy: &Value, probes: Vec<Probe>) -> Self {
        let (file, policy) = (format!("{index}.mjs"), policy.to_string());
        scratch.write("profile.yaml", profile);
        scratch.write("policy.json", &policy);
        scratch.write(&file, scratch.run("shim --profile profile.yaml policy.json").success());
        Self {
            evaluator: evaluator(profile, &policy),
            text: format!("{profile} {policy}"),
            probes,
            file,
            list: None,
            time: None,
        }
    }

    fn on_day(self, day: u32) -> Self {
        let (evaluator, text) =
            (self.evaluator.at(start_of(day).parse().unwrap()).unwrap(), format!("day {day}: {}", self.text));
        Self { evaluator, text, time: Some(start_of(day)), ..self }
    }
}

#[track_caller]
fn assert_agrees_with_evaluator(scratch: &Scratch, cases: &[Case]) {
    let json = |case: &Case| {
        let requests: Value = case.probes.iter().map(Probe::json).collect();
        json!({"file": case.file, "list": case.list, "time": case.time, "requests": requests})
    };
    let (lines, mut counts) = (under_node(scratch, cases.iter().map(json).collect()), [0, 0]);
    assert_eq!(lines.len(), cases.len());
    for (case, line) in cases.iter().zip(lines) {
        assert_eq!(line.len(), case.probes.len(), "{line} {}", case.text);
        for (probe, verdict) in case.probes.iter().zip(line.chars()) {
            // A browser is not in a cluster, so cluster names do not resolve there.
            if case.evaluator.lookup(&probe.host).decision.basis != Basis::ClusterName {
                assert_eq!(verdict == '1', probe.passes(&case.evaluator), "{probe:?} {}", case.text);
                counts[usize::from(verdict == '1')] += 1;
            }
        }
    }
    assert!(counts.iter().all(|count| *count > 1000), "{counts:?}");
}

fn connections(generator: &mut Generator, more_hosts: &[&str]) -> Vec<Probe> {
    let addresses = addresses().into_iter().map(|address| address.to_string());
    let hosts = NAMES.iter().chain(more_hosts).map(|name| name.to_string()).chain(addresses);
    let ports = [1, 80, 442, 444, 853, 8000, 65535];
    let probes = |host: String| {
        [443, generator.pick(&ports), generator.pick(&ports)].map(|port| Probe::new(&host, port, "GET", "/"))
    };
    hosts.flat_map(probes).collect()
}

#[test]
fn domains_addresses_and_ports_get_the_evaluators_verdict() {
    let (mut generator, scratch, clusters) = (Generator::new(16), Scratch::with(&[]), clusters());
    let case = |index| {
        let (profile, policy) = (generator.pick(&clusters).profile, generator.policy("p".to_owned()).json());
        let probes = connections(&mut generator, &["::ffff:198.51.100.7", "::ffff:10.20.0.1"]);
        Case::of_policy(&scratch, index, profile, &policy, probes)
    };
    assert_agrees_with_evaluator(&scratch, &(0..200).map(case).collect::<Vec<_>>());
}

/// Generates a policy with request rules, and adds features that the model lacks: `within`, an IP rule, `not` lists and
/// escapes.
fn request_policy(generator: &mut Generator) -> Value {
    let mut policy = RequestPolicy::random(generator).json();
    policy["credentials"] = json!([]);
    let extras = [
        json!({"action": "deny", "target": "a.test", "http": [{"notMethods": ["GET"], "notPaths": ["/a/*"]}]}),
        json!({"action": "allow", "target": "*.a.test", "within": ["10.20.0.0/16"], "http": [{"paths": ["/b/*"]}]}),
        json!({"action": "allow", "target": "b.test", "http": [{"paths": ["/a%2fb*", "/b/é"]}]}),
        json!({"action": "deny", "target": "b.test", "http": [{"paths": ["/b/é", "/A%2Fb/*"]}]}),
        json!({"action": "allow", "ports": [443]}),
    ];
    let rules = policy["egress"].as_array_mut().unwrap();
    for _ in 0..generator.below(3) {
        rules.insert(generator.below(rules.len() + 1), generator.pick(&extras));
    }
    policy
}

/// Generates an unusual path that URL parsing leaves unchanged, so that the shim and the evaluator see the same path.
fn odd_path_as_sent(generator: &mut Generator) -> String {
    let deep = format!("/%{}2e", "25".repeat(200));
    let end = generator.pick(&["", "", "", "", "", "%3f", "%00/x", "%09", "%u002e", "%c0%ae", "%5c..%5cb", &deep]);
    let path = obfuscated_path(generator).replace('\\', "%5C") + end;
    let is_dots = |segment: &str| [".", "..", "%2e%2e"].contains(&segment);
    path.split('/')
        .map(|segment| if is_dots(segment) { format!("{segment};") } else { segment.to_owned() })
        .collect::<Vec<_>>()
        .join("/")
}

#[test]
fn methods_and_paths_get_the_evaluators_verdict() {
    let (mut generator, scratch) = (Generator::new(17), Scratch::with(&[]));
    let probe = |generator: &mut Generator| {
        let path = match generator.below(5) {
            0 | 1 => generator.pick(&PATHS).to_owned(),
            2 => generator.pick(&["/b/%C3%A9", "/B/%c3%a9", "/b/%E3%A9", "/a%2Fb", "/a%2fb/c", "/a%252fb"]).to_owned(),
            _ => odd_path_as_sent(generator),
        };
        let methods = ["GET", "POST", "PUT"];
        let mut probe = Probe::new(generator.pick(&HOSTS), generator.pick(&PORTS), generator.pick(&methods), &path);
        if generator.below(6) == 0 {
            probe.request.overrides.push(generator.pick(&methods).to_owned());
        }
        probe
    };
    let case = |index| {
        let probes = (0..150).map(|_| probe(&mut generator)).collect();
        Case::of_policy(&scratch, index, "preset: generic", &request_policy(&mut generator), probes)
    };
    assert_agrees_with_evaluator(&scratch, &(0..150).map(case).collect::<Vec<_>>());
}

#[test]
fn expiring_rules_get_the_evaluators_verdict_by_the_browsers_clock() {
    let (mut generator, scratch, clusters) = (Generator::new(19), Scratch::with(&[]), clusters());
    let mut cases = Vec::new();
    for index in (0..240).step_by(2) {
        let cluster = generator.pick(&clusters);
        let policy = ExpiringPolicy::random(&mut generator, &cluster, "p".to_owned()).json();
        let case = Case::of_policy(&scratch, index, cluster.profile, &policy, connections(&mut generator, &[]));
        cases.push(case.on_day(generator.pick(&DAYS)));

        let policy = request_policy(&mut generator);
        let allows = policy["egress"].as_array().unwrap().iter().map(|rule| rule["action"] == "allow");
        let policy = LastDays::random(&mut generator, allows).add_to(policy.clone());
        let probe = |(host, port)| Probe::new(host, port, generator.pick(&["GET", "POST"]), generator.pick(&PATHS));
        let probes = (0..5).flat_map(|_| crate::requests::connections()).map(probe).collect();
        cases.push(Case::of_policy(&scratch, index + 1, "{}", &policy, probes).on_day(generator.pick(&DAYS)));
    }
    assert_agrees_with_evaluator(&scratch, &cases);
}

#[test]
fn update_allow_list_reads_entries_as_the_compiler_does() {
    let entries: Vec<&str> = "a.test A.Test. *.a.test .x.a.test x*.a.test y.*.a.test *.x*.a.test *y.a.test:80-443 \
        *.test:853 b.test:443 b.test:443/udp xa.test:* https://q.b.test http://q.b.test/ wss://other.example:8000 \
        ws://test bücher.test @pypi @pypi:80 198.51.100.7 198.51.100.7:853 198.51.100.9/25 0.0.0.0/0 10.0.0.0/8 \
        169.254.0.0/16 ::/0 fc00::/7 2001:DB8::/32 [2001:db8::1]:443 https://[2001:db8:1::1] ::ffff:203.0.113.9 \
        ::ffff:198.51.100.0/120"
        .split_whitespace()
        .collect();
    let (mut generator, scratch) = (Generator::new(18), with_shim("tier: internet"));
    let case = |_| {
        let list: Vec<String> = (0..generator.below(7)).map(|_| generator.pick(&entries).to_owned()).collect();
        let (text, probes) =
            (json!({"allowList": list}).to_string(), connections(&mut generator, &["xn--bcher-kva.test"]));
        Case {
            evaluator: evaluator("{}", &text),
            text,
            probes,
            file: "egress-shim.mjs".to_owned(),
            list: Some(list),
            time: None,
        }
    };
    assert_agrees_with_evaluator(&scratch, &(0..120).map(case).collect::<Vec<_>>());
}

#[test]
fn update_allow_list_keeps_the_request_rules_of_a_set() {
    let (mut generator, scratch) = (Generator::new(23), Scratch::with(&[]));
    let case = |index| {
        let profile = SetPolicy::random(&mut generator).profile().to_string();
        let list = vec![format!("{SET}{}", generator.pick(&["", "", ":443", ":8443"]))];
        let probe = |_| {
            let method = generator.pick(&["GET", "POST", "PUT"]);
            Probe::new(generator.pick(&HOSTS), generator.pick(&PORTS), method, generator.pick(&PATHS))
        };
        let case = Case::of_policy(&scratch, index, &profile, &json!({}), (0..300).map(probe).collect());
        Case { evaluator: evaluator(&profile, &json!(list).to_string()), list: Some(list), ..case }
    };
    assert_agrees_with_evaluator(&scratch, &(0..60).map(case).collect::<Vec<_>>());
}

#[test]
fn update_allow_list_rejects_the_entries_that_the_compiler_rejects() {
    let entries: Vec<&str> = "* *. a.*.com a**.b.test a..test a.test/path https://a.test/path https://u@a.test \
        u@a.test a.test:0 a.test:65536 a.test:90-80 a.test:https @nothing @constructor 010.0.0.1 0x7f.1 1.2.3 \
        10.0.0.256 10.0.0.0/33 10.0.0.0/ ::1/129 ::ffff:10.0.0.0/8 198.51.100.* ü*.a.test a%2eb.test 1::2::3"
        .split_whitespace()
        .chain([""])
        .collect();
    let cases = entries.iter().map(|entry| json!({"file": "egress-shim.mjs", "list": [entry], "requests": []}));
    let lines = under_node(&with_shim("{}"), cases.collect());
    assert_eq!(lines.len(), entries.len());
    for (entry, line) in entries.iter().zip(lines) {
        assert_eq!(compile(&["-"], json!([entry]).to_string()).code, 2, "{entry}");
        assert!(line.starts_with("TypeError: updateAllowList: bad entry"), "{entry}: {line}");
    }
}
