//! Tests `compose --gateway`: one gateway, and workloads that are each alone on an internal network.

use egress_tests::docker::{Container, Network, TOOLS_IMAGE};
use egress_tests::programs::compile;

use crate::compose::assert_cannot_touch_the_network;
use crate::project::Project;

#[test]
#[ignore = "needs Docker"]
fn workloads_reach_allowed_domains_without_proxy_variables_and_never_each_other() {
    let network = Network::default();
    let [one, two] = ["one", "two"].map(|name| format!("--workload={name}={}", *TOOLS_IMAGE));
    // The policy allows the workloads' own IP range and names, so only the layout keeps them apart.
    let policy = "[allowed.test, 203.0.113.224/28, one, two]";
    let project = Project::with_policy(&network, &["--gateway", "--subnet=203.0.113.224/28", &one, &two], policy);
    let workloads = ["one", "two"].map(|name| project.service(name));
    let address = |container: &Container| container.inspect("range .NetworkSettings.Networks}}{{.IPAddress}}{{end");
    for workload in &workloads {
        workload.sh("httpd -h /www").success();
        assert_eq!(workload.curl(&address(workload)), 0);
    }
    for (workload, other, name) in [(&workloads[0], &workloads[1], "two"), (&workloads[1], &workloads[0], "one")] {
        assert_cannot_touch_the_network(workload);
        assert!(!workload.inspect(".Config.Env").to_lowercase().contains("proxy"));
        assert_eq!([workload.curl("allowed.test"), workload.curl("blocked.test")], [0, 6]);
        assert_eq!(workload.curl("-x egress:3128 allowed.test"), 0);
        for host in [&address(other), &network.allowed] {
            network.assert_no_direct_connection(workload, host, &[other]);
        }
        let other = address(other);
        for arguments in [
            name.to_owned(),
            format!("-x egress:3128 {other}"),
            format!("-x egress:3128 --proxytunnel {other}"),
            format!("-x egress:3128 {name}"),
            format!("-H 'Host: {other}' allowed.test"),
            "-H 'Host: blocked.test' allowed.test".to_owned(),
            "egress:18080/healthz".to_owned(),
        ] {
            assert_ne!(workload.curl(&arguments), 0, "{arguments}");
        }
    }
    assert!(!network.resolver_log().contains("] blocked.test"));
}

#[test]
fn workloads_that_cannot_be_kept_apart_are_refused() {
    for (flags, words) in [
        ("--workload=a=x", "need a gateway"),
        ("--gateway --workload=a=x --workload=a=y", "named `a`"),
        ("--gateway --workload=egress=x", "named `egress`"),
        ("--gateway --workload=a=x --workload=b=x --subnet=10.9.0.0/29", "no room"),
        ("--gateway --subnet=fd00::/16", "no room"),
    ] {
        let run = compile(&[vec!["compose", "-"], flags.split(' ').collect()].concat(), "{}");
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(words), "{flags}: {run}");
    }
}

#[test]
fn layout_in_the_policy_gives_a_gateway_unless_a_flag_overrides_it() {
    let policy = "{layout: gateway, gateway: {address: 10.43.0.200, replicas: 3}}";
    let file = compile(&["compose", "-"], policy).success();
    assert!(file.contains("--gateway-address") && file.contains(r#"{"replicas":1}"#) && !file.contains("10.43.0.200"));
    assert!(!compile(&["compose", "--proxy", "-"], policy).success().contains("gateway"));
}
