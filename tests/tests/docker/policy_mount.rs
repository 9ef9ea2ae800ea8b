//! Tests `compose --policy-mount`: edits of the policy while the workload runs.

use egress_tests::docker::{Network, SIDECAR_IMAGE, TOOLS_IMAGE};
use egress_tests::lab::eventually;
use egress_tests::programs::Scratch;

use crate::merge::{merge_and_start, shop};
use crate::project::Project;

#[test]
#[ignore = "needs Docker"]
fn edits_take_effect_in_the_running_workload_under_the_profile() {
    let network = Network::default();
    let policy = "project/policy/agent.yaml";
    let project = shop(&network, "include: [../common/base.yaml]");
    let within = "within: [10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16, 'fc00::/7']";
    let neighbours =
        ["web", "db", "postgres", "control"].map(|name| format!("{{action: allow, target: {name}, {within}}}, "));
    let ceiling = format!("egress: [{}{{action: allow, target: '*.test', ports: [80]}}]", neighbours.concat());
    project.folder.write("limits/ceiling.yaml", ceiling);
    let profile =
        "{sets: {second: ['blocked.test:80']}, guardrails: {deny: [many.test], ceiling: ../limits/ceiling.yaml}}";
    project.folder.write("company/profile.yaml", profile);
    project.folder.write("project/common/base.yaml", "['allowed.test:80']");
    merge_and_start(&project, "--service agent --policy-mount --profile company/profile.yaml");
    let [agent, sidecar] = ["agent", "agent-egress"].map(|name| project.service(name));
    let started = agent.inspect(".State.StartedAt");
    let results = || ["allowed.test", "blocked.test", "postgres:5432"].map(|host| agent.curl(host));
    assert_eq!(results(), [0, 6, 0]);

    project.save_by_rename(policy, "{include: [../common/base.yaml], allowList: ['@second']}");
    eventually("the profile's set is allowed", || agent.curl("blocked.test") == 0);
    project.folder.write("project/common/base.yaml", "[]");
    eventually("the included rule is gone", || agent.curl("allowed.test") == 6);
    assert_eq!(results(), [6, 0, 0]);

    project.save_by_rename(policy, "defaultAction: allow");
    eventually("the edit is rejected", || sidecar.logs().stderr.contains("allows more than the profile's ceiling"));
    assert_eq!(results(), [6, 0, 0]);

    project
        .save_by_rename(policy, "egress: [{action: deny, target: db}, {action: allow, target: '*.test', ports: [80]}]");
    eventually("the wildcard is allowed", || agent.curl("allowed.test") == 0);
    assert_eq!(results(), [0, 0, 6]);
    let control = project.service("control");
    assert!(control.sh("nslookup -type=a many.test").stdout.contains("Name:\tmany.test"));
    assert!(agent.sh("nslookup -type=a many.test").stdout.contains("NXDOMAIN"));
    assert_eq!(agent.inspect(".State.StartedAt"), started);
}

#[test]
#[ignore = "needs Docker"]
fn emptied_policy_file_allows_no_neighbour() {
    let network = Network::default();
    let project = shop(&network, "egress: [{action: deny, target: db}]");
    merge_and_start(&project, "--service agent --policy-mount");
    let agent = project.service("agent");
    assert_eq!(["web", "db"].map(|host| agent.curl(host)), [0, 6]);
    project.folder.write("project/policy/agent.yaml", "");
    eventually("the empty file applies", || agent.curl("web") == 6);
    assert_eq!(agent.curl("db"), 6);
    project.save_by_rename("project/policy/agent.yaml", "{}");
    eventually("a policy without rules allows the neighbours", || agent.curl("db") == 0);
}

#[test]
#[ignore = "needs Docker"]
fn edits_take_effect_in_every_layout() {
    for layout in ["", "--proxy", "--gateway --subnet 203.0.113.240/28"] {
        let (network, folder) = (Network::default(), Scratch::with(&[("policy/list.txt", "allowed.test:80")]));
        let images = format!("--image {} --workload-image {}", *SIDECAR_IMAGE, *TOOLS_IMAGE);
        let file =
            folder.run(&format!("compose policy/list.txt --policy-mount {images} {layout} -- sleep 300")).success();
        let project = Project::generated(&network, folder, &file);
        let workload = project.service("workload");
        assert!(workload.curl("allowed.test") == 0 && workload.curl("blocked.test") != 0, "{layout}");
        project.save_by_rename("policy/list.txt", "blocked.test:80");
        eventually("the new rule applies", || workload.curl("blocked.test") == 0);
        assert_ne!(workload.curl("allowed.test"), 0, "{layout}");
    }
}

#[test]
#[ignore = "needs Docker"]
fn no_edit_lets_one_workload_reach_another_through_the_gateway() {
    let (network, folder) = (Network::default(), Scratch::with(&[("policy/list.txt", "allowed.test:80")]));
    let flags = format!("--gateway --subnet 203.0.113.32/28 --workload one={0} --workload two={0}", *TOOLS_IMAGE);
    let command = format!("compose policy/list.txt --policy-mount --image {} {flags} -- sleep 300", *SIDECAR_IMAGE);
    let file = folder.run(&command).success();
    let project = Project::generated(&network, folder, &file);
    let [one, two] = ["one", "two"].map(|name| project.service(name));
    two.sh("httpd -h /www").success();
    assert_eq!(two.curl("203.0.113.43"), 0);
    project.save_by_rename("policy/list.txt", &format!("203.0.113.43\n{}", network.blocked));
    eventually("the new rules apply", || one.curl(&format!("-x egress:3128 {}", network.blocked)) == 0);
    assert_eq!(one.sh("curl -s -m 20 -x egress:3128 203.0.113.43").stdout, "Egress blocked by policy");
}

#[test]
#[ignore = "needs Docker"]
fn workload_does_not_start_if_the_sidecar_cannot_filter() {
    let (network, folder) = (Network::default(), Scratch::with(&[("policy/list.txt", "allowed.test:80")]));
    let images = format!("--image {} --workload-image {}", *SIDECAR_IMAGE, *TOOLS_IMAGE);
    let file = folder.run(&format!("compose policy/list.txt --policy-mount {images} -- sleep 300")).success();
    let file = file.replace("cap_add:\n      - NET_ADMIN", "cap_add: []") + "networks: {default: {internal: true}}";
    folder.write("compose.yaml", file);
    let project = Project::new(&network, folder, &["compose.yaml"]);
    assert_ne!(project.compose(&["up", "-d"]).code, 0);
    assert!(project.compose(&["logs", "egress"]).stdout.contains("requireFullIsolation"));
    assert_eq!(project.compose(&["ps", "-q", "workload"]).success().trim(), "");
}
