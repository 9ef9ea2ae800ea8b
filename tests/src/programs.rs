//! Finds and runs the real programs: this project's two, and the tools that `scripts/test` installs.

use std::fmt;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// The root of the checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Returns the path of one of this project's programs: in `EGRESS_TEST_PROGRAMS`, or else in the same build as the
/// running test.
pub fn built(name: &str) -> PathBuf {
    if let Some(folder) = std::env::var_os("EGRESS_TEST_PROGRAMS") {
        return Path::new(&folder).join(name);
    }
    let running = std::env::current_exe().unwrap();
    let found = running.ancestors().skip(1).take(2).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built: run `scripts/test`, or `cargo build --workspace`"))
}

/// The commit of the release 0.2.0.
pub const RELEASE_0_2_0: &str = "f36ff3f";

/// The two programs of an earlier release.
pub struct Release {
    pub compiler: PathBuf,
    pub sidecar: PathBuf,
}

/// Returns the programs of a released commit. They are built from the git history if the cache lacks them.
pub fn released(commit: &str) -> Release {
    let printed = Run::of(Command::new(root().join("scripts/build-release")).arg(commit), "").success();
    let folder = Path::new(printed.trim_end());
    Release { compiler: folder.join("egress-compile"), sidecar: folder.join("egress-sidecar") }
}

/// Returns the folder in which `scripts/test` keeps what it installs.
pub fn cache() -> PathBuf {
    let default = || PathBuf::from(std::env::var_os("HOME").unwrap()).join(".cache/egress-tests");
    std::env::var_os("EGRESS_TEST_CACHE").map_or_else(default, PathBuf::from)
}

/// Returns the path of a tool. If the tool is missing, the test fails instead of being skipped.
pub fn tool(name: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = [cache().join("venv/bin")].into_iter().chain(std::env::split_paths(&path));
    let mut candidates = folders.chain([cache().join("bin"), "/usr/sbin".into()]).map(|folder| folder.join(name));
    candidates
        .find(|path| path.is_file())
        .unwrap_or_else(|| panic!("{name} is missing: `scripts/test --all` installs it"))
}

/// Builds one of the tests' Go programs into a folder. `source` is its path in the checkout.
pub fn go_program(source: &str, folder: &Path) -> PathBuf {
    let (program, mut go) = (folder.join(source.replace(['/', '.'], "-")), Command::new("/usr/lib/go-1.19/bin/go"));
    go.args(["build", "-o"]).arg(&program).arg(root().join(source));
    Run::of(go.env("CGO_ENABLED", "0").env("GOCACHE", cache().join("go-build")), "").success();
    program
}

/// The exit code and the output of a program. Its `Display` format is the one that snapshots store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    /// The exit code, or -1 if a signal ended the program.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    /// Runs a command to its end, with `input` on standard input.
    pub fn of(command: &mut Command, input: impl AsRef<[u8]>) -> Self {
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref());
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code().unwrap_or(-1), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// Asserts that the program succeeded, and returns its standard output.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, 0, "{self}");
        self.stdout
    }

    /// Parses standard output as JSON, whatever the exit code was.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}\n{self}"))
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "exit code: {}\n----- stdout -----\n{}----- stderr -----\n{}", self.code, self.stdout, self.stderr)
    }
}

/// Runs `egress-compile` in the root of the checkout.
pub fn compile(arguments: &[&str], input: impl AsRef<[u8]>) -> Run {
    compile_in(root(), arguments, input)
}

pub fn compile_in(folder: &Path, arguments: &[&str], input: impl AsRef<[u8]>) -> Run {
    Run::of(Command::new(built("egress-compile")).args(arguments).current_dir(folder), input)
}

/// Returns the objects that `egress-compile` prints for a policy.
pub fn objects(flags: &[&str], policy: &str) -> Vec<serde_json::Value> {
    let list = compile(&[flags, &["-o", "json", "-"]].concat(), policy).success();
    serde_json::from_str::<serde_json::Value>(&list).unwrap()["items"].as_array().unwrap().clone()
}

/// Returns the compiled policy, which the sidecar reads from the policy's ConfigMap.
pub fn compiled_policy(flags: &[&str], policy: &str) -> String {
    objects(flags, policy)[2]["data"]["policy.json"].as_str().unwrap().to_owned()
}

/// A temporary folder to run `egress-compile` in, so that its messages contain short, fixed paths.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    /// Creates the folder with these files, each given as a path and its text.
    pub fn with(files: &[(&str, &str)]) -> Self {
        let scratch = Self(tempfile::tempdir().unwrap());
        files.iter().for_each(|(path, text)| scratch.write(path, text));
        scratch
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        let path = self.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }

    /// Runs `egress-compile` in the folder, with these space-separated arguments.
    pub fn run(&self, arguments: &str) -> Run {
        compile_in(self.path(), &arguments.split_whitespace().collect::<Vec<_>>(), "")
    }
}
