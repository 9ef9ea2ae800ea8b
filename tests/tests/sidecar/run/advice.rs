//! Follows the advice in the summary of real runs, and checks that it opens nothing but what was blocked.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, serve};
use egress_tests::model::advice::{
    AdvicePolicy, AdvisedRule, Block, Coverage, HOSTS, PORTS, Traffic, follow, random_traffic,
};
use egress_tests::model::generate::Generator;
use egress_tests::programs::Run;

/// Answers any request with `served`, and says whether it had the header `Key`.
fn answer(mut stream: TcpStream) -> std::io::Result<()> {
    let head = BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let has_key = head.filter(|line| line.to_lowercase().starts_with("key: ")).count() > 0;
    let body = if has_key { "served with the key" } else { "served" };
    write!(stream, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

/// Returns a lab in which each of the model's hosts speaks plain HTTP on each of its ports.
fn lab() -> Lab {
    let lab = Lab::with_echo_on(&[]);
    HOSTS.iter().for_each(|(host, at)| lab.resolver.set(host, vec![address(host, 300, at)]));
    PORTS.iter().for_each(|port| serve(lab.world.enter(|| TcpListener::bind(("::", *port))).unwrap(), answer));
    lab
}

/// Sends each request under a policy with some advice followed, and prints one line for each.
fn send(lab: &Lab, policy: &AdvicePolicy, advised: &[AdvisedRule], traffic: &[Traffic]) -> Run {
    send_with_keys(lab, "", policy, advised, traffic)
}

/// Does the same as [`send`], with more top-level lines in the policy file.
fn send_with_keys(lab: &Lab, keys: &str, policy: &AdvicePolicy, advised: &[AdvisedRule], traffic: &[Traffic]) -> Run {
    lab.write("policy.yaml", &format!("{keys}{}", policy.text_with(advised)));
    let allows: String =
        advised.iter().filter(|rule| rule.is_flag()).map(|rule| format!(" --allow {}", rule.text)).collect();
    let credential = if policy.has_credentials() { " --credential secret.key=TOKEN" } else { "" };
    let curl = |Traffic { host, address, port, request: (method, path) }: &Traffic| {
        let host = host.map_or(address.to_string(), str::to_owned);
        format!("echo $(curl -s -m 60 -X {method} http://{host}:{port}{path}; [ $? != 28 ] || echo timed-out)\n")
    };
    let script: String = traffic.iter().map(curl).collect();
    let run = lab
        .laptop()
        .with_setup("export TOKEN=s3cret")
        .run(&format!("--policy-file policy.yaml{allows}{credential}"), &script);
    assert!(run.code == 0 && !run.stdout.contains("timed-out"), "{run}");
    run
}

/// Reads a row of the summary, such as `a.test:80 GET /a  ADVICE`.
fn row(line: &str) -> Option<(Block, &str)> {
    let (blocked, advice) = line.strip_prefix("  ")?.split_once("  ")?;
    let words: Vec<&'static str> = blocked.to_owned().leak().split(' ').collect();
    let Some((host, port)) = words[0].split_once(':') else { return Some((Block::lookup(words[0]), advice)) };
    let (name, at) = HOSTS.into_iter().find(|(name, at)| [*name, *at].contains(&host)).unwrap();
    let request = words.get(1).copied().zip(words.get(2).copied());
    Some((
        Block { host: (name == host).then_some(name), address: at.parse().ok(), port: port.parse().ok(), request },
        advice,
    ))
}

#[test]
fn advice_in_the_summary_allows_the_block_and_nothing_else() {
    let (lab, mut generator, mut coverage) = (lab(), Generator::new(27), Coverage::default());
    let kinds = ["domain", "within", "request", "address", "none"];
    for round in 0..100 {
        if round >= 10 && coverage.has_at_least(1, &kinds) {
            break;
        }
        let policy = AdvicePolicy::random(&mut generator);
        let mut traffic: Vec<Traffic> = (0..10).map(|_| random_traffic(&mut generator)).collect();
        // Direct connections come first, because after a lookup `run` would attribute them to the domain.
        traffic.sort_by_key(|traffic| traffic.host.is_some());
        let first = send(&lab, &policy, &[], &traffic);
        let mut advised = Vec::new();
        for (block, advice) in first.stderr.lines().filter_map(row) {
            let rule = follow(&policy, block, advice);
            coverage.count(rule.as_ref());
            advised.extend(rule);
        }
        let amended = advised.iter().fold(policy.enforced(), |policy, rule| policy.with(rule));
        let second = send(&lab, &policy.enforced(), &advised, &traffic);
        let served: Vec<bool> = second.stdout.lines().map(|line| line.starts_with("served")).collect();
        let expected: Vec<bool> = traffic.iter().map(|traffic| amended.outcome(*traffic).is_some()).collect();
        assert_eq!(served, expected, "{traffic:?} under {}\n{second}", amended.json());
    }
    coverage.assert_at_least(1, &kinds);
}

#[test]
fn advice_in_the_403_allows_the_request_and_nothing_else() {
    let (lab, mut generator, mut coverage) = (lab(), Generator::new(28), Coverage::default());
    let kinds = ["request", "none"];
    for round in 0..100 {
        if round >= 10 && coverage.has_at_least(5, &kinds) {
            break;
        }
        let policy = AdvicePolicy::random(&mut generator).enforced();
        let traffic: Vec<Traffic> = (0..10).map(|_| random_traffic(&mut generator)).collect();
        let replies = send_with_keys(&lab, "explainDenials: true\n", &policy, &[], &traffic).stdout;
        for (sent, reply) in
            traffic.iter().zip(replies.lines()).filter(|(_, reply)| reply.starts_with("Egress blocked"))
        {
            let address = Some(sent.address).filter(|_| sent.host.is_none_or(|host| policy.resolves(host)));
            coverage.count(follow(&policy, Block { address, ..Block::from(*sent) }, reply).as_ref());
        }
    }
    coverage.assert_at_least(5, &kinds);
}

#[test]
fn advice_for_a_refused_request_does_not_send_the_token_with_another() {
    let lab = lab();
    let policy = "credentials: [{name: secret, hosts: [a.test], ports: [80], headers: {Key: '{{.key}}'}}]
egress:
  - {action: allow, target: a.test, ports: [80], http: [{paths: ['/repos/acme/site/*']}]}
";
    let run = |policy: &str, flags: &str, script: &str| {
        lab.write("policy.yaml", policy);
        let flags = format!("--policy-file policy.yaml --credential secret.key=TOKEN {flags}");
        lab.laptop().with_setup("export TOKEN=s3cret").run(&flags, script)
    };
    let wanted = "curl -s a.test/repos/acme/docs; curl -s a.test:8000 || true";
    for flags in ["", "--audit"] {
        let summary = run(policy, flags, wanted).stderr;
        assert!(summary.contains("a.test:80 GET /repos/acme/docs") && summary.contains("a.test:8000"), "{summary}");
        assert!(!summary.contains("--allow") && summary.matches("{action").count() == 1, "{summary}");
        let amended = format!("{policy}  - {}\n", AdvisedRule::find(&summary).unwrap().text);
        let both = "curl -s a.test/repos/acme/docs; echo; curl -s -X DELETE a.test/repos/acme/docs";
        let replies = run(&amended, "", both).stdout;
        assert!(replies.starts_with("served with the key\nEgress blocked by policy"), "{replies}");
    }
}

#[test]
fn explained_denial_gets_the_same_rule_in_the_summary_as_in_the_403() {
    let lab = lab();
    let flags = |rule: &str| format!("--fail-on-block --rules '{{explainDenials: true, egress: [{rule}]}}'");
    let blocked = lab.laptop().run(&flags(""), "curl -s b.test/a");
    let [in_403, in_summary] = [&blocked.stdout, &blocked.stderr].map(|text| AdvisedRule::find(text).unwrap().text);
    assert!(blocked.code == 123 && in_403 == in_summary && !blocked.stderr.contains("--allow"), "{blocked}");
    assert_eq!(lab.laptop().run(&flags(&in_summary), "curl -s b.test/a").success(), "served");
    assert_eq!(lab.laptop().run(&flags(&in_summary), "curl -s b.test/b").code, 123);
}
