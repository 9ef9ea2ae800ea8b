//! Runs the `console` blocks of the README and of the manual that show `explain` or `diff`.

use std::process::Command;

use egress_tests::programs::{Run, built, root, tool};

/// Each command of such a block, with the output shown for it.
fn transcripts(page: &str) -> Vec<(&str, &str)> {
    let blocks = page.split("```console").skip(1).map(|rest| rest.split_once("\n```").unwrap().0);
    let steps =
        blocks.flat_map(|block| block.split("\n$ ").skip(1)).map(|step| step.split_once('\n').unwrap_or((step, "")));
    steps
        .filter(|(command, _)| ["explain", "diff"].iter().any(|it| command.contains(&format!("egress-compile {it}"))))
        .collect()
}

#[test]
fn transcripts_show_what_the_commands_print() {
    let path = format!("{}:{}", built("egress-compile").parent().unwrap().display(), std::env::var("PATH").unwrap());
    let pages = ["docs/guides/review.md", "docs/guides/credentials.md", "README.md"]
        .map(|page| std::fs::read_to_string(root().join(page)).unwrap_or_default());
    assert!(transcripts(&pages[0]).len() >= 3);
    for (command, shown) in pages.iter().flat_map(|page| transcripts(page)) {
        let run = Run::of(Command::new(tool("bash")).args(["-c", command]).env("PATH", &path).current_dir(root()), "");
        assert_eq!((run.stdout + &run.stderr).trim_end(), shown.trim_end(), "{command}");
    }
}
