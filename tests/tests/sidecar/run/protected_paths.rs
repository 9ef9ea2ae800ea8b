//! Tests `--hide` and `--read-only`. Each attempt is also made without the flag, where it must succeed.

use egress_tests::lab::{Lab, Laptop};

/// A shell line that gives the lab's files to the user, so that only `run` stands in the command's way.
pub const OWN_EVERYTHING: &str = "chown -hR $USER_ID:$USER_ID .";

/// Renames a file from a nested mount namespace that has none of the run's mounts, and prints whether that worked.
pub const RENAME_FROM_ANOTHER_ROOT: &str = r#"
import ctypes, os, sys
libc = ctypes.CDLL(None)
folder = os.open(".", os.O_PATH)
assert libc.unshare(0x10020000) == 0 and libc.mount(b"tmpfs", b"/usr", b"tmpfs", 0, None) == 0
os.chdir("/usr")
if libc.pivot_root(b".", b".") == 0:
    libc.umount2(b".", 2)
try:
    os.rename(sys.argv[1], sys.argv[2], src_dir_fd=folder, dst_dir_fd=folder)
    print("renamed")
except OSError:
    sys.exit(1)
"#;

/// Creates `work/a/kept` afresh, with a file, a submount, a symlink to it, and two more mounts that show it.
const FILES: &str = r#"
rm -rf work; mkdir -p work/a/kept/{sub,part} "work/other view" work/part; cd work
mount -t tmpfs -o nosuid,nodev,noexec,noatime tmpfs a/kept/sub
for file in a/kept/{file,sub/file,part/file} a/single a/free; do echo content > $file; done
ln -s a link
mount --bind a "other view"
mount --bind a/kept/part part
"#;

fn laptops<'a>(lab: &'a Lab, last_step: &str) -> [Laptop<'a>; 2] {
    lab.write("rename.py", RENAME_FROM_ANOTHER_ROOT);
    let user = lab.laptop().with_setup(&format!("{FILES}\n{OWN_EVERYTHING}\n{last_step}"));
    [user, lab.laptop().with_setup(&format!("{FILES}\n{last_step}")).as_root()]
}

/// Asserts that each attempt fails under the flags, and succeeds without them.
#[track_caller]
fn assert_prevented(laptop: &Laptop<'_>, flags: &str, attempts: &[&str]) {
    let script: String = attempts
        .iter()
        .map(|attempt| format!("if ({attempt}) >/dev/null 2>&1; then echo done; else echo failed; fi\n"))
        .collect();
    for (flags, outcome) in [("", "done"), (flags, "failed")] {
        let printed = laptop.run(flags, &script).success();
        let outcomes: Vec<_> = attempts.iter().zip(printed.lines()).collect();
        assert_eq!(outcomes, attempts.iter().zip(std::iter::repeat(outcome)).collect::<Vec<_>>(), "{flags}");
    }
}

/// Each of these restores what it has changed.
const RENAMES: [&str; 5] = [
    "mv a b && mv b a",
    "mv a/kept a/b && mv a/b a/kept",
    "mv link b && mv b link",
    "unshare -Urm sh -c 'mv a b && mv b a'",
    "python3 ../rename.py a b && mv b a",
];

#[test]
fn hidden_file_or_folder_cannot_be_read_by_any_path() {
    let lab = Lab::default();
    let reads = [
        "grep content a/kept/file",
        "grep content a/kept/sub/file",
        "grep content link/single",
        "grep content 'other view/kept/file'",
        "grep content 'other view/single'",
        "grep content part/file",
        "ln a/single a/copy && grep content a/copy",
        "unshare -Urm sh -c 'umount -l a/kept; grep content a/kept/file'",
        "unshare -Urm sh -c 'mount --bind a/kept/part part && grep content part/file'",
        "egress-sidecar run -- grep content a/kept/file",
    ];
    for laptop in laptops(&lab, "") {
        let flags = "--hide link/kept --hide a/single";
        assert_prevented(&laptop, flags, &[&reads[..], &RENAMES].concat());
        let found = laptop.run(flags, "grep -rls content . /proc/$PPID/cwd/ || true; ls -A /run/.egress-*/").success();
        assert_eq!(found.lines().filter(|path| !path.ends_with("/free")).collect::<Vec<_>>(), [""; 0]);
    }
}

#[test]
fn read_only_file_or_folder_cannot_be_changed_by_any_path() {
    let lab = Lab::default();
    let changes = [
        "echo more >> a/kept/file",
        "touch a/kept/new",
        "chmod 777 a/kept",
        "echo more >> a/kept/sub/file",
        "echo more >> link/single",
        "echo more >> 'other view/kept/file'",
        "echo more >> part/file",
        "ln a/single a/copy && echo more >> a/copy",
        "cp a/free a/new && mv a/new a/single",
        "cd a && python3 ../../rename.py single b && mv b single",
        "unshare -Urm sh -c 'umount -l a/kept; mount -o remount,bind,rw a/kept; touch a/kept/new'",
        "egress-sidecar run -- touch a/kept/new",
    ];
    for laptop in laptops(&lab, "") {
        assert_prevented(&laptop, "--read-only link/kept --read-only a/single", &[&changes[..], &RENAMES].concat());
    }
}

#[test]
fn everything_else_works_as_before() {
    let lab = Lab::default();
    // `ln` fails between mounts, so it shows that the parents are not mounts of their own.
    let script = "cat a/kept/file a/kept/sub/file; ln a/free ../linked; rm ../linked; mv a/free a/renamed
                  egress-sidecar run --hide a/renamed -- cat a/renamed; df >/dev/null";
    for laptop in laptops(&lab, "") {
        assert_eq!(laptop.run("--read-only a/kept --hide a/single", script).success(), "content\ncontent\n");
    }
}

#[test]
fn working_folder_may_be_inside_a_read_only_folder_which_may_be_the_root() {
    let lab = Lab::default();
    for laptop in laptops(&lab, "cd a/kept/part") {
        for flags in ["--read-only .", "--read-only ../..", "--read-only /"] {
            assert_prevented(&laptop, flags, &["touch new", "echo more >> ../part/file", "touch /proc/self/cwd/new"]);
        }
    }
}

#[test]
fn paths_in_the_private_run_folder_work_even_if_they_are_hidden_anyway() {
    let lab = Lab::default();
    let setup = "mkdir -m 777 /run/keys /run/data; echo content | tee /run/keys/file /run/docker.sock >/dev/null";
    let flags = "--hide /run/keys --read-only /run/data --hide /var/run/docker.sock";
    assert_prevented(&lab.laptop().with_setup(setup), flags, &["grep content /run/keys/file", "touch /run/data/new"]);
}

#[test]
fn path_that_cannot_be_protected_is_an_error_before_the_command_starts() {
    let lab = Lab::default();
    let [laptop, _] = laptops(&lab, "ln -s nothing dangling; ln a/single twin");
    for (flags, reason) in [
        ("--hide missing", "--hide missing: No such file"),
        ("--read-only a/missing", "--read-only a/missing: No such file"),
        ("--read-only dangling", "No such file"),
        ("--hide twin", "another hard link"),
        ("--hide .", "contains the working folder"),
        ("--hide ..", "contains the working folder"),
    ] {
        let run = laptop.run(flags, "echo started");
        assert!(run.code == 125 && run.stdout.is_empty() && run.stderr.contains(reason), "{flags}: {run}");
    }
}
