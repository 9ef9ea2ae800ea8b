//! Collects the problems that `inject` finds in one object, and turns them into diagnostics.

use egress_policy::{Code, Diagnostic, Diagnostics};
use serde_json::Value;

use crate::format::stream::Document;
use crate::spec::problem::Problem;
use crate::spec::requirements::{self, Context, OnInject};

#[derive(Default)]
pub(crate) struct Report {
    /// These problems become errors.
    pub refusals: Vec<Problem>,
    pub warnings: Vec<Problem>,
}

impl Report {
    pub(super) fn refusal(problem: Problem) -> Self {
        Self { refusals: vec![problem], warnings: Vec::new() }
    }

    /// Checks a pod or a patch against those requirements that `inject` cannot meet by editing it.
    pub(super) fn of_requirements(pod: &Value, context: &Context<'_>) -> Self {
        let mut report = Self::default();
        for violation in requirements::check(pod, context) {
            match violation.requirement.on_inject {
                OnInject::Refuses => report.refusals.push(violation.problem),
                OnInject::Warns => report.warnings.push(violation.problem),
                OnInject::Generates | OnInject::Repairs => {}
            }
        }
        report
    }

    /// Adds the problems of `other`, which is a report on the value at `pointer`.
    pub(super) fn add(&mut self, other: Self, pointer: &str) {
        self.refusals.extend(other.refusals.into_iter().map(|problem| problem.under(pointer)));
        self.warnings.extend(other.warnings.into_iter().map(|problem| problem.under(pointer)));
    }

    /// Adds the outcome of an edit, which is either its warnings or the reason why it failed.
    pub(super) fn add_outcome(&mut self, outcome: Result<Vec<Problem>, Problem>) {
        match outcome {
            Ok(warnings) => self.warnings.extend(warnings),
            Err(refusal) => self.refusals.push(refusal),
        }
    }

    /// Reports each problem as a diagnostic, at its place in the document.
    pub(super) fn emit(self, document: &Document, diagnostics: &mut Diagnostics) {
        for warning in self.warnings {
            let location = document.locate(&warning.at);
            diagnostics.push(warning.into_warning().at(&location, ""));
        }
        for refusal in self.refusals {
            let location = document.locate(&refusal.at);
            diagnostics.push(refusal.into_error().at(&location, ""));
        }
    }
}

pub(super) fn no_workload_warning() -> Diagnostic {
    let warning = Diagnostic::warning(Code::Empty, "the input contains no workload, so nothing is protected");
    warning.help("pass a Pod, or an object that has a pod template, such as a Deployment")
}
