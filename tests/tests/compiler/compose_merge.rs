//! Tests what `compose --merge` writes and what it refuses. The suite `docker` runs its output.

use egress_tests::programs::{Run, Scratch, root};

/// Protects `agent` in a file with these services.
fn merge(services: &str, policy: &str, flags: &str) -> Run {
    let file = format!("services: {{{services}}}");
    let profile = "guardrails: {forbid: [any-port]}";
    let scratch = Scratch::with(&[("compose.yaml", &file), ("policy.yaml", policy), ("strict.yaml", profile)]);
    scratch.run(&format!("compose policy.yaml --merge compose.yaml --service agent {flags}"))
}

#[track_caller]
pub fn assert_refused(run: &Run, words: &str) {
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(words), "expected `{words}`: {run}");
}

#[test]
fn merged_file_matches_its_snapshot() {
    let file = r#"
name: shop
x-common: &common {restart: unless-stopped, profiles: [dev]}
services:
  web: {image: web, links: [agent], depends_on: [db]}
  db: {image: db, container_name: shop-db, networks: {back: {aliases: [Postgres]}}}
  mail: {image: mail, networks: [other]}
  agent:
    <<: *common
    build: ./agent
    container_name: shop-agent
    ports: ["${PORT:-3000}:3000"]
    links: ["db:store"]
    cap_drop: [NET_RAW]
    sysctls: {net.core.somaxconn: 1024, kernel.shmmax: 1}
    environment: ["API_KEY=${API_KEY}", JAVA_TOOL_OPTIONS=-Xmx1g, PIP_CERT=/own.pem]
    volumes: [{type: bind, source: ./src, target: /work}]
    networks: {default: null, back: {ipv4_address: 10.9.0.5, aliases: [agent]}}
networks:
  back: {ipam: {config: [{subnet: 10.9.0.0/24}]}}
  other:
volumes:
"#;
    let scratch = Scratch::with(&[("compose.yaml", file), ("policy/agent.yaml", egress_tests::docker::DECRYPTING)]);
    let flags = "--merge compose.yaml --service agent --credentials-dir ../secrets --policy-mount";
    insta::with_settings!({snapshot_path => root().join("snapshots/compose"), prepend_module_to_snapshot => false, omit_expression => true}, {
        insta::assert_snapshot!("merge", scratch.run(&format!("compose policy/agent.yaml {flags}")));
    });
}

#[test]
fn service_that_could_bypass_its_sidecar_is_refused_at_the_key_that_is_to_blame() {
    for (keys, words) in [
        ("network_mode: host", "network namespace of its own"),
        ("network_mode: '${MODE}'", "network namespace of its own"),
        ("network_mode: none", "no network already"),
        ("network_mode: 'service:db'", "add `--service db`"),
        ("privileged: true", "remove the firewall"),
        ("privileged: yes", "remove the firewall"),
        ("privileged: '${DEBUG:-false}'", "a variable hides"),
        ("<<: {privileged: true}", "remove the firewall"),
        ("post_start: [{command: x, privileged: true}]", "remove the firewall"),
        ("cap_add: [CHOWN, cap_net_admin]", "this capability"),
        ("cap_add: [NET_RAW]", "this capability"),
        ("cap_add: [ALL]", "this capability"),
        ("cap_add: NET_ADMIN", "must be a list"),
        ("pid: host", "control processes"),
        ("devices: ['/dev/sda:/dev/x']", "disks"),
        ("devices: [{source: /dev/mem}]", "disks"),
        ("security_opt: [systempaths=unconfined]", "kernel settings"),
        ("runtime: runsc", "own network stack"),
        ("user: 15353", "sidecar's user"),
        ("deploy: {replicas: 2}", "replicas"),
        ("ports: ['127.0.0.1:80:18080/tcp']", "port 18080"),
        ("networks: ['${NETWORK}']", "a variable hides a network"),
        ("volumes_from: [db]", "cannot be checked"),
        ("pre_start: [{command: x}]", "outside the sidecar's"),
        ("extends: db", "docker compose config"),
        ("priviledged: true", "did you mean `privileged`?"),
    ] {
        let run = merge(&format!("db: {{image: db}},\n agent: {{image: a,\n {keys}}}"), "{}", "");
        assert_refused(&run, words);
        assert!(run.stderr.contains("compose.yaml:3"), "{run}");
    }
    let harmless = "privileged: false, cap_add: [SYS_PTRACE], devices: [/dev/kvm], user: '${UID}', scale: 1, x-note: a, \
        security_opt: ['seccomp:unconfined'], ports: ['18080:80'], runtime: nvidia, volumes_from: []";
    merge(&format!("db: {{privileged: true, network_mode: host}}, agent: {{{harmless}}}"), "{}", "").success();
}

#[test]
fn file_or_flags_that_cannot_be_merged_are_refused() {
    for (services, flags, words) in [
        ("agnet: {}", "", "did you mean `agnet`?"),
        ("agent: {}, agent-egress: {}", "", "merge the original file"),
        ("agent: {}, tool: {network_mode: 'service:agent'}", "", "add `--service tool`"),
        ("agent: {container_name: a}, tool: {network_mode: 'container:a'}", "", "add `--service tool`"),
        ("agent: {}, copy: {extends: {service: agent}}", "", "`copy` extends `agent`"),
        ("agent: {}}\ninclude: {other.yaml", "", "included file"),
        ("agent: {}}\n---\n{", "", "one YAML document"),
        ("agent: {ports: !reset []}", "", "`!reset`"),
        ("agent: {image: a, image: b}", "", "given twice"),
        ("agent: image", "", "must be a map"),
        ("agent: {}", "--gateway", "cannot be used with"),
        ("agent: {}", "--policy-mount --tier isolated", "cannot be used with"),
    ] {
        assert_refused(&merge(services, "{}", flags), words);
    }
    let emptied = Scratch::with(&[("compose.yaml", ""), ("policy.yaml", "{}")]);
    assert_refused(&emptied.run("compose policy.yaml --merge compose.yaml --service agent"), "compose.yaml is empty");
}

#[test]
fn neighbour_that_the_policy_names_gets_no_rule_for_any_of_its_names() {
    let services = "agent: {}, web: {hostname: www}, db: {hostname: www}, far: {networks: [other]}";
    let run = merge(services, "{}", "");
    assert_eq!(run.stderr, "agent can also reach these services, on every port: web, db\n");
    assert!(run.stdout.contains(r#""target":"www""#) && !run.stdout.contains(r#""target":"far""#), "{run}");
    for rule in ["action: allow, ports: [80]", "action: deny", "action: allow, http: [{methods: [GET]}]"] {
        let run = merge(services, &format!("egress: [{{target: web, {rule}}}]"), "");
        assert!(run.stderr.ends_with("every port: db\n") && !run.stdout.contains(r#""target":"www""#), "{run}");
    }
}

#[test]
fn deny_that_blocks_a_neighbour_is_not_called_dead() {
    let file = "services: {agent: {}, web: {hostname: www.shop.test}}";
    let scratch = Scratch::with(&[("compose.yaml", file), ("strict.yaml", "guardrails: {forbid: [dead-rule]}")]);
    for (target, is_dead) in [
        ("web", false),
        ("*.shop.test", false),
        ("172.18.0.0/16", false),
        ("other.test", true),
        ("198.51.100.0/24", true),
    ] {
        scratch.write("policy.yaml", format!("egress: [{{action: deny, target: '{target}'}}]"));
        for profile in ["docker", "strict.yaml"] {
            let run =
                scratch.run(&format!("compose policy.yaml --merge compose.yaml --service agent --profile {profile}"));
            assert_eq!(run.stderr.contains("[dead-rule]"), is_dead, "{target}: {run}");
            assert!(is_dead || run.code == 0, "{target}: {run}");
        }
    }
}

#[test]
fn neighbours_are_exempt_from_inspection_whatever_turns_it_on() {
    let requests = "egress: [{action: allow, target: a.test, http: [{methods: [GET]}]}]";
    let credential = "{allowList: [a.test], credentials: [{name: a, hosts: [a.test], headers: {X-Key: '{{.key}}'}}]}";
    for policy in ["inspect: true", "decrypt: all", "explainDenials: true", requests, credential] {
        let file = merge("agent: {}, web: {}", policy, "").success();
        assert_eq!(file.matches(r#""inspect":false"#).count(), 2, "{policy}: {file}");
    }
}

#[test]
fn neighbours_are_inspected_if_the_ceiling_requires_it() {
    let db = "{action: allow, target: db, within: [10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16, 'fc00::/7']}";
    let profile = format!("guardrails: {{ceiling: {{inspect: true, egress: [{db}]}}}}");
    let scratch = Scratch::with(&[("compose.yaml", "services: {agent: {}, db: {}}"), ("profile.yaml", &profile)]);
    for policy in ["inspect: true", "explainDenials: true"] {
        scratch.write("policy.yaml", policy);
        let run = scratch.run("compose policy.yaml --merge compose.yaml --service agent --profile profile.yaml");
        assert!(run.code == 0 && run.stderr.ends_with("every port: db\n"), "{policy}: {run}");
    }
}

#[test]
fn guardrails_apply_to_the_rules_for_neighbours() {
    let (services, flags) = ("agent: {},\n db: {}", "--profile strict.yaml");
    let run = merge(services, "{}", flags);
    assert_refused(&run, "error[any-port]");
    assert!(run.stderr.contains("compose.yaml:2"), "{run}");
    merge(services, "['db:5432']", flags).success();
}

#[test]
fn name_that_will_not_work_gets_a_warning() {
    let run = merge("agent: {extra_hosts: ['a.test:198.51.100.1']}, db: {container_name: '${NAME}-db'}", "{}", "");
    assert!(run.code == 0 && run.stderr.contains("cannot reach `db` by the name"), "{run}");
    assert!(run.stderr.contains("`extra_hosts`") && run.stdout.contains(r#""target":"db""#), "{run}");
}
