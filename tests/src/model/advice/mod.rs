//! Follows a piece of advice, and checks that it allows what was blocked and nothing else.
//!
//! A test draws an [`AdvicePolicy`], gets the product's advice for a [`Block`], and passes its text to [`follow`].

mod parse;
mod policy;

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::generate::Generator;
use super::requests::{METHODS, PATHS};
pub use parse::AdvisedRule;
pub use policy::{AdvicePolicy, Traffic};

/// The domains, each with the IP address that it has in the lab. The last one is private.
pub const HOSTS: [(&str, &str); 4] = [
    ("a.test", "198.51.100.21"),
    ("x.a.test", "198.51.100.22"),
    ("b.test", "203.0.113.23"),
    ("db.a.test", "10.20.0.24"),
];
pub const PORTS: [u16; 3] = [80, 443, 8000];
/// IP addresses that no domain has in the lab, but that any of them could resolve to.
const OTHER_ADDRESSES: [&str; 2] = ["198.51.100.99", "10.20.0.99"];

/// What was blocked: a lookup, which has only a host, a connection, or a request with its method and path.
#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub host: Option<&'static str>,
    pub address: Option<IpAddr>,
    pub port: Option<u16>,
    pub request: Option<(&'static str, &'static str)>,
}

impl Block {
    pub fn lookup(host: &'static str) -> Self {
        Self { host: Some(host), address: None, port: None, request: None }
    }

    pub fn connection(self) -> Self {
        Self { request: None, ..self }
    }
}

impl From<Traffic> for Block {
    fn from(Traffic { host, address, port, request }: Traffic) -> Self {
        Self { host, address: Some(address), port: Some(port), request: Some(request) }
    }
}

/// Returns a request to one of the lab's hosts. One in six is sent to the IP address, without a lookup.
pub fn random_traffic(generator: &mut Generator) -> Traffic {
    let (host, address) = generator.pick(&HOSTS);
    let request = (generator.pick(&METHODS[..3]), generator.pick(&PATHS));
    let (host, address) = ((generator.below(6) > 0).then_some(host), address.parse().unwrap());
    Traffic { host, address, port: generator.pick(&PORTS), request }
}

/// Returns every request to every host, address and port, including a port that no rule lists.
fn probes() -> impl Iterator<Item = Traffic> {
    let hosts = HOSTS.map(|(host, _)| Some(host)).into_iter().chain([Some("q.x.a.test"), Some("q.b.test"), None]);
    let addresses = || HOSTS.map(|(_, address)| address).into_iter().chain(OTHER_ADDRESSES);
    let endpoints = move || {
        addresses().flat_map(|address| PORTS.into_iter().chain([22]).map(move |port| (address.parse().unwrap(), port)))
    };
    let requests = || METHODS[..3].iter().flat_map(|method| PATHS.map(|path| (*method, path)));
    hosts.flat_map(move |host| {
        endpoints()
            .flat_map(move |(address, port)| requests().map(move |request| Traffic { host, address, port, request }))
    })
}

/// Adds the rule in `advice` to a policy, and asserts that it allows `block` and nothing else. Returns the rule, or
/// `None` if the advice has none.
///
/// `advice` is any text with one `--allow` flag, or with one rule as a line of YAML.
#[track_caller]
pub fn follow(policy: &AdvicePolicy, block: Block, advice: &str) -> Option<AdvisedRule> {
    let rule = AdvisedRule::find(advice)?;
    // Advice under `audit: true` is for the day on which the policy is enforced.
    let before = policy.enforced();
    let after = before.with(&rule);
    let context = format!("the advice `{advice}` for {block:?} under {}", policy.json());
    let is_blocked = |probe: &Traffic| {
        probe.host == block.host
            && Some(probe.port) == block.port
            && block.address.is_none_or(|address| address == probe.address)
            && block.request.is_none_or(|request| request == probe.request)
    };
    let is_allowed = match block.port {
        None => after.resolves(block.host.unwrap()),
        Some(_) => probes().filter(is_blocked).any(|probe| after.outcome(probe).is_some()),
    };
    assert!(is_allowed, "{context} does not allow it");

    let (mut old, mut new) = (before.decider(), after.decider());
    for probe in probes() {
        let (Some(credential), outcome_before) = (new(probe), old(probe)) else { continue };
        // A lookup gives nothing to a client that could connect to the address already.
        let was_open = credential.is_none() && old(Traffic { host: None, ..probe }).is_some();
        if outcome_before != Some(credential) && !was_open {
            assert!(is_same_as_block(&before, block, probe), "{context} also allows {probe:?}");
        }
    }
    Some(rule)
}

/// Returns whether no rule for `block` could leave `probe` out.
fn is_same_as_block(policy: &AdvicePolicy, block: Block, probe: Traffic) -> bool {
    let Some(host) = block.host else {
        return Some(probe.address) == block.address
            && Some(probe.port) == block.port
            && !policy.may_be_bypassed_on(probe.port);
    };
    let is_same_address = match block.address {
        Some(address) if !policy.is_public(address) || policy.limits_addresses_of(host) => probe.address == address,
        None if policy.limits_addresses_of(host) => policy.lists_address_for(host, probe.address),
        _ => policy.is_public(probe.address),
    };
    // A domain rule also applies at the addresses that an IP rule allows, whatever its `within` says.
    let is_open_address = policy.connects(None, probe.address, probe.port);
    // Under default allow, the requests that no rule matches pass as soon as their connection does.
    let may_open_every_request = !policy.restricts(host) && (block.request.is_none() || policy.default_allow);
    probe.host == Some(host)
        && probe.port == block.port.unwrap_or(443)
        && (is_same_address || is_open_address)
        && (block.request == Some(probe.request) || may_open_every_request)
}

/// Counts the kinds of advice that a test has followed, to show that it was not vacuous.
#[derive(Debug, Default)]
pub struct Coverage(BTreeMap<&'static str, usize>);

impl Coverage {
    pub fn count(&mut self, rule: Option<&AdvisedRule>) {
        *self.0.entry(rule.map_or("none", AdvisedRule::kind)).or_default() += 1;
    }

    /// `kinds` are among `domain`, `within`, `request`, `address` and `none`.
    pub fn has_at_least(&self, count: usize, kinds: &[&str]) -> bool {
        kinds.iter().all(|kind| self.0.get(kind).is_some_and(|seen| *seen >= count))
    }

    #[track_caller]
    pub fn assert_at_least(&self, count: usize, kinds: &[&str]) {
        assert!(self.has_at_least(count, kinds), "{self:?}");
    }
}
