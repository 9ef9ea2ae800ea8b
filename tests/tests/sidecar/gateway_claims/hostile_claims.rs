//! Tests that claims which are built to be expensive keep within the gateway's memory, and close no other pod.

use std::time::Duration;

use egress_tests::lab::{Lab, POD, PodApi, PodSpec, Process, eventually, eventually_within};
use serde_json::json;

use super::{FIRST, POOL, SECOND, clients, reached, wait_until_reached};

/// `EGRESS_TEST_CLAIMS` raises this, for a run by hand.
const CLAIMS: usize = 400;

/// Returns a distinct claim of nearly the largest size, in one of the shapes that take the most memory.
fn large_claim(n: usize) -> String {
    let list = |count: usize, item: &dyn Fn(usize) -> String| (0..count).map(item).collect::<Vec<_>>().join(",");
    let rule = |keys: String| format!("egress: [{{action: allow, target: p{n}.test, {keys}}}]");
    match n % 6 {
        0 => format!("[{}]", list(1000, &|i| format!("'*.{}.r{i}.p{n}.test'", "a".repeat(40)))),
        1 => format!("[{}]", list(30, &|i| format!("'*.a*{}{i}.p{n}.test'", "a".repeat(45)))),
        2 => rule(format!("within: [{}]", list(4000, &|i| format!("10.{}.{}.0/24", i / 100, i % 100 * 2)))),
        3 => rule(format!("http: [{{paths: [{}]}}]", list(8000, &|i| format!("/{i}")))),
        4 => {
            let of_port =
                |i| format!("{{action: allow, target: 10.0.0.0/8, except: [10.{i}.0.0/16], ports: [{}]}}", 2 * i + 2);
            format!("egress: [{{action: allow, target: p{n}.test}}, {}]", list(150, &of_port))
        }
        // This one is too large, and JSON writes each of its bytes as six.
        _ => format!("{n}{}", "<".repeat(200_000)),
    }
}

#[test]
#[ignore = "needs an API server"]
fn expensive_claims_close_only_their_own_pods_and_keep_within_the_budget() {
    let lab = Lab::default();
    let (api, [first, second]) = (PodApi::start(&lab), clients(&lab));
    let count = std::env::var("EGRESS_TEST_CLAIMS").map_or(CLAIMS, |count| count.parse().unwrap());
    let pod = |n| PodSpec::client(&format!("large-{n}"), &format!("10.50.{}.{}", n / 256, n % 256), &large_claim(n));
    api.create(&[PodSpec::client("first", FIRST, "[allowed.test]")]);
    for start in (0..count).step_by(50) {
        api.create(&(start..count.min(start + 50)).map(pod).collect::<Vec<_>>());
    }
    lab.write("policy.json", POOL);
    let starting = Process::spawn(&mut api.gateway_command(&lab.pod, POD));
    eventually_within(Duration::from_secs(600), "the gateway is ready", || lab.is_healthy());

    api.create(&[PodSpec::client("second", SECOND, "[other.test]")]);
    wait_until_reached(&second, &["other.test"]);
    assert_eq!(reached(&first), ["allowed.test"]);
    let mut claims = json!({});
    eventually_within(Duration::from_secs(600), "every claim has been read", || {
        starting.wait_until_idle();
        claims = lab.run("curl -sS localhost:18080/revision/claims").json();
        claims.as_object().unwrap().len() == count + 2
    });
    let valid = claims.as_object().unwrap().values().filter(|claim| claim["state"] == "valid").count();
    assert!(valid > 2 && valid < count * 5 / 6, "{valid} claims were kept");
    eventually("the gateway reports no error", || {
        lab.run("curl -sS localhost:18080/revision").json()["errors"] == json!([])
    });
    // The claims may use 128 MiB, the watch 40 MiB, and the program itself 24 MiB.
    let peak = starting.memory_kib("VmHWM") >> 10;
    println!("{valid} of {count} claims were kept, and the peak was {peak} MiB");
    assert!(peak < 192, "the peak was {peak} MiB");
}
