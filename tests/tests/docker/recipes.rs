//! Runs the recipes for a dev container and for GitLab CI, with local images and test hosts in place of real ones.

use std::os::unix::fs::PermissionsExt;

use egress_tests::docker::{Network, SIDECAR_IMAGE};
use egress_tests::lab::eventually;
use egress_tests::programs::{Scratch, root, tool};
use egress_tests::recipes::{block, shell};
use serde_json::{Value, json};

use crate::project::Project;

/// Returns the rest of the line of a code block that starts with `start`.
fn after<'a>(block: &'a str, start: &str) -> &'a str {
    block.lines().find_map(|line| line.trim().strip_prefix(start)).unwrap()
}

fn policy(page: &str, title: &str) -> String {
    block(page, title).replace(r#""@pypi""#, "allowed.test")
}

#[test]
#[ignore = "needs Docker"]
fn dev_container_reaches_its_database_and_follows_a_policy_that_it_cannot_edit() {
    let page = std::fs::read_to_string(root().join("docs/guides/devcontainer.md")).unwrap();
    let settings = page.split_once("// .devcontainer/devcontainer.json").unwrap().1.split_once("```").unwrap().0;
    let settings: Value = serde_json::from_str(settings).unwrap();
    let [initialize, file, service, workspace] =
        ["initializeCommand", "dockerComposeFile", "service", "workspaceFolder"]
            .map(|key| settings[key].as_str().unwrap());
    assert_eq!(file, "compose.egress.yaml");

    let network = Network::default();
    // Like the Dev Container CLI, the test adds its own settings in a second file.
    let local = json!({
        "services": {
            "dev": {"image": "${TOOLS}", "command": "sleep 300"},
            "db": {"image": "${TOOLS}", "command": "httpd -f -h /www -p 5432"},
            "dev-egress": {"image": *SIDECAR_IMAGE, "dns": [network.allowed], "networks": {"outside": {}}},
        },
        "networks": {"default": {"internal": true}, "outside": {"external": true, "name": "${OUTSIDE}"}},
    });
    let rules = policy("devcontainer", ".devcontainer/policy.yaml");
    let folder = Scratch::with(&[
        (".devcontainer/compose.yaml", &block("devcontainer", ".devcontainer/compose.yaml")),
        (".devcontainer/policy.yaml", &rules),
        ("local.json", &local.to_string()),
    ]);
    shell(&folder, initialize).success();
    let project = Project::new(&network, folder, &[".devcontainer/compose.egress.yaml", "local.json"]);
    project.up();

    let dev = project.service(service);
    eventually("the database answers", || dev.curl("db:5432") == 0);
    assert_eq!(["allowed.test", "blocked.test", &network.blocked].map(|host| dev.curl(host)), [0, 6, 7]);
    dev.sh(&format!("cd {workspace} && echo >notes && busybox mv notes moved")).success();
    for attempt in ["echo >.devcontainer/policy.yaml", "busybox mv .devcontainer other"] {
        assert_ne!(dev.sh(&format!("cd {workspace} && {attempt}")).code, 0, "{attempt}");
    }
    project.save_by_rename(".devcontainer/policy.yaml", &rules.replace("allowed.test", "blocked.test"));
    eventually("the edit applies", || dev.curl("blocked.test") == 0);
}

#[test]
#[ignore = "needs Docker"]
fn gitlab_job_reaches_its_service_and_fails_on_a_block_even_if_the_command_hides_it() {
    let network = Network::default();
    let (job, runner) = (block("gitlab-ci", ".gitlab-ci.yml"), block("gitlab-ci", "config.toml"));
    let script = format!("egress-sidecar {}", after(&job, "- egress-sidecar "));
    let file = json!({
        "services": {
            "postgres": {"image": "${TOOLS}", "command": "httpd -f -h /www -p 5432"},
            "job": {
                "image": *SIDECAR_IMAGE,
                "user": "0",
                "entrypoint": ["/busybox", "sh", "-ec", script],
                "working_dir": "/builds",
                "environment": {"PATH": "/:/builds"},
                "volumes": [".:/builds", format!("{}:/busybox:ro", tool("busybox").display())],
                "security_opt": serde_json::from_str::<Value>(after(&runner, "security_opt =")).unwrap(),
                // By default, GitLab Runner gives a job the names of its services in /etc/hosts.
                "extra_hosts": ["db:${DB:-127.0.0.1}"],
                "dns": [network.allowed],
                "networks": ["default", "outside"],
            },
        },
        "networks": {"default": {"internal": true}, "outside": {"external": true, "name": "${OUTSIDE}"}},
    });
    let folder = Scratch::with(&[
        ("compose.json", &file.to_string()),
        ("ci/egress.yaml", &policy("gitlab-ci", "ci/egress.yaml")),
    ]);
    let project = Project::new(&network, folder, &["compose.json"]);
    project.compose(&["up", "-d", "postgres"]).success();
    let database = project.service("postgres");
    eventually("the database answers", || database.curl("localhost:5432") == 0);
    project
        .folder
        .write(".env", format!("DB={}", database.inspect("range .NetworkSettings.Networks}}{{.IPAddress}}{{end")));
    let run_job = |make: &str| {
        project.folder.write("make", format!("#!/busybox sh\nget() {{ /busybox wget -qO- $1; }}\n{make}"));
        std::fs::set_permissions(project.folder.path().join("make"), PermissionsExt::from_mode(0o755)).unwrap();
        project.compose(&["run", "--rm", "-T", "job"])
    };

    assert_eq!(run_job("get allowed.test && get db:5432").success(), "hello\nhello\n");
    assert_eq!(run_job("get blocked.test; exit 0").code, 123);
    let summary = after(&job, "paths: ").trim_matches(['[', ']']);
    assert!(std::fs::read_to_string(project.folder.path().join(summary)).unwrap().contains("blocked.test"));
    assert_eq!(run_job(&format!("get blocked.test; /busybox rm -f {summary}; exit 0")).code, 123);
    assert_eq!(run_job("get blocked.test; exit 3").code, 3);
}
