//! Tests that a run ends a rule by its clock while the command is running.

use egress_tests::lab::{FakeClock, Lab};
use egress_tests::programs::Run;

use super::probe_script;
use crate::expiry::{HOUR, with_times};

const POLICY: &str = "egress:
  - {action: allow, target: allowed.test, expires: 'IN_1_HOUR'}
  - {action: allow, target: 203.0.113.1, expires: 'IN_1_HOUR'}
  - {action: allow, target: other.test}
";
const PROBES: [&str; 4] = ["allowed.test 22", "198.51.100.10 22", "203.0.113.1 22", "other.test 22"];

/// Opens three connections, moves the clock, and prints how a read on each ends. `read` exits with 1 if the connection
/// is closed, and with more than 128 if it times out.
const OPEN_CONNECTIONS: &str = r#"
exec 4<>/dev/tcp/allowed.test/22 5<>/dev/tcp/203.0.113.1/22 6<>/dev/tcp/other.test/22
for fd in 4 5 6; do echo ping >&$fd; read -t 20 -u $fd; echo "$fd $REPLY"; done
mv later clock
for fd in 4 5; do code=0; read -t 20 -u $fd 2>/dev/null || code=$?; echo "$fd ended with $code"; done
echo ping >&6; read -t 20 -u 6; echo "6 $REPLY"
"#;

#[test]
fn rule_ends_during_a_run_with_its_connections_and_is_not_in_force_in_the_next_run() {
    let lab = Lab::default();
    lab.write("policy.yaml", &with_times(POLICY));
    lab.write("later", &format!("+{}", 2 * HOUR));
    // libfaketime keeps files in `/dev/shm` that only their owner can open, so root's setup must not load it.
    let (laptop, clock) = (lab.laptop().with_setup("mount -t tmpfs tmpfs /dev/shm"), FakeClock::new(&lab));
    let run = |script: &str| {
        let run =
            "LD_PRELOAD=$FAKE egress-sidecar run --policy-file policy.yaml -- env -u LD_PRELOAD bash -ec \"$SCRIPT\"";
        let mut command = laptop.command(run);
        clock.apply_to_wall_clock(&mut command).env_remove("LD_PRELOAD").env("FAKE", FakeClock::LIBRARY);
        Run::of(command.env("SCRIPT", script), "")
    };
    let outcomes = |outcome| {
        let line = |probe: &&str| format!("{probe} {}\n", if probe.starts_with("other") { "open" } else { outcome });
        PROBES.iter().map(line).collect::<String>()
    };
    let probes = probe_script(&PROBES);
    let first = run(&[probes.as_str(), OPEN_CONNECTIONS, &probes].concat());
    let connections = "4 ping\n5 ping\n6 ping\n4 ended with 1\n5 ended with 1\n6 ping\n";
    assert_eq!(first.stdout, outcomes("open") + connections + &outcomes("closed"), "{first}");
    let second = run(&probes);
    assert_eq!(second.stdout, outcomes("closed"), "{second}");
    assert!([first, second].iter().all(|run| run.stderr.contains("has expired")));
}
