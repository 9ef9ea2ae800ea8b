//! `egress-sidecar run`, as an ordinary user of the lab's pod.

mod clients;
mod confinement;
mod credentials;
mod delivery;
mod host_name;
mod machines;
mod ports;
mod process;
mod reach;
mod report;
mod terminal;
mod upstream_proxy;

/// Shell lines that define two functions.
///
/// `echoes HOST PORT` prints `open` if the lab's echo comes back, and `closed` if the lookup or the connection is
/// refused or reset. After 20 s of silence it prints `timed-out`, which no test expects.
///
/// `wait_for FILE` waits until the file exists, and ends the script with a failure after a minute.
const ECHOES: &str = r#"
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

/// A script that prints, for each `HOST PORT`, whether it is open.
fn tries(places: &[&str]) -> String {
    places.iter().fold(ECHOES.to_owned(), |script, place| format!("{script}echo {place} $(echoes {place})\n"))
}

/// Holds a run with these flags to reaching the first places and none of the second.
#[track_caller]
fn expect(laptop: &egress_tests::lab::Laptop<'_>, flags: &str, open: &[&str], closed: &[&str]) {
    let lines =
        |places: &[&str], outcome| places.iter().map(|place| format!("{place} {outcome}\n")).collect::<String>();
    let run = laptop.run(flags, &tries(&[open, closed].concat()));
    assert_eq!(run.stdout, lines(open, "open") + &lines(closed, "closed"), "{run}");
}
