//! Fuzzes the readers of every policy format. A policy that is accepted must reach the sidecar unchanged, and a
//! claim must get no more than its pool.

#![no_main]

use std::sync::Arc;

use egress_policy::{Diagnostics, Evaluator, Sets, Source, document, lint, read, write};
use egress_tiers::Profile;

thread_local! {
    static PROFILE: Profile = Profile::preset("k3s", &mut Diagnostics::default()).unwrap();
    static POOL: Arc<Evaluator> = {
        let text = "{claims: required, decrypt: all, allowList: ['*.test:443', 198.51.100.0/24]}";
        let policy = read::policies(&Source::new("pool.yaml", text), &mut Diagnostics::default()).remove(0);
        Arc::new(Evaluator::new(PROFILE.with(|profile| profile.compile(policy)).unwrap()).unwrap())
    };
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut diagnostics = Diagnostics::default();
    for name in ["policy.yaml", "policy.txt"] {
        let Some(source) = diagnostics.take(Source::read(name, bytes)) else { continue };
        let before = diagnostics.errors();
        let policies = read::policies(&source, &mut diagnostics);
        assert!(!policies.is_empty() || diagnostics.errors() > before, "the input was rejected without an error");
        for mut policy in policies {
            policy.require_full_isolation = true;
            let compiled = PROFILE.with(|profile| profile.compile(policy));
            let Some(evaluator) = diagnostics.take(compiled.and_then(Evaluator::new)) else { continue };
            lint(&evaluator, &mut diagnostics);
            let written = write::compiled(evaluator.compiled());
            let documents = document::parse(&Source::new("policy.json", &write::to_text(&written))).unwrap();
            let again = read::compiled(&documents[0], &mut Diagnostics::default()).unwrap();
            assert_eq!(write::compiled(&again), written);
        }
        if let Some(claim) = read::claim(&source, Sets::built_in(), &mut diagnostics) {
            POOL.with(|pool| {
                claim.excess(pool).into_iter().for_each(|error| diagnostics.push(error));
                let Some(claimed) = diagnostics.take(pool.narrowed_by(&claim)) else { return };
                assert!(
                    claimed.open().subtract(&pool.open()).is_empty()
                        && !claimed.lookup("a.example").decision.verdict.passes()
                );
            });
        }
    }
    // Text that parses as a policy must also parse as a manifest.
    if let Ok(source) = Source::read("manifest.yaml", bytes) {
        assert!(document::parse_manifests(&source).is_ok() || document::parse(&source).is_err());
    }
    assert!(!diagnostics.render(false).contains(|c: char| c.is_control() && c != '\n'));
});
