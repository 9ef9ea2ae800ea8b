//! Measures the compiler: 1,000 policies, and how time and memory grow with ten times the input.
//!
//! Run it with `cargo build --release --workspace && target/release/bench-compiler`. It exits 1 if a goal is missed.

use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

use egress_tests::programs::{Run, Scratch, built};
use nix::sys::resource::{UsageWho, getrusage};

const ROUNDS: usize = 5;
const MAX_RATIO: f64 = 15.0;
const MAX_SECONDS_FOR_1000: f64 = 1.0;

/// Writes an input of a given size and version into a folder. Two versions differ in a tenth of their rules.
type InputWriter = fn(&Scratch, &str, usize, usize);

fn port(index: usize, version: usize) -> usize {
    [443, 80, 22, 5432][index % 4] + if index.is_multiple_of(10) { version } else { 0 }
}

/// Returns an IP rule. No two of the ranges are adjacent, so the compiler cannot merge any.
fn ip_rule(index: usize, version: usize) -> String {
    match index % 7 {
        6 => format!("  - {{action: deny, target: {}}}\n", address_of(index - 1)),
        _ => format!("  - {{action: allow, target: {}/31, ports: [{}]}}\n", address_of(index), port(index, version)),
    }
}

fn address_of(index: usize) -> String {
    format!("11.{}.{}.{}", index >> 14, (index >> 6) & 255, (index & 63) * 4)
}

fn domain_rule(index: usize, version: usize) -> String {
    match index % 7 {
        0 => format!("  - {{action: deny, target: up.s{}.test}}\n", index + 1),
        1 => format!("  - {{action: allow, target: '*.s{index}.test', ports: [{}]}}\n", port(index, version)),
        _ => format!("  - {{action: allow, target: h.s{index}.test, ports: [{}]}}\n", port(index, version)),
    }
}

fn one_policy(scratch: &Scratch, folder: &str, rules: impl Iterator<Item = String>) {
    scratch.write(&format!("{folder}/policy.yaml"), format!("egress:\n{}", rules.collect::<String>()));
}

fn policies(scratch: &Scratch, folder: &str, count: usize, version: usize) {
    for policy in 0..count {
        let names = (0..7).map(|rule| domain_rule(7 * policy + rule, version));
        let rules: String = names.chain((0..3).map(|rule| ip_rule(7 * policy + rule, version))).collect();
        let text = format!("egress:\n{rules}tests:\n  - {{to: other.test, expect: deny}}\n");
        scratch.write(&format!("{folder}/p{policy}.yaml"), text);
    }
}

/// Runs the compiler as this process's only child, since the kernel reports one peak for all of a process's children.
fn measure(arguments: &[String]) {
    let start = Instant::now();
    let mut command = Command::new(built("egress-compile"));
    let status = command.args(arguments).stdout(Stdio::null()).status().unwrap();
    let seconds = start.elapsed().as_secs_f64();
    assert_eq!(status.code(), Some((arguments[0] == "diff").into()));
    println!("[{seconds}, {}]", getrusage(UsageWho::RUSAGE_CHILDREN).unwrap().max_rss() as f64 / 1024.0);
}

/// Returns the median seconds and MiB for each of two folders, which are measured in alternation.
fn medians(folders: &[Scratch; 2], arguments: &str) -> [[f64; 2]; 2] {
    let once = |folder: &Scratch| -> [f64; 2] {
        let mut command = Command::new(std::env::current_exe().unwrap());
        let run = Run::of(command.arg("--measure").args(arguments.split(' ')).current_dir(folder.path()), "");
        serde_json::from_value(run.json()).unwrap()
    };
    let rounds: Vec<[[f64; 2]; 2]> = (0..ROUNDS).map(|_| folders.each_ref().map(once)).collect();
    [0, 1].map(|folder| {
        [0, 1].map(|quantity| {
            let mut values: Vec<f64> = rounds.iter().map(|round| round[folder][quantity]).collect();
            values.sort_by(f64::total_cmp);
            values[ROUNDS / 2]
        })
    })
}

fn main() -> ExitCode {
    if let [_, flag, arguments @ ..] = std::env::args().collect::<Vec<_>>().as_slice() {
        assert_eq!(flag, "--measure", "this benchmark takes no arguments");
        measure(arguments);
        return ExitCode::SUCCESS;
    }
    let addresses: InputWriter =
        |scratch, folder, count, version| one_policy(scratch, folder, (0..count).map(|index| ip_rule(index, version)));
    let names: InputWriter = |scratch, folder, count, version| {
        one_policy(scratch, folder, (0..count).map(|index| domain_rule(index, version)))
    };
    // Ten times each size is the limit: what one ConfigMap can store for `compile`, and 100,000 rules for the others.
    let loads = [
        ("policies", policies as InputWriter, [1000, 1000, 1000]),
        ("IP rules", addresses, [1500, 10_000, 10_000]),
        ("domain rules", names, [1500, 10_000, 10_000]),
    ];
    let commands = [("compile", "new"), ("check", "check new"), ("diff", "diff old new")];
    let mut met = true;
    println!("| Command | Input | Seconds | Ratio | Peak MiB | Ratio |\n|---|---|---|---|---|---|");
    for (what, load, sizes) in loads {
        for ((command, arguments), size) in commands.into_iter().zip(sizes) {
            let folders = [size, 10 * size].map(|count| {
                let scratch = Scratch::with(&[]);
                load(&scratch, "old", count, 0);
                load(&scratch, "new", count, 1);
                scratch
            });
            let [[time, memory], [more_time, more_memory]] = medians(&folders, arguments);
            let (time_ratio, memory_ratio) = (more_time / time, more_memory / memory);
            println!(
                "| {command} | {size} → {size}0 {what} | {time:.3} → {more_time:.3} | {time_ratio:.1} \
                 | {memory:.0} → {more_memory:.0} | {memory_ratio:.1} |"
            );
            met &= time_ratio.max(memory_ratio) <= MAX_RATIO && (what != "policies" || time < MAX_SECONDS_FOR_1000);
        }
    }
    let verdict = if met { "met" } else { "MISSED" };
    println!("\nGoals {verdict}: 1,000 policies in under {MAX_SECONDS_FOR_1000} s, and no ratio above {MAX_RATIO}.");
    u8::from(!met).into()
}
