//! Measures the sidecar in the lab: `bench-sidecar [PART...]`, as root. `scripts/bench` points it at a release build.

mod claim_commands;
mod claims;
mod cluster;
mod connections;
mod dns;
mod footprint;
mod high_latency;
mod other_proxies;
mod requests;
mod run;
mod throughput;

const PARTS: [(&str, fn()); 13] = [
    ("dns", dns::run),
    ("footprint", footprint::run),
    ("throughput", throughput::run),
    ("inspected", requests::inspected),
    ("decrypted", requests::decrypted),
    ("high-latency", high_latency::transfers),
    ("events", high_latency::events),
    ("saturated", requests::saturated),
    ("connections", connections::run),
    ("run", run::run),
    ("claims", claims::run),
    ("cluster", cluster::run),
    ("cluster-claims", claim_commands::run),
];

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The results of a benchmark. Each round has `F` figures for each of `N` contenders.
struct Rounds<const N: usize, const F: usize>(Vec<[[f64; F]; N]>);

impl<const N: usize, const F: usize> Rounds<N, F> {
    /// Measures each contender in turn, round after round.
    fn of<C: Copy>(contenders: [C; N], mut measure: impl FnMut(C) -> [f64; F]) -> Self {
        let count = std::env::var("EGRESS_BENCH_ROUNDS").map_or(7, |count| count.parse().unwrap());
        Self((0..count).map(|_| contenders.map(&mut measure)).collect())
    }

    fn medians(&self) -> [[f64; F]; N] {
        std::array::from_fn(|contender| {
            std::array::from_fn(|figure| median(self.0.iter().map(|round| round[contender][figure]).collect()))
        })
    }

    /// Computes a figure for each round. Returns `what` with the range of the figure appended, and the figure's median.
    fn spread(&self, what: &str, figure: impl Fn(&[[f64; F]; N]) -> f64) -> (String, f64) {
        let mut figures: Vec<f64> = self.0.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        (format!("{what}, from {:.2} to {:.2}", figures[0], figures[figures.len() - 1]), median(figures))
    }

    fn at_least(&self, what: &str, bound: f64, figure: impl Fn(&[[f64; F]; N]) -> f64) {
        let (what, figure) = self.spread(what, figure);
        at_least(&what, figure, bound);
    }

    fn at_most(&self, what: &str, bound: f64, figure: impl Fn(&[[f64; F]; N]) -> f64) {
        let (what, figure) = self.spread(what, figure);
        at_most(&what, figure, bound);
    }
}

/// Returns the median of each figure of each contender, over rounds in which the contenders alternate.
fn medians_over_rounds<C: Copy, const N: usize, const F: usize>(
    contenders: [C; N],
    measure: impl FnMut(C) -> [f64; F],
) -> [[f64; F]; N] {
    Rounds::of(contenders, measure).medians()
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
    let (chosen, names): (Vec<String>, _) = (std::env::args().skip(1).collect(), PARTS.map(|(name, _)| name));
    assert!(chosen.iter().all(|word| names.contains(&word.as_str())), "the parts are {}", names.join(", "));
    for (_, run) in PARTS.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|word| word == name)) {
        run();
    }
}
