//! Evaluates the text of a policy in the test's own process, which is faster than running `explain` for each question.

use egress_policy::{Destination, Diagnostics, Evaluator, Host, Request, Source, read};
use egress_tiers::Profile;

pub struct Verdicts(pub Evaluator);

impl Verdicts {
    /// Builds an evaluator for each policy in a YAML stream.
    #[track_caller]
    pub fn of_each(text: &str) -> Vec<Self> {
        let mut diagnostics = Diagnostics::default();
        let profile = Profile::preset("generic", &mut diagnostics).unwrap();
        let policies = read::policies(&Source::new("policy.yaml", text), &mut diagnostics);
        assert_eq!(diagnostics.errors(), 0, "{text}\n{}", diagnostics.render(false));
        policies.into_iter().map(|policy| Self(Evaluator::new(profile.compile(policy).unwrap()).unwrap())).collect()
    }

    #[track_caller]
    pub fn of(text: &str) -> Self {
        let mut all = Self::of_each(text);
        assert_eq!(all.len(), 1, "{text}");
        all.remove(0)
    }

    /// Returns whether a destination is allowed. A domain is assumed to resolve to 192.0.2.1.
    pub fn allows(&self, destination: &str) -> bool {
        let Destination { host, port } = destination.parse().unwrap();
        let decision = match host {
            Host::Name(name) => match self.0.lookup(name.as_str()) {
                lookup if lookup.decision.verdict.passes() => {
                    self.0.connect([192, 0, 2, 1].into(), port, &lookup.allows)
                }
                lookup => lookup.decision,
            },
            Host::Address(address) => self.0.connect(address, port, &[]),
            Host::Pod { namespace, labels } => {
                self.0.connect_pod(self.0.compiled().namespace().unwrap_or("own"), &namespace, &labels, port)
            }
        };
        decision.verdict.passes()
    }

    /// Asserts that the first destinations are allowed and the second are blocked. Both lists are separated by spaces.
    #[track_caller]
    pub fn expect(&self, allowed: &str, blocked: &str) {
        for (destinations, expected) in [(allowed, true), (blocked, false)] {
            for destination in destinations.split_whitespace() {
                assert_eq!(self.allows(destination), expected, "{destination} under {:#?}", self.rules());
            }
        }
    }

    /// Like [`Self::expect`], for requests that are written as `GET:https://a.test/path`.
    #[track_caller]
    pub fn expect_requests(&self, allowed: &str, blocked: &str) {
        for (requests, expected) in [(allowed, true), (blocked, false)] {
            for text in requests.split_whitespace() {
                let (method, url) = text.split_once(':').unwrap();
                let Ok(Destination { host: Host::Name(name), port }) = url.parse() else { panic!("{url}") };
                let ruling = self.0.request(name.as_str(), port, None, &Request::to(url, Some(method)).unwrap());
                let passes = self.allows(url) && ruling.decision.verdict.passes();
                assert_eq!(passes, expected, "{text} under {:#?}", self.rules());
            }
        }
    }

    fn rules(&self) -> Vec<String> {
        self.0.rules().map(|(_, rule)| rule.to_string()).collect()
    }
}
