//! Tests `compose --merge` with a web service, a database and an agent.

use egress_tests::docker::{Container, DECRYPTING, Network, SIDECAR_IMAGE};
use egress_tests::lab::eventually;
use egress_tests::programs::{Scratch, compile_in};

use crate::compose::assert_cannot_touch_the_network;
use crate::project::Project;

/// The network `outside` has the test hosts, and stands for the internet. `RESOLVER` is its DNS server.
const SHOP: &str = r#"
x-server: &server
  image: ${TOOLS}
  command: sh -c 'httpd -h /www && httpd -h /www -p 5432 && exec sleep 300'
  healthcheck: {test: [CMD, curl, -fs, "127.0.0.1:5432"], interval: 1s, retries: 60}
services:
  web:
    <<: *server
    networks: [back]
    links: ["agent:helper"]
  control: {image: "${TOOLS}", command: sleep 300, dns: RESOLVER, networks: [outside]}
  db:
    <<: *server
    networks: {back: {aliases: [postgres]}}
  agent:
    <<: *server
    hostname: worker
    dns: RESOLVER
    ports: ["127.0.0.1::80"]
    sysctls: [net.ipv4.tcp_keepalive_time=77]
    environment: [GREETING=$$HOME]
    volumes: ["./src:/work"]
    depends_on: {db: {condition: service_healthy}}
    networks: {outside: null, back: {aliases: [assistant]}}
networks:
  back: {internal: true}
  outside: {external: true, name: "${OUTSIDE}"}
"#;

/// Merges the policy in `project/policy/agent.yaml` into the shop, and starts it.
pub fn merge_and_start(project: &Project, flags: &str) {
    let merge = format!("compose project/policy/agent.yaml --merge project/compose.yaml --image {}", *SIDECAR_IMAGE);
    project.folder.write("project/merged.yaml", project.folder.run(&format!("{merge} {flags}")).success());
    project.compose(&["up", "-d", "--wait", "-t", "1"]).success();
}

pub fn shop(network: &Network, policy: &str) -> Project {
    let file = SHOP.replace("RESOLVER", &network.allowed);
    let files = [("project/compose.yaml", &*file), ("project/policy/agent.yaml", policy), ("project/src/app", "code")];
    Project::new(network, Scratch::with(&files), &["project/merged.yaml"])
}

fn address(container: &Container) -> String {
    container.inspect("range .NetworkSettings.Networks}}{{.IPAddress}}{{end")
}

#[test]
#[ignore = "needs Docker"]
fn protected_service_keeps_its_settings_and_neighbours_and_reaches_only_the_policy_besides() {
    let network = Network::default();
    let project = shop(&network, "[allowed.test]");
    merge_and_start(&project, "--service agent --profile generic");
    let [web, db, agent, sidecar] = ["web", "db", "agent", "agent-egress"].map(|name| project.service(name));

    assert_cannot_touch_the_network(&agent);
    let outside = ["allowed.test", "blocked.test", &network.blocked];
    let control = project.service("control");
    assert_eq!(outside.map(|host| control.curl(host)), [0, 0, 0]);
    assert_eq!(outside.map(|host| agent.curl(host)), [0, 6, 7]);
    assert_eq!(["web", "db:5432", "postgres:5432", "agent", "worker"].map(|host| agent.curl(host)), [0; 5]);
    assert_eq!(["agent", "assistant", "helper"].map(|host| web.curl(host)), [0; 3]);
    assert_eq!(db.curl("agent"), 0);

    let settings =
        agent.sh("cat /proc/sys/kernel/hostname /proc/sys/net/ipv4/tcp_keepalive_time /work/app; echo $GREETING");
    assert_eq!(settings.success(), "worker\n77\ncode$HOME\n");
    // Docker publishes no port of an internal network, so only the request for it can be seen.
    assert_eq!(
        sidecar.inspect("json .HostConfig.PortBindings"),
        r#"{"80/tcp":[{"HostIp":"127.0.0.1","HostPort":""}]}"#
    );

    // A one-off container is restricted from its first instruction too.
    let one_off = |host| project.compose(&["run", "--rm", "-T", "agent", "curl", "-fs", "-m", "20", host]).code;
    assert_eq!([one_off("allowed.test"), one_off(&network.blocked)], [0, 7]);

    // A new embedded policy recreates the sidecar, and the agent must follow it into the new namespace.
    project.folder.write("project/policy/agent.yaml", "[blocked.test]");
    merge_and_start(&project, "--service agent --profile generic");
    let agent = project.service("agent");
    assert_eq!(["allowed.test", "blocked.test", "db:5432"].map(|host| agent.curl(host)), [6, 0, 0]);
}

#[test]
#[ignore = "needs Docker"]
fn rule_for_a_neighbour_restricts_all_of_its_names() {
    let network = Network::default();
    let policy = "{inspect: true, egress: [{action: allow, target: db, ports: [5432]}, {action: deny, target: web}]}";
    let project = shop(&network, policy);
    merge_and_start(&project, "--service agent");
    let [web, db, agent] = ["web", "db", "agent"].map(|name| project.service(name));
    let hosts = ["db:5432", "db:80", "postgres:80", &address(&db), "web"];
    assert_eq!(hosts.map(|host| web.curl(host)), [0; 5]);
    assert_eq!(hosts.map(|host| agent.curl(host)), [0, 7, 6, 7, 6]);
    assert_eq!(web.curl("agent"), 0);
}

#[test]
#[ignore = "needs Docker"]
fn denials_are_explained_and_neighbours_stay_uninspected() {
    for flags in ["", "--policy-mount"] {
        let network = Network::default();
        let project = shop(&network, "{explainDenials: true, egress: [{action: deny, target: db}]}");
        merge_and_start(&project, &format!("--service agent {flags}"));
        let [agent, sidecar] = ["agent", "agent-egress"].map(|name| project.service(name));
        let denial = agent.sh("curl -sS -m 20 https://blocked.test").success();
        assert!(denial.contains("Refused: blocked.test:443"), "{flags}: {denial}");
        assert_eq!(["-H 'Host: shop.test' web", "db"].map(|request| agent.curl(request)), [0, 6], "{flags}");
        // Without the deny, the agent would reach `db`.
        assert!(!sidecar.logs().stderr.contains("dead-rule"), "{flags}: {}", sidecar.logs());
    }
}

#[test]
#[ignore = "needs Docker"]
fn two_protected_services_reach_each_other_and_each_has_its_own_ca() {
    let network = Network::default();
    let project = shop(&network, DECRYPTING);
    project.folder.write("secrets/api/token", "open-sesame\n");
    merge_and_start(&project, "--service agent web --credentials-dir ../secrets");
    let [web, agent] = ["web", "agent"].map(|name| project.service(name));
    agent.expect_decryption();
    let ca = |service: &Container| service.sh("cat $NODE_EXTRA_CA_CERTS").success();
    assert_ne!(ca(&agent), ca(&web));
    for (service, other) in [(&agent, "web"), (&web, "helper")] {
        assert_eq!([other, "postgres:5432", "blocked.test"].map(|host| service.curl(host)), [0, 0, 6]);
    }
}

#[test]
#[ignore = "needs Docker"]
fn output_of_compose_config_can_be_merged_and_services_in_one_namespace_share_a_sidecar() {
    let network = Network::default();
    let file = format!(
        "include: [base.yaml]
services:
  app: {{extends: base, dns: {}, command: 'sh -c \"httpd -h /www && exec sleep 300\"'}}
  tool: {{image: '${{TOOLS}}', command: sleep 300, network_mode: 'service:app'}}
  base: {{image: '${{TOOLS}}', command: sleep 300, volumes: ['${{SOURCE:-./src}}:/work']}}",
        network.allowed
    );
    let base = "networks: {default: {external: true, name: '${OUTSIDE}'}}";
    let folder = Scratch::with(&[("compose.yaml", &file), ("base.yaml", base), ("policy.txt", "allowed.test")]);
    let project = Project::new(&network, folder, &["compose.yaml"]);
    let merge = ["compose", "policy.txt", "--image", &SIDECAR_IMAGE, "--merge", "-", "--service", "app", "tool"];
    let merged = compile_in(project.folder.path(), &merge, project.compose(&["config"]).success());
    project.folder.write("compose.yaml", merged.success());
    project.up();
    let tool = project.service("tool");
    assert_cannot_touch_the_network(&tool);
    eventually("the app listens", || tool.curl("localhost") == 0);
    assert_eq!(["allowed.test", "blocked.test", &network.blocked].map(|host| tool.curl(host)), [0, 6, 7]);
}

#[test]
#[ignore = "needs Compose"]
fn compose_reads_everything_else_in_the_merged_file_as_it_read_the_original() {
    let file = r#"
x-defaults: &defaults {restart: no, environment: &environment {A: yes, B: 1.10, C: 0644, D: "${D:-$$d}", E: null}}
services:
  other:
    restart: always
    <<: *defaults
    image: "shop:${TAG:-1}"
    command: |
      sh -c 'echo "a: b" # $$HOME'
    ports: [22:22, 8000, {target: 80, published: "81"}]
    environment: {<<: *environment, A: off, F: 1e3, G: "007", H: 1_000, "<<x": "*"}
    labels: [a=b, "c=d: e"]
    secrets: [{source: key, mode: 0440}]
    cpus: 0.50
  agent: {<<: *defaults, image: agent}
secrets: {key: {file: ./key}}
"#;
    let network = Network::default();
    let project =
        Project::new(&network, Scratch::with(&[("compose.yaml", file), ("policy.yaml", "{}")]), &["compose.yaml"]);
    let config = || project.compose(&["config", "--format", "json"]).json();
    let original = config();
    let merged = project.folder.run("compose policy.yaml --merge compose.yaml --service agent").success();
    project.folder.write("compose.yaml", merged);
    let merged = config();
    for pointer in ["/services/other", "/services/agent/environment", "/services/agent/restart", "/secrets"] {
        assert_eq!(merged.pointer(pointer).unwrap(), original.pointer(pointer).unwrap(), "{pointer}");
    }
}
