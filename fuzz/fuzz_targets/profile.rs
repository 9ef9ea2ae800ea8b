//! Fuzzes the readers of a profile and of the compiled policy that a sidecar loads.

#![no_main]

use egress_policy::{CompiledPolicy, Diagnostics, Evaluator, Policy, Source, document, read};
use egress_tiers::Profile;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(source) = Source::read("profile.yaml", bytes) else { return };
    let mut diagnostics = Diagnostics::default();
    let profile = Profile::read(&source, &mut diagnostics);
    assert_eq!(profile.is_none(), diagnostics.errors() > 0);
    let mut compiled = Vec::new();
    if let Some(profile) = profile {
        let bare = |tier| CompiledPolicy::new(Policy::empty(source.locate(0..0)), tier, profile.facts.clone());
        compiled.extend(profile.tiers.values().cloned().map(bare));
    }
    for document in document::parse(&source).iter().flatten().filter(|document| read::is_compiled(document)) {
        compiled.extend(read::compiled(document, &mut diagnostics));
    }
    for evaluator in compiled.into_iter().filter_map(|compiled| Evaluator::new(compiled).ok()) {
        assert!(evaluator.open().intersect(evaluator.denied()).is_empty());
    }
    diagnostics.render(false);
});
