//! Tests of what changes while a run's command is running: `ctl`, and the folders that are reloaded.

mod access;
mod blocks;
mod changes;
mod kept_policy;
mod reloading;
mod watch;

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::atomic::{AtomicUsize, Ordering};

use egress_tests::lab::{Lab, Laptop, Process, eventually};
use egress_tests::programs::Run;

use super::SHELL_FUNCTIONS;

const END_OF_OUTPUT: &str = "<end>\n";

/// Shell lines that define two functions for a connection on a numbered file descriptor.
///
/// `connect FD HOST PORT` opens it, and prints the echo. `outcome FD` waits until it is closed, and prints `cut`.
const CONNECTION_FUNCTIONS: &str = r#"
ping() { echo ping >&$1; read -t 15 -u $1; echo "$REPLY"; }
connect() { eval "exec $1<>/dev/tcp/$2/$3"; ping $1; }
outcome() { read -t 15 -u $1 2>/dev/null; if [ $? = 1 ]; then echo cut; else echo not-cut; fi; }
"#;

/// A run whose command is a shell, to which the test gives one script after another.
struct LiveRun {
    process: Process,
    output: PathBuf,
    errors: PathBuf,
    read: usize,
}

impl LiveRun {
    /// Returns once the command is running.
    fn start(lab: &Lab, laptop: &Laptop<'_>, flags: &str) -> Self {
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        let number = STARTED.fetch_add(1, Ordering::Relaxed);
        let [output, errors] = ["out", "err"].map(|kind| lab.path(&format!("run-{number}.{kind}")));
        let mut command = laptop.command(&format!("exec egress-sidecar run {flags} -- bash"));
        command.stdin(Stdio::piped()).stdout(File::create(&output).unwrap()).stderr(File::create(&errors).unwrap());
        let mut run = Self { process: Process(command.spawn().unwrap()), output, errors, read: 0 };
        run.ask(&[SHELL_FUNCTIONS, CONNECTION_FUNCTIONS].concat());
        run
    }

    /// Has the command run a script, and returns what it printed, without the last line break.
    #[track_caller]
    fn ask(&mut self, script: &str) -> String {
        let input = self.process.0.stdin.as_mut().unwrap();
        write!(input, "{{ {script}\n}} 2>&1 </dev/null; echo '{}'\n", END_OF_OUTPUT.trim()).unwrap();
        let unread = || fs::read_to_string(&self.output).unwrap().split_off(self.read);
        eventually(&format!("the command has run `{script}`"), || unread().ends_with(END_OF_OUTPUT));
        let text = unread();
        self.read += text.len();
        text.strip_suffix(END_OF_OUTPUT).unwrap().trim_end().to_owned()
    }

    /// Returns `open` or `closed` for each `HOST PORT`, separated by spaces.
    #[track_caller]
    fn probe(&mut self, targets: &[&str]) -> String {
        self.ask(&targets.iter().map(|target| format!("echoes {target}\n")).collect::<String>()).replace('\n', " ")
    }

    /// Returns what `run` itself has printed.
    fn errors(&self) -> String {
        fs::read_to_string(&self.errors).unwrap()
    }

    /// Lets the command exit, and waits for the run.
    fn end(&mut self) {
        drop(self.process.0.stdin.take());
        eventually("the run has ended", || self.process.0.try_wait().unwrap().is_some());
    }
}

impl Drop for LiveRun {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- run\n{}", self.errors());
        }
    }
}

fn ctl(laptop: &Laptop<'_>, words: &str) -> Run {
    laptop.shell(&format!("exec timeout 60 egress-sidecar ctl {words}"))
}

#[track_caller]
fn assert_refused(laptop: &Laptop<'_>, words: &str, reason: &str) {
    let run = ctl(laptop, words);
    assert!(run.code == 1 && run.stdout.is_empty() && run.stderr.contains(reason), "{words}: {run}");
}
