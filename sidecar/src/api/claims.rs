//! Reports the claims that a gateway enforces. These routes need no token, so they show only states and hashes.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::json;

use super::{Api, Response, StatusCode, ok, respond, text};
use crate::claim_table::EnforcedClaim;

#[derive(Serialize)]
struct Report {
    state: &'static str,
    hash: Option<String>,
}

impl From<EnforcedClaim> for Report {
    fn from(claim: EnforcedClaim) -> Self {
        let (state, hash) = match claim {
            EnforcedClaim::Absent => ("none", None),
            EnforcedClaim::Valid(hash) => ("valid", Some(hash)),
            EnforcedClaim::Invalid(hash) => ("invalid", Some(hash)),
        };
        Self { state, hash: hash.map(|hash| hash.to_string()) }
    }
}

impl Api {
    /// Answers `GET /revision`. A gateway reports a revision only once it applies to every pod.
    pub(super) async fn revision(&self, query: Option<&str>) -> Response {
        let mut revision = self.reporter.revision(&self.policy_manager.status());
        let Some(pod_watch) = &self.reporter.pod_watch else { return ok(&revision) };
        if !pod_watch.catch_up().await {
            return text(StatusCode::SERVICE_UNAVAILABLE, "the claims are still being read under the new policy\n");
        }
        let uid = query.into_iter().flat_map(|query| query.split('&')).find_map(|pair| pair.strip_prefix("pod="));
        if let Some((uid, revision)) = uid.zip(revision.as_object_mut()) {
            revision.insert("claim".to_owned(), json!(pod_watch.enforced_claim(uid).map(Report::from)));
        }
        ok(&revision)
    }

    /// Answers `GET /revision/claims`.
    pub(super) async fn claims(&self) -> Response {
        let Some(pod_watch) = self.reporter.pod_watch.clone() else {
            return text(StatusCode::NOT_FOUND, "this route needs a gateway with --watch-pods\n");
        };
        // The response for thousands of pods takes too long to write on the thread that answers lookups.
        let write = move || {
            let claims = pod_watch.enforced_claims();
            let reports: BTreeMap<&str, Report> = claims.iter().map(|(uid, claim)| (&**uid, (*claim).into())).collect();
            serde_json::to_string(&reports)
        };
        match tokio::task::spawn_blocking(write).await {
            Ok(Ok(body)) => respond(StatusCode::OK, "application/json", body + "\n"),
            _ => text(StatusCode::INTERNAL_SERVER_ERROR, "the claims cannot be listed\n"),
        }
    }
}
