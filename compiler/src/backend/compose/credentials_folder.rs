//! Warns if the credentials are kept where a workload is likely to be given them.

use egress_policy::{Code, CompiledPolicy, Diagnostic};

use super::services::Options;

pub(super) const MOVE_CREDENTIALS: &str =
    "keep the credentials in a folder outside the project, and pass it with `--credentials-dir`";

/// Returns a warning if the policy has credentials, and their folder is inside the project's.
pub(crate) fn credentials_warning(compiled: &CompiledPolicy, options: &Options<'_>) -> Option<Diagnostic> {
    let credential = compiled.policy.credentials.first()?;
    let message = format!(
        "the credentials in {} are inside the project's folder, so a mount such as `.:/work`, or `COPY . .` in a \
         Dockerfile, gives them to the workload",
        options.credentials_dir
    );
    let warning = Diagnostic::warning(Code::ExposedSecret, message).at(&credential.location, "").help(MOVE_CREDENTIALS);
    options.project_folder.contains(&options.credentials_folder()).then_some(warning)
}
