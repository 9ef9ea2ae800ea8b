//! Tests of `egress-sidecar run`, mostly as an unprivileged user of the lab's pod.

mod advice;
mod ci_job;
mod clients;
mod confinement;
mod credentials;
mod delivery;
mod expiry;
mod guardrails;
mod host_environments;
mod host_name;
mod live;
mod policy_sources;
mod ports;
mod process;
mod protected_paths;
mod reachability;
mod summary;
mod terminal;
mod upstream_proxy;

/// Shell lines that define two functions.
///
/// `echoes HOST PORT` prints `open` if the lab's echo comes back, and `closed` if the lookup or the connection is
/// refused or reset. After 20 s of silence it prints `timed-out`, which no test expects.
///
/// `wait_for FILE` waits until the file exists, and ends the script with a failure after a minute.
const SHELL_FUNCTIONS: &str = r#"
echoes() {
  local reply code=0
  reply=$(RES_OPTIONS=timeout:30 timeout --foreground 20 \
    bash -c 'exec 3<>/dev/tcp/$0/$1; echo ping >&3; read -u 3; echo $REPLY' "$1" "$2" 2>/dev/null) || code=$?
  if [ "$reply" = ping ]; then echo open; elif [ $code = 124 ]; then echo timed-out; else echo closed; fi
}
wait_for() {
  for _ in $(seq 1200); do [ -e "$1" ] && return; sleep 0.05; done
  echo "timed out waiting for the file $1"; exit 1
}
"#;

/// Returns a script that prints, for each `HOST PORT`, whether it is open.
fn probe_script(targets: &[&str]) -> String {
    targets
        .iter()
        .fold(SHELL_FUNCTIONS.to_owned(), |script, target| format!("{script}echo {target} $(echoes {target})\n"))
}

/// Asserts that a command under these flags reaches every `HOST PORT` in `open`, and none in `closed`.
#[track_caller]
fn assert_access(laptop: &egress_tests::lab::Laptop<'_>, flags: &str, open: &[&str], closed: &[&str]) {
    let lines =
        |targets: &[&str], outcome| targets.iter().map(|target| format!("{target} {outcome}\n")).collect::<String>();
    let run = laptop.run(flags, &probe_script(&[open, closed].concat()));
    assert_eq!(run.stdout, lines(open, "open") + &lines(closed, "closed"), "{run}");
}
