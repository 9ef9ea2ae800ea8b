//! Tests that a run reloads `--rules-dir` and `--credentials-dir`, and that its command cannot feed it either.

use std::fs;

use egress_tests::lab::{Lab, eventually};

use super::{LiveRun, ctl};
use crate::run::credentials::{lab_with_recorder, laptop, received};
use crate::run::protected_paths::{OWN_EVERYTHING, RENAME_FROM_ANOTHER_ROOT};

const CREDENTIAL_FLAGS: &str = "--policy-file policy.yaml --allow allowed.test";

/// Returns the secret that the server gets with the command's next request, or the status if that request fails.
fn sent_secret(lab: &Lab, run: &mut LiveRun) -> String {
    match run.ask("curl -s -o /dev/null -w %{http_code} https://allowed.test:8443/").as_str() {
        "200" => received(lab).split_whitespace().last().unwrap().to_owned(),
        status => status.to_owned(),
    }
}

#[test]
fn lists_are_reloaded_with_grants_and_flags_kept_and_a_bad_list_changes_nothing() {
    let lab = Lab::default();
    lab.write("lists/allow.always", "allowed.test");
    lab.write("policy.yaml", "[]");
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "--policy-file policy.yaml --rules-dir lists --deny no.shop.test");
    ctl(&laptop, "allow 203.0.113.1").success();
    assert_eq!(run.ask("connect 4 allowed.test 22"), "ping");
    lab.write("policy.yaml", "[other.test]");
    lab.write("lists/deny.always", "allowed.test");
    assert_eq!(run.ask("outcome 4"), "cut");
    lab.write("lists/allow.always", "*.shop.test");
    eventually("the new list is in force", || run.probe(&["a.shop.test 22"]) == "open");
    assert_eq!(run.errors(), "");

    lab.write("lists/deny.always", "[broken]");
    eventually("the error is printed", || run.errors().contains("lists/deny.always:1"));
    let targets = ["a.shop.test 22", "203.0.113.1 22", "no.shop.test 22", "allowed.test 22", "other.test 22"];
    assert_eq!(run.probe(&targets), "open open closed closed closed");
}

#[test]
fn command_cannot_write_to_the_lists_or_put_its_own_in_their_place() {
    let lab = Lab::default();
    lab.write("parent/lists/deny.always", "");
    lab.write("rename.py", RENAME_FROM_ANOTHER_ROOT);
    let laptop = lab.laptop().with_setup(&format!("ln -sfn parent link; {OWN_EVERYTHING}"));
    let mut run = LiveRun::start(&lab, &laptop, "--rules-dir link/lists --allow allowed.test");
    for attempt in ["touch link/lists/allow.always", "rm link/lists/deny.always", "mv parent moved", "rm link"] {
        assert_eq!(run.ask(&format!("{attempt} 2>/dev/null || echo refused")), "refused", "{attempt}");
    }
    // A nested mount namespace can still rename the parent. The run goes on reading the folder that it opened.
    let replace = "python3 rename.py parent moved; mkdir -p parent/lists; echo other.test > link/lists/allow.always";
    assert_eq!(run.ask(&format!("{replace}; connect 4 allowed.test 22")), "renamed\nping");
    lab.write("moved/lists/deny.always", "allowed.test");
    assert_eq!(run.ask("outcome 4; echoes other.test 22"), "cut\nclosed");
}

#[test]
fn lists_that_the_command_could_change_are_read_once_with_a_warning() {
    for (setup, folder, reason) in [
        ("ln -s ../own lists/allow.always", "lists", "a symlink that leaves the folder"),
        ("ln own lists/allow.always", "lists", "another hard link"),
        ("ln -s own allow.always", ".", "it contains the working folder"),
    ] {
        let lab = Lab::default();
        lab.write("own", "allowed.test\n");
        let laptop = lab.laptop().with_setup(&format!("mkdir lists; {setup}; {OWN_EVERYTHING}"));
        let mut run = LiveRun::start(&lab, &laptop, &format!("--rules-dir {folder}"));
        assert!(run.errors().contains("is read only once") && run.errors().contains(reason), "{}", run.errors());
        assert_eq!(run.ask("echo other.test >> own"), "");
        ctl(&lab.laptop(), "deny blocked.test").success();
        // A run that reloads has an inotify instance by now, so its absence shows that no reload is still to come.
        assert!(!watches_files(&run));
        assert_eq!(run.probe(&["allowed.test 22", "other.test 22"]), "open closed");
    }
}

#[test]
fn lists_in_the_temporary_or_the_home_folder_leave_that_folder_writable() {
    for (variable, reason) in [("TMPDIR", "the temporary folder"), ("HOME", "the home folder")] {
        let lab = Lab::default();
        lab.write("lists/allow.always", "allowed.test");
        let laptop = lab.laptop().with_setup(&format!("export {variable}=$PWD/lists; {OWN_EVERYTHING}"));
        let run = laptop.run("--rules-dir lists", &format!("touch ${variable}/made"));
        assert!(
            run.code == 0 && run.stderr.contains(&format!("read only once, because it contains {reason}")),
            "{run}"
        );
    }
}

#[test]
fn lists_among_other_files_leave_their_folder_writable_unless_it_is_given_as_read_only() {
    let lab = Lab::default();
    lab.write("ci/allow.always", "allowed.test");
    lab.write("ci/out/old", "");
    let laptop = lab.laptop().with_setup(OWN_EVERYTHING);
    let run = laptop.run("--rules-dir ci", "touch ci/out/new");
    assert!(run.code == 0 && run.stderr.contains("read only once, because it contains other files"), "{run}");

    let mut run = LiveRun::start(&lab, &laptop, "--rules-dir ci --read-only ci");
    lab.write("ci/allow.always", "other.test");
    eventually("the new list is in force", || run.probe(&["allowed.test 22", "other.test 22"]) == "closed open");
}

fn watches_files(run: &LiveRun) -> bool {
    let mut descriptors = fs::read_dir(format!("/proc/{}/fd", run.process.0.id())).unwrap().flatten();
    descriptors.any(|entry| entry.path().read_link().is_ok_and(|target| target.to_string_lossy().contains("inotify")))
}

#[test]
fn symlink_that_is_added_later_is_followed_only_within_the_folder() {
    let lab = Lab::default();
    lab.write("lists/.data/allow", "allowed.test");
    lab.write("own", "other.test");
    let mut run = LiveRun::start(&lab, &lab.laptop(), "--rules-dir lists");
    eventually("the run watches its lists", || watches_files(&run));
    lab.laptop().as_root().shell("ln -s .data/allow lists/allow.always").success();
    eventually("the new list is in force", || run.probe(&["allowed.test 22"]) == "open");
    lab.laptop().as_root().shell("ln -sf ../own lists/allow.always").success();
    eventually("the error is printed", || run.errors().contains("leaves the folder"));
    assert_eq!(run.probe(&["allowed.test 22", "other.test 22"]), "open closed");
}

#[test]
fn rotated_secret_is_sent_and_the_command_can_neither_read_nor_replace_it() {
    let (lab, _servers) = lab_with_recorder();
    lab.write("parent/secrets/my.api/token", "first-secret");
    lab.write("rename.py", RENAME_FROM_ANOTHER_ROOT);
    let flags = format!("{CREDENTIAL_FLAGS} --credentials-dir parent/secrets");
    let mut run = LiveRun::start(&lab, &laptop(&lab, OWN_EVERYTHING), &flags);
    assert_eq!(sent_secret(&lab, &mut run), "first-secret");
    let plant = "mkdir -p parent/secrets/my.api; echo planted > parent/secrets/my.api/token";
    assert_eq!(run.ask(&format!("{plant}; python3 rename.py parent moved; {plant}")), "renamed");
    lab.write("moved/secrets/my.api/token", "second-secret");
    eventually("the new secret is sent", || sent_secret(&lab, &mut run) == "second-secret");
    assert_eq!(run.ask("cat */secrets/my.api/token"), "planted\nplanted");
    assert!(!received(&lab).contains("planted"));
    fs::remove_file(lab.path("moved/secrets/my.api/token")).unwrap();
    eventually("the request fails", || sent_secret(&lab, &mut run) == "503");
}

#[test]
fn secret_from_a_variable_or_from_outside_the_folder_keeps_its_value_through_a_change() {
    let (lab, _servers) = lab_with_recorder();
    lab.write("secrets/my.api/token", "from-the-file");
    lab.write("elsewhere", "from-elsewhere");
    let setup = "export TOKEN=from-the-variable; mkdir -p linked/my.api; ln -sf ../../elsewhere linked/my.api/token";
    for (flags, secret) in
        [("secrets --credential my.api.token=TOKEN", "from-the-variable"), ("linked", "from-elsewhere")]
    {
        let mut run =
            LiveRun::start(&lab, &laptop(&lab, setup), &format!("{CREDENTIAL_FLAGS} --credentials-dir {flags}"));
        assert_eq!(run.errors().contains("--credentials-dir linked is read only once"), flags == "linked");
        if flags == "linked" {
            lab.write("elsewhere", "changed");
        }
        ctl(&lab.laptop(), "deny blocked.test").success();
        assert_eq!(sent_secret(&lab, &mut run), secret);
        run.end();
    }
}
