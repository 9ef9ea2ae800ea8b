//! Fuzzes the matching of request paths. An allowed path must still be inside the allowed folder after a server has
//! decoded and normalized it.

#![no_main]

use std::sync::LazyLock;

use egress_policy::{Diagnostics, Evaluator, PathPattern, Port, Request, Source, read};

const POLICY: &str = "egress:
  - {action: deny, target: a.test, http: [{paths: ['/a/b/*']}]}
  - {action: allow, target: a.test, http: [{paths: ['/a/*']}]}";

static EVALUATOR: LazyLock<Evaluator> = LazyLock::new(|| {
    let mut diagnostics = Diagnostics::default();
    let policy = read::policies(&Source::new("policy", POLICY), &mut diagnostics).remove(0);
    let profile = egress_tiers::Profile::preset("generic", &mut diagnostics).unwrap();
    Evaluator::new(profile.compile(policy).unwrap()).unwrap()
});

fn resolved(path: &[u8]) -> Vec<&[u8]> {
    let mut kept = Vec::new();
    for segment in path.split(|byte| b"/\\".contains(byte)) {
        match segment.split(|byte| *byte == b';').next().unwrap() {
            b".." => drop(kept.pop()),
            b"" | b"." => {}
            name => kept.push(name),
        }
    }
    kept
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(pattern) = text.parse::<PathPattern>() {
        assert_eq!(pattern.to_string().parse(), Ok(pattern));
    }
    let request = Request::new("GET", &format!("/a/{text}"), false);
    if EVALUATOR.request("a.test", Port::tcp(443), None, &request).decision.verdict.passes() {
        let mut path = request.path.into_bytes();
        for _ in 0..3 {
            let segments = resolved(&path);
            assert!(segments.starts_with(&[b"a"]) && !segments.starts_with(&[b"a", b"b"]), "{segments:?}");
            path = percent_encoding::percent_decode(&path).collect();
        }
    }
});
