//! Tests that `compose` keeps the credentials, the CA's key, Docker and a mounted policy out of a workload's reach.

use std::os::unix::fs::symlink;

use egress_tests::docker::DECRYPTING;
use egress_tests::programs::{Run, Scratch, compile_in};

use crate::compose_merge::assert_refused;

const DEFINITIONS: &str = "
volumes:
  data: {}
  bound: {driver_opts: {type: none, o: bind, device: ../secrets}}
  borrowed: {external: true, name: shop_agent-egress-authority}
secrets: {token: {file: ../secrets/api/token}, own: {file: ./own.txt}}
";

/// A project in the folder `shop`, with its credentials next to that folder.
fn project() -> Scratch {
    let scratch = Scratch::with(&[
        ("shop/policy/agent.yaml", &format!("{DECRYPTING}include: [../common/base.txt]")),
        ("shop/common/base.txt", "base.test:443"),
        ("shop/company/profile.yaml", "preset: docker"),
        ("secrets/api/token", "open-sesame"),
        ("engines/rootless/docker.sock", ""),
    ]);
    symlink("../secrets", scratch.path().join("shop/link")).unwrap();
    scratch
}

fn merge(services: &str, flags: &str) -> Run {
    let scratch = project();
    scratch.write("shop/compose.yaml", format!("services: {{{services}}}{DEFINITIONS}"));
    let merge = "--merge shop/compose.yaml --service agent --credentials-dir ../secrets";
    scratch.run(&format!("compose shop/policy/agent.yaml {merge} --profile shop/company/profile.yaml {flags}"))
}

#[test]
fn mount_that_exposes_a_secret_is_refused_however_it_is_written() {
    let (credentials, engine, key) = ("can read the credentials", "can control the container engine", "the CA's key");
    for (keys, words) in [
        ("volumes: ['..:/work']", credentials),
        ("volumes: ['./src/../../secrets/api:/keys:ro']", credentials),
        ("volumes: [{type: bind, source: link, target: /keys}]", credentials),
        ("volumes: ['bound:/keys']", credentials),
        ("secrets: [token]", credentials),
        ("secrets: [{source: token}]", credentials),
        ("env_file: ../secrets/api/token", credentials),
        ("env_file: [{path: link/api/token}]", credentials),
        ("develop: {watch: [{path: .., action: sync, target: /work}]}", credentials),
        ("volumes: ['/var/run/docker.sock:/var/run/docker.sock:ro']", engine),
        ("volumes: ['/run:/host']", engine),
        ("volumes: ['/run/user/1000:/host']", engine),
        ("volumes: ['/srv/rootless/docker.sock:/s']", engine),
        ("volumes: ['../engines/rootless:/host']", engine),
        ("use_api_socket: true", engine),
        ("volumes: ['agent-egress-authority:/ca']", key),
        ("volumes: ['borrowed:/ca']", key),
        ("volumes: ['/var/lib/docker/volumes:/v']", key),
        ("volumes: ['${SOURCE:-./src}:/work']", "cannot be checked"),
        ("volumes: ['./$SOURCE:/work']", "cannot be checked"),
        ("volumes: ['$MOUNT']", "cannot be checked"),
        ("volumes: ['data:/var/lib/egress/trust']", "TLS decryption needs the path"),
    ] {
        assert_refused(&merge(&format!("agent: {{{keys}}}"), ""), words);
    }
    let harmless = "volumes: ['.:/work', '../secrets-old:/old', 'data:/data', /cache, '~/.cache:${CACHE}', './$$x:/x', \
        '/run/user/1000/pulse:/pulse', {type: tmpfs, target: /tmp}], secrets: [own], env_file: .env, build: .";
    let run = merge(&format!("agent: {{{harmless}}}"), "");
    assert_eq!((run.code, &*run.stderr), (0, ""));
}

#[test]
fn secret_that_a_workload_might_get_indirectly_is_a_warning() {
    for (services, words) in [
        ("agent: {}, web: {volumes: ['..:/www']}", "`agent` reaches `web`, which can read the credentials"),
        ("agent: {build: {context: ..}}", "the build context of `agent`"),
        ("agent: {environment: {API_KEY: '${REAL}'}}", "gets a placeholder instead"),
    ] {
        let run = merge(services, "");
        assert!(run.code == 0 && run.stderr.contains("warning[exposed-secret]") && run.stderr.contains(words), "{run}");
        assert!(!run.stdout.contains("REAL"));
    }
    assert_eq!(merge("agent: {}, web: {volumes: ['..:/www'], networks: [other]}", "").stderr, "");
}

#[test]
fn mounted_policy_may_not_be_writable() {
    let with = |volumes: &str| merge(&format!("agent: {{volumes: [{volumes}]}}"), "--policy-mount");
    let covers = "'./common:/work/common:ro', './company:/work/company:ro'";
    for (volumes, file) in [
        ("'./policy:/p'", "./policy/agent.yaml"),
        ("'./policy:/p:ro,rw'", "./policy/agent.yaml"),
        ("'./common/base.txt:/p'", "./common/base.txt"),
        ("{type: bind, source: ./company, target: /p, read_only: false}", "./company/profile.yaml"),
        (&format!("'.:/work', {covers}"), "./policy/agent.yaml"),
        (&format!("'.:/work', {covers}, './policy:/elsewhere:ro'"), "./policy/agent.yaml"),
        (&format!("'.:/work', {covers}, './policy/agent.yaml:/work/policy/agent.yaml:ro'"), "./policy/agent.yaml"),
    ] {
        assert_refused(&with(volumes), &format!("can edit {file}"));
    }
    for volumes in ["'.:/work:z,ro'", "'./src:/work'", &format!("'.:/work', {covers}, './policy:/work/policy:ro'")] {
        with(volumes).success();
    }
}

#[test]
fn policy_that_cannot_be_mounted_is_refused() {
    let scratch = project();
    assert_refused(&compile_in(scratch.path(), &["compose", "-", "--policy-mount"], "{}"), "in a file");
    symlink("shop/common/base.txt", scratch.path().join("list.txt")).unwrap();
    assert_refused(&scratch.run("compose list.txt --policy-mount"), "symbolic link");
    scratch.write("profile.yaml", format!("guardrails: {{ceiling: {}/list.txt}}", scratch.path().display()));
    assert_refused(&scratch.run("compose shop/common/base.txt --policy-mount --profile profile.yaml"), "absolute path");
}

#[test]
fn credentials_inside_the_project_get_a_warning() {
    let scratch = Scratch::with(&[("secret.yaml", DECRYPTING), ("plain.yaml", "[a.test]")]);
    for (arguments, is_expected) in [
        ("secret.yaml", true),
        ("secret.yaml --gateway --credentials-dir keys", true),
        ("secret.yaml --credentials-dir ../keys", false),
        ("plain.yaml", false),
    ] {
        let run = scratch.run(&format!("compose {arguments}"));
        assert_eq!((run.code, run.stderr.contains("warning[exposed-secret]")), (0, is_expected), "{run}");
    }
    assert!(scratch.run("compose secret.yaml").stdout.contains("./credentials/api"));
}
