//! Tests `egress-sidecar run` inside a container.

use egress_tests::docker::{Network, SIDECAR_IMAGE, docker};
use egress_tests::programs::{Run, tool};

/// Runs a busybox script under a policy, as the image's own user and behind Docker's resolver.
fn run(network: &Network, options: &[&str], script: &str) -> Run {
    let busybox = format!("{}:/busybox:ro", tool("busybox").display());
    let command = [&SIDECAR_IMAGE, "run", "--allow", "allowed.test", "--", "/busybox", "sh", "-c", script];
    docker(
        &[&["run", "--rm", "--pull", "never", "--volume", &busybox][..], &network.flags(), options, &command].concat(),
    )
}

#[test]
#[ignore = "needs Docker"]
fn container_needs_only_the_options_that_the_error_message_lists() {
    let network = Network::default();
    let refused = run(&network, &[], "echo ran");
    assert_eq!((refused.code, &*refused.stdout), (125, ""), "{refused}");
    let options = refused.stderr.lines().find(|line| line.contains("--security-opt")).unwrap();
    let options: Vec<&str> = options.split_whitespace().collect();

    let script = format!(
        "for host in allowed.test blocked.test {}; do /busybox wget -qO- $host || echo blocked; done",
        network.blocked
    );
    // With NET_ADMIN, the binary's file capability gives the process that capability when it starts.
    for more in [&["--cap-drop", "ALL"][..], &["--cap-add", "NET_ADMIN"], &["--user", "0"]] {
        let run = run(&network, &[&options, more].concat(), &script);
        assert_eq!(run.stdout, "hello\nblocked\nblocked\n", "{more:?}: {run}");
        assert!(!run.stderr.contains("timed out") && run.stderr.contains("--allow blocked.test"), "{run}");
    }
    assert!(!network.resolver_log().contains("] blocked.test"));
}
