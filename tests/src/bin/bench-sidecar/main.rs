//! Measures the sidecar in the lab: `bench-sidecar [dns] [footprint] [gateway] [decrypted] [crowd] [run]`, as root, from a release build.

mod crowd;
mod decrypted;
mod dns;
mod footprint;
mod gateway;
mod rivals;
mod run;

const ROUNDS: usize = 7;

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Measures each contender in turn, round after round, and returns the median of each figure of each.
fn alternate<C: Copy, const N: usize, const F: usize>(
    contenders: [C; N],
    mut measure: impl FnMut(C) -> [f64; F],
) -> [[f64; F]; N] {
    let rounds: Vec<[[f64; F]; N]> = (0..ROUNDS).map(|_| contenders.map(&mut measure)).collect();
    std::array::from_fn(|who| {
        std::array::from_fn(|figure| median(rounds.iter().map(|round| round[who][figure]).collect()))
    })
}

fn goal(what: &str, figure: f64, bound: &str, met: bool) {
    println!("  {what}: {figure:.2} (goal: {bound}){}", if met { "" } else { "  MISSED" });
}

fn at_least(what: &str, figure: f64, bound: f64) {
    goal(what, figure, &format!("{bound} or more"), figure >= bound);
}

fn at_most(what: &str, figure: f64, bound: f64) {
    goal(what, figure, &format!("{bound} or less"), figure <= bound);
}

fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    let parts: [(&str, fn()); 6] = [
        ("dns", dns::run),
        ("footprint", footprint::run),
        ("gateway", gateway::run),
        ("decrypted", decrypted::run),
        ("crowd", crowd::run),
        ("run", run::run),
    ];
    assert!(
        chosen.iter().all(|word| parts.iter().any(|(name, _)| name == word)),
        "the parts are dns, footprint, gateway, decrypted, crowd and run"
    );
    parts
        .iter()
        .filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|word| word == name))
        .for_each(|(_, run)| run());
}
