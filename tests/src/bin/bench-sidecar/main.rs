//! Measures the sidecar in the lab: `bench-sidecar [PART...]`, as root. `scripts/bench` points it at a release build.

mod cluster;
mod crowd;
mod dns;
mod far;
mod footprint;
mod gateway;
mod requests;
mod rivals;
mod run;

const PARTS: [(&str, fn()); 11] = [
    ("dns", dns::run),
    ("footprint", footprint::run),
    ("gateway", gateway::run),
    ("inspected", requests::inspected),
    ("decrypted", requests::decrypted),
    ("far", far::transfers),
    ("events", far::events),
    ("saturated", requests::saturated),
    ("crowd", crowd::run),
    ("run", run::run),
    ("cluster", cluster::run),
];

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// For each round, the `F` figures of each of `N` contenders.
struct Rounds<const N: usize, const F: usize>(Vec<[[f64; F]; N]>);

impl<const N: usize, const F: usize> Rounds<N, F> {
    /// Measures each contender in turn, round after round.
    fn of<C: Copy>(contenders: [C; N], mut measure: impl FnMut(C) -> [f64; F]) -> Self {
        let count = std::env::var("EGRESS_BENCH_ROUNDS").map_or(7, |count| count.parse().unwrap());
        Self((0..count).map(|_| contenders.map(&mut measure)).collect())
    }

    fn medians(&self) -> [[f64; F]; N] {
        std::array::from_fn(|who| {
            std::array::from_fn(|figure| median(self.0.iter().map(|round| round[who][figure]).collect()))
        })
    }

    /// The median of a figure that each round gives, and `what` with the range of that figure.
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

/// The median of each figure of each contender, over alternating rounds.
fn alternate<C: Copy, const N: usize, const F: usize>(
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
