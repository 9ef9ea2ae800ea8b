//! Tests `claim`, `grant` and `release` in both layouts, and what `status`, `why` and `audit` say about claims.

use std::time::{Duration, SystemTime};

use egress_tests::cluster::{Cluster, eventually};
use egress_tests::programs::Run;
use serde_json::{Value, json};

use crate::sandbox::{Pod, deployment, inject, kill, pods_of, set_up, status};

const ANNOTATION: &str = "egress-compile/claim";
const DOMAINS: [&str; 5] = ["allowed.example", "extra.example", "git.example", "api.example", "packages.example"];
const SHORT_GRANT: Duration = Duration::from_secs(15);

/// A cluster with the pool `pool`, and one running pod of it.
struct Pool<'a> {
    cluster: &'a Cluster,
    pod: Pod<'a>,
}

fn write_policy(cluster: &Cluster, mut policy: Value) {
    policy["allowList"] = DOMAINS.map(|domain| format!("{domain}:443")).to_vec().into();
    cluster.write("pool.json", policy.to_string());
}

#[track_caller]
fn assert_says(run: &Run, code: i32, words: &str) {
    assert!(run.code == code && (run.stderr.contains(words) || run.stdout.contains(words)), "{run}");
}

impl<'a> Pool<'a> {
    fn start(cluster: &'a Cluster, policy: Value) -> Self {
        write_policy(cluster, policy);
        inject(cluster, "--policy pool.json", &deployment("pool", 1));
        Self { cluster, pod: Pod::of(cluster, "pool") }
    }

    /// Runs a command in the namespace `sandbox`. `POD` stands for the pod's name.
    fn run(&self, command: &str) -> Run {
        self.cluster.shell(&format!("egress-compile {} -n sandbox", command.replace("POD", &self.pod.name)))
    }

    fn claim(&self, claim: &str) -> Run {
        self.cluster.write("claim.yaml", claim);
        self.run("claim POD claim.yaml")
    }

    fn annotate(&self, pod: &str, claim: &str) {
        let annotation = format!("{ANNOTATION}={claim}");
        self.cluster.kubectl(&["annotate", "--overwrite", "-n", "sandbox", "pod", pod, &annotation], "").success();
    }

    fn annotation(&self) -> Value {
        self.cluster.get(&["-n", "sandbox", "pod", &self.pod.name])["metadata"]["annotations"][ANNOTATION].take()
    }

    /// Returns the pod's entry in the output of `status`, and the exit code.
    fn status(&self, flags: &str) -> (i32, Value) {
        let run = self.run(&format!("status -o json {flags}"));
        let pods = run.json()["policies"][0]["pods"].take();
        (run.code, pods.as_array().unwrap().iter().find(|pod| pod["name"] == self.pod.name).unwrap().clone())
    }

    /// Returns each finding of `audit` as its check and its object. These tests do not run the pods that the tier allows.
    fn audit(&self) -> Vec<String> {
        let report = self.run("audit --profile profile.yaml -o json pool.json").json();
        let findings = report["findings"].as_array().unwrap().iter().filter(|found| found["check"] != "no-such-pods");
        findings.map(|found| ["check", "object"].map(|key| found[key].as_str().unwrap()).join(" ")).collect()
    }

    #[track_caller]
    fn assert_fetches(&self, allowed: &str, blocked: &str) {
        self.pod.assert_fetches(&[&format!("https://{allowed}/")], &[&format!("https://{blocked}/")]);
    }

    fn claim_is_enforced_on_return_and_an_excess_changes_nothing(&self) {
        self.claim("egress: [{action: allow, target: allowed.example}, {action: deny, target: extra.example}]")
            .success();
        self.assert_fetches("allowed.example", "extra.example");
        let before = self.annotation();
        assert_says(&self.claim("[allowed.example, blocked.example]"), 1, "`allow blocked.example` asks for more");
        assert_says(&self.run("grant POD git.example:22 --for 1m"), 1, "only on 443");
        assert_says(&self.run("grant POD allowed.example --for 1m"), 0, "with no time limit");
        assert_eq!(self.annotation(), before);
        let (code, status) = self.status("");
        assert_eq!(json!([code, status["claim"]["state"], status["claim"]["enforced"]]), json!([0, "valid", true]));
    }

    fn advice_of_why_lifts_the_claims_deny(&self) {
        let blocking = |answer: &Value| -> Vec<Value> {
            let steps = answer["steps"].as_array().unwrap().iter().filter(|step| step["passes"] == false);
            steps.map(|step| step["step"].clone()).filter(|name| name == "pool" || name == "claim").collect()
        };
        assert_eq!(blocking(&self.run("why POD allowed.example:22 -o json").json()), ["pool"]);
        let answer = self.run("why POD extra.example -o json").json();
        assert_eq!(blocking(&answer), ["claim"], "{answer}");
        self.cluster.shell(answer["toAllow"][0]["advice"].as_str().unwrap()).success();
        self.assert_fetches("extra.example", "git.example");
        self.run("why POD extra.example").success();
    }

    fn concurrent_grants_are_all_kept(&self) {
        let script = format!(
            "for domain in api.example packages.example; do
               egress-compile grant -n sandbox {} $domain --for 10m & started+=($!)
             done
             for process in ${{started[@]}}; do wait $process; done",
            self.pod.name
        );
        self.cluster.shell(&script).success();
        self.pod.assert_fetches(&["https://api.example/", "https://packages.example/"], &[]);
    }

    /// `container` returns the status of the container that enforces the claim.
    fn grant_ends_by_itself_across_a_restart(&self, container: impl Fn() -> Value) {
        let earliest_end = SystemTime::now() + SHORT_GRANT;
        self.run(&format!("grant POD git.example --for {}s", SHORT_GRANT.as_secs())).success();
        let latest_end = SystemTime::now() + SHORT_GRANT;
        let assert_lasts =
            || assert!(self.pod.fetch("https://git.example/").is_some() || SystemTime::now() >= earliest_end);
        assert_lasts();
        kill(self.cluster, &container());
        eventually("the container has restarted", || container()["restartCount"] == 1 && container()["ready"] == true);
        self.pod.wait_until_it_reaches("the longer grant applies again", "extra.example:443");
        assert_lasts();
        std::thread::sleep(latest_end.duration_since(SystemTime::now()).unwrap_or_default());
        eventually("the grant has ended", || self.pod.curl(&["-f", "https://git.example/"]).code != 0);
        self.assert_fetches("extra.example", "git.example");
        self.run("grant POD api.example --for 20m").success();
        assert!(!self.annotation().to_string().contains("git.example"));
    }

    fn bad_claim_is_reported_and_only_replaced_on_purpose(&self) {
        self.annotate(&self.pod.name, "{egress: 7}");
        let (code, status) = self.status("--wait");
        assert_eq!(json!([code, status["state"], status["errors"]]), json!([1, "current", ["claim"]]));
        assert_eq!(self.audit(), [format!("bad-claim pod/{}", self.pod.name)]);
        assert_says(&self.run("why POD allowed.example"), 1, "replace the invalid claim");
        assert_says(&self.run("grant POD allowed.example --for 1m"), 2, "claim is invalid");
        self.claim("[allowed.example]").success();
        self.assert_fetches("allowed.example", "extra.example");
        self.run("release POD").success();
        self.pod.assert_fetches(&[], &["https://allowed.example/"]);
        assert_eq!(self.status("").0, 0);
    }

    fn assert_commands_work(&self, container: impl Fn() -> Value) {
        self.claim_is_enforced_on_return_and_an_excess_changes_nothing();
        self.advice_of_why_lifts_the_claims_deny();
        self.concurrent_grants_are_all_kept();
        self.grant_ends_by_itself_across_a_restart(container);
        self.bad_claim_is_reported_and_only_replaced_on_purpose();
    }
}

#[test]
#[ignore = "needs a cluster"]
fn commands_work_in_the_sidecar_layout() {
    let cluster = Cluster::start();
    set_up(&cluster);
    write_policy(&cluster, json!({}));
    inject(&cluster, "--policy pool.json", &deployment("old", 1));
    let old = Pod::of(&cluster, "old").name;
    assert_says(&cluster.shell("egress-compile release control"), 2, "has no policy");
    assert_says(&cluster.shell(&format!("egress-compile release -n sandbox {old}")), 2, "a policy without `claims`");

    let pool = Pool::start(&cluster, json!({"claims": "optional"}));
    assert_says(&pool.run(&format!("release {old}")), 2, "was injected before its policy had `claims`");
    assert_eq!(pool.audit(), [format!("needs-inject pod/{old}")]);
    assert_says(&pool.run("status"), 1, "claim-not-enforced");
    cluster.shell("kubectl delete -n sandbox deployment/old --cascade=foreground").success();

    assert_says(&pool.run("status"), 0, "1 pod has no claim, so the pool's whole policy applies");
    assert_says(&pool.run("grant POD git.example --for 1m"), 0, "its pool already allows this");
    assert_eq!(pool.annotation(), Value::Null);
    pool.assert_commands_work(|| pods_of(&cluster, "pool")[0]["status"]["initContainerStatuses"][0].clone());

    // agent-sandbox would undo another claim, but the same one can still be waited for.
    pool.claim("[allowed.example]").success();
    let copied = "agents.x-k8s.io/propagated-annotations=owner,egress-compile/claim";
    cluster.shell(&format!("kubectl annotate -n sandbox pod {} {copied}", pool.pod.name)).success();
    assert_says(&pool.run("release POD"), 2, "of the SandboxClaim");
    pool.claim("[allowed.example]").success();

    let mut unscheduled = deployment("unscheduled", 1);
    unscheduled["spec"]["template"]["spec"]["nodeSelector"] = json!({"no-such": "node"});
    inject(&cluster, "--policy pool.json", &unscheduled);
    eventually("the pod exists", || !pods_of(&cluster, "unscheduled").is_empty());
    let name = pods_of(&cluster, "unscheduled")[0]["metadata"]["name"].take();
    assert_says(&pool.run(&format!("claim {name} claim.yaml")), 0, "will start with this claim in force");
}

#[test]
#[ignore = "needs a cluster"]
fn commands_work_in_the_gateway_layout() {
    let cluster = Cluster::start();
    set_up(&cluster);
    let gateway = json!({"address": "10.43.0.200", "replicas": 1});
    let pool = Pool::start(&cluster, json!({"claims": "required", "layout": "gateway", "gateway": gateway}));
    assert_eq!(status(&cluster, "--wait"), (0, vec!["gateway current".to_owned(), "client current".to_owned()]));
    assert_says(&pool.run("status"), 0, "1 pod has no claim, so all domains and IP addresses are denied");
    assert_eq!(pool.audit(), [""; 0]);
    pool.assert_commands_work(|| {
        cluster.get(&["pods", "-n", "sandbox", "-l", "egress-gateway"])["items"][0]["status"]["containerStatuses"][0]
            .take()
    });

    // Without a gateway, a new claim is written but not confirmed.
    cluster.shell("kubectl scale -n sandbox deployment/egress-pool --replicas 0").success();
    eventually("the gateway is not ready", || pool.run("status").stdout.contains("no-ready-gateway"));
    assert_says(&pool.run("claim POD claim.yaml --timeout 1s"), 2, "no replica of its gateway is ready");
    assert_eq!(pool.status("").1["state"], "behind");

    let template = json!({"spec": {"paused": true, "template": {"metadata": {"annotations": {ANNOTATION: "{}"}}}}});
    let mistakes = format!(
        r#"kubectl patch -n sandbox deployment/pool --patch '{template}'
           kubectl create role -n sandbox writer --verb patch --resource pods
           kubectl create rolebinding -n sandbox writer --role writer --serviceaccount sandbox:default
           kubectl delete -n sandbox serviceaccount/egress-pool.gateway
           kubectl patch -n sandbox role/egress-pool.gateway --patch '{{"rules": []}}'
           kubectl patch -n sandbox rolebinding/egress-pool.gateway --patch '{{"subjects": []}}'"#
    );
    cluster.shell(&mistakes).success();
    let expected = [
        "drift deployment/egress-pool",
        "claim-in-template deployment/pool",
        "drift role/egress-pool.gateway",
        "drift rolebinding/egress-pool.gateway",
        "claim-writable serviceaccount/default",
        "drift serviceaccount/egress-pool.gateway",
    ];
    assert_eq!(pool.audit(), expected);
}
