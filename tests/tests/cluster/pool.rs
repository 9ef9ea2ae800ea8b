//! Runs the pods of a policy with `claims`, writes their claims with kubectl, and has the checks that both layouts share.

use std::thread;
use std::time::{Duration, SystemTime};

use egress_tests::cluster::{Cluster, eventually};
use egress_tests::recipes::block;
use serde_json::{Value, json};

use crate::sandbox::{PATIENT_RESOLVER, Pod, bare_pod, inject, run_guide_block, status};

const ANNOTATION: &str = "egress-compile/claim";
/// With `optional`, a claim that fails to arrive shows as traffic that should have been blocked.
const POOL: &str = "name: pool
claims: optional
allowList: ['allowed.example:443', 'extra.example:443', 'api.example:443', 'git.example:443']
";
/// How long the rule that expires lasts. The restart must finish within this time, and the other steps use up the rest.
const GRANT: Duration = Duration::from_secs(45);

/// Returns a script whose first instructions fetch `https://HOST/first` from each host, all at once. It prints each
/// host with curl's exit code, and then sleeps.
pub fn first_instruction(hosts: &[&str]) -> String {
    let fetch = format!("{PATIENT_RESOLVER} curl -sf -m 20 -o /dev/null https://$host/first");
    let hosts = hosts.join(" ");
    format!("for host in {hosts}; do ({fetch}; echo $host $?) & done | sort; echo done; exec sleep inf")
}

/// Injects and creates a pod with the policy in `pool.yaml`.
#[track_caller]
pub fn create(cluster: &Cluster, name: &str, claim: Option<&str>, script: &str) {
    let mut pod = bare_pod(name, script);
    pod["metadata"]["annotations"] = claim.map_or(json!({}), |claim| json!({ANNOTATION: claim}));
    inject(cluster, "--policy pool.yaml", &pod);
}

/// Returns what [`first_instruction`] printed in a pod.
#[track_caller]
pub fn first_results(cluster: &Cluster, pod: &str) -> String {
    let log = || cluster.kubectl(&["logs", "-n", "sandbox", pod, "-c", "main"], "").stdout;
    eventually("the pod has made its first requests", || log().ends_with("done\n"));
    log().replace("done\n", "")
}

/// Writes a pod's claim, and waits until its sidecar or every replica of its gateway reports it.
#[track_caller]
pub fn claim(cluster: &Cluster, pod: &Pod<'_>, text: &str) {
    cluster.write("claim", text);
    let script = format!(
        r#"kubectl annotate -n sandbox pod {name} --overwrite {ANNOTATION}="$(cat claim)"
           hash=sha256:$(sha256sum <claim | cut -d ' ' -f 1)
           query=?pod=$(kubectl get -n sandbox pod {name} -o jsonpath={{.metadata.uid}})
           enforcers=$(kubectl get -n sandbox pods -l egress-gateway=pool -o jsonpath='{{.items[*].metadata.name}}')
           [ -n "$enforcers" ] || enforcers={name} query=
           for pod in $enforcers; do
             until kubectl get --raw "/api/v1/namespaces/sandbox/pods/$pod:18080/proxy/revision$query" | grep $hash; do
               sleep 0.2
             done
           done"#,
        name = pod.name
    );
    cluster.shell_within(Duration::from_secs(120), &script).success();
}

/// Returns the requests for a path that reached the stand-in internet.
pub fn requests_for(cluster: &Cluster, path: &str) -> Vec<Value> {
    cluster.requests().into_iter().filter(|request| request["path"] == path).collect()
}

/// Makes a pod keep fetching `/claimed` from a host of its claim, and `/unclaimed` from another host. It tries the latter
/// both with a lookup, and at `address` without one.
pub fn keep_trying(pod: &Pod<'_>, claimed: &str, unclaimed: &str, address: &str) {
    let script = format!(
        "for attempt in $(seq 1000); do
           curl -s -m 2 https://{claimed}/claimed https://{unclaimed}/unclaimed \\
             --next -m 2 --resolve {unclaimed}:443:{address} https://{unclaimed}/unclaimed
           sleep 0.3
         done &>/dev/null </dev/null &"
    );
    pod.run(&["bash", "-c", &script]).success();
}

/// Asserts that the pod of [`keep_trying`] gets the host of its claim now, and has never got the other one.
#[track_caller]
pub fn assert_only_the_claim_was_reached(cluster: &Cluster) {
    let before = requests_for(cluster, "/claimed").len();
    eventually("the claimed host is reached", || requests_for(cluster, "/claimed").len() > before + 1);
    assert_eq!(requests_for(cluster, "/unclaimed"), [Value::Null; 0]);
}

/// Applies another version of the pool's policy, and waits until every pod has it.
#[track_caller]
pub fn edit_pool(cluster: &Cluster, policy: &str) {
    cluster.write("pool.yaml", policy);
    cluster.shell("egress-compile --profile profile.yaml -n sandbox pool.yaml | kubectl apply -f -").success();
    let (code, pods) = status(cluster, "--wait --timeout 60s");
    assert!(pods.iter().all(|pod| pod.contains(" current")), "exit code {code}: {pods:?}");
}

/// Runs `verify` on the pool's policy, and asserts that every Job passes, including the one that has a claim.
#[track_caller]
pub fn assert_verify_passes(cluster: &Cluster, keys: &str, flags: &str) {
    cluster.write("policy.yaml", format!("{keys}{}", POOL.replace("optional", "required")));
    let flags = format!("policy.yaml --allow-start-window {flags} >");
    let lines = cluster.shell(&block("cluster", "Verify the cluster").replace("policy.yaml >", &flags)).success();
    assert!(lines.contains("allowed.example:443 should be open if it exists: connected"), "{lines}");
    assert!(lines.lines().any(|line| line.contains("-claimed-") && line.contains("allowed.example.")), "{lines}");
    run_guide_block(cluster, "cluster", "Clean up");
}

/// Checks what a claim guarantees in every layout.
///
/// `keys` are the policy's keys for the layout, and `extra_address` is the address that `extra.example` resolves to in it.
/// `restart` kills the containers that enforce the claims of some pods, and returns when they run again.
pub fn assert_claims_are_enforced(cluster: &Cluster, keys: &str, extra_address: &str, restart: impl Fn(&[&str])) {
    cluster.write("pool.yaml", format!("{keys}{POOL}"));
    let script = first_instruction(&["allowed.example", "extra.example"]);
    for (name, claim) in [("early", Some("[allowed.example]")), ("late", None), ("free", None)] {
        create(cluster, name, claim, &script);
    }
    assert_eq!(first_results(cluster, "early"), "allowed.example 0\nextra.example 6\n");
    assert_eq!(first_results(cluster, "late"), "allowed.example 0\nextra.example 0\n");
    let [early, late, free] = ["early", "late", "free"].map(|name| Pod::named(cluster, name));
    keep_trying(&early, "allowed.example", "extra.example", extra_address);

    assert_claim_cuts_only_what_it_leaves_out(cluster, &late);

    let end = SystemTime::now() + GRANT;
    let seconds = end.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs();
    let expires = cluster.shell(&format!("date -u -d @{seconds} +%FT%TZ")).success();
    let grant = json!({"action": "allow", "target": "git.example", "expires": expires.trim()});
    claim(cluster, &late, &json!({"egress": [{"action": "allow", "target": "api.example"}, grant]}).to_string());
    restart(&["early", "late"]);
    eventually("the claim is back after the restart", || late.fetch("https://api.example/").is_some());
    let widened = format!("{keys}{}", POOL.replace("allowList: [", "allowList: ['blocked.example:443', "));
    thread::scope(|scope| {
        let download =
            scope.spawn(|| (late.run(&["curl", "-sS", "https://git.example/stream/120"]), SystemTime::now()));
        eventually("the rule that expires still works", || !requests_for(cluster, "/stream/120").is_empty());
        late.assert_fetches(&[], &["https://extra.example/"]);
        assert_only_the_claim_was_reached(cluster);

        edit_pool(cluster, &widened);
        free.assert_fetches(&["https://blocked.example/"], &[]);
        early.assert_fetches(&[], &["https://blocked.example/"]);

        for bad in
            ["{egress: [".to_owned(), "{tier: internet}".to_owned(), format!("[{}]", "api.example, ".repeat(6000))]
        {
            claim(cluster, &free, "[api.example]");
            free.assert_fetches(&["https://api.example/"], &[]);
            claim(cluster, &free, &bad);
            free.assert_fetches(&[], &["https://api.example/"]);
        }
        assert_only_the_claim_was_reached(cluster);

        thread::sleep((end + Duration::from_secs(1)).duration_since(SystemTime::now()).unwrap_or_default());
        late.assert_fetches(&["https://api.example/"], &["https://git.example/"]);
        let (download, ended) = download.join().unwrap();
        assert!(download.code != 0 && download.stderr.contains("curl: ("), "{download}");
        assert!(ended + Duration::from_secs(1) >= end, "the rule ended early: {download}");
    });
}

fn assert_claim_cuts_only_what_it_leaves_out(cluster: &Cluster, pod: &Pod<'_>) {
    let kept =
        "exec 3< <(curl -sSN https://api.example/stream/101); curl -sS -o /dev/null https://extra.example/stream/100
                echo cut $?; timeout 0.5 cat <&3 >/dev/null; read -r -u 3 && read -r -u 3 && echo kept";
    thread::scope(|scope| {
        let downloads = scope.spawn(|| pod.run(&["bash", "-c", &format!("{kept}; kill $!")]));
        eventually("both downloads have begun", || {
            ["/stream/100", "/stream/101"].iter().all(|path| !requests_for(cluster, path).is_empty())
        });
        claim(cluster, pod, "[api.example]");
        let downloads = downloads.join().unwrap();
        assert!(!downloads.stdout.starts_with("cut 0") && downloads.stdout.ends_with("\nkept\n"), "{downloads}");
    });
    pod.assert_fetches(&["https://api.example/"], &["https://extra.example/"]);
}
