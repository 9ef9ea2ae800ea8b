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

/// Shell lines that define `echoes HOST PORT`, which prints `open` if the lab's echo comes back, and else `closed`.
const ECHOES: &str = r#"
echoes() {
  reply=$(bash -c 'exec 3<>/dev/tcp/$0/$1; echo ping >&3; read -t 10 -u 3; echo $REPLY' "$1" "$2" 2>/dev/null) || true
  if [ "$reply" = ping ]; then echo open; else echo closed; fi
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
