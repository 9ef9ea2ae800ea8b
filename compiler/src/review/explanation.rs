//! Why one destination is allowed or blocked: the deciding rule, each layer's part, and the rule that would allow it.

use std::net::IpAddr;

use egress_policy::{Basis, Decision, Destination, Host, Port, PortSet, Request, Target, Verdict, write};
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::gateway_layers::Layers;
use super::judge::{Judge, Judgement};
use super::remedy::{Question, Remedy};
use super::request::{RequestJudgement, has_request_rules, is_read};
use super::table::{Paint, aligned};
use crate::layout::carriage::{Way, way};
use crate::plan::{EgressRule, plan};
use crate::render::{object_name, yaml};

/// What one layer does with the connection.
pub struct Part {
    pub passes: bool,
    pub text: String,
}

pub fn part(passes: bool, text: impl Into<String>) -> Part {
    Part { passes, text: text.into() }
}

const LIST_LACKS_KEYS: &str =
    "no entry of a list opens it; `egress-compile convert` makes a policy that takes such a rule";

pub struct Explanation<'a> {
    judge: &'a Judge<'a>,
    to: &'a Destination,
    judgement: Judgement,
    /// Where the connection is allowed, and its requests are read.
    request: Option<RequestJudgement<'a>>,
    question: Question<'a>,
    assumed: bool,
    /// In the gateway layout.
    way: Option<Way>,
}

impl<'a> Explanation<'a> {
    pub fn new(
        judge: &'a Judge<'a>,
        profile: &'a Profile,
        to: &'a Destination,
        address: Option<IpAddr>,
        request: Option<&'a Request>,
    ) -> Self {
        let judgement = judge.judge(to, address);
        let assumed = address.is_none() && judgement.address.is_some() && !matches!(to.host, Host::Address(_));
        let question = Question { evaluator: judge.evaluator, profile, to, given: address };
        let way = match judge.service(to, address) {
            Some(service) => {
                let pods = service.pods(judge.evaluator, to.port);
                way(judge.evaluator, profile, &Destination { host: pods, port: to.port }, None)
            }
            None => way(judge.evaluator, profile, to, judgement.address),
        };
        let request = request.filter(|_| !matches!(way, Some(Way::None(_))));
        let request = RequestJudgement::of(judge, to, &judgement, request);
        Self { judge, to, judgement, request, question, assumed, way }
    }

    pub fn passes(&self) -> bool {
        self.decision().verdict.passes() && !matches!(self.way, Some(Way::None(_)))
    }

    /// The address that the connection is judged at, given or assumed.
    pub fn address(&self) -> Option<IpAddr> {
        self.judgement.address
    }

    /// How the gateway layout carries the connection. `None` in the sidecar layout.
    pub(crate) fn way(&self) -> Option<&Way> {
        self.way.as_ref()
    }

    fn decision(&self) -> Decision {
        self.request.as_ref().map_or(self.judgement.decision, |request| request.ruling.decision)
    }

    pub fn reason(&self) -> String {
        self.request.as_ref().map_or_else(|| self.judge.reason(self.to, &self.judgement), |it| it.reason.clone())
    }

    fn is_read(&self) -> bool {
        is_read(self.judge, self.to, &self.judgement)
    }

    /// What becomes of the request, where requests are read.
    pub fn request(&self) -> Option<Part> {
        let Some(request) = &self.request else {
            let text = match has_request_rules(self.judge.evaluator, self.to) {
                true => "each is read and decided by itself; ask about a URL, with `--method`",
                false => "each is read (`decrypt: all`), and passes if it is for this host",
            };
            return (self.passes() && self.is_read()).then(|| part(true, text));
        };
        let fate = match request.credential {
            _ if !self.passes() => "gets 403".to_owned(),
            Some(credential) => format!("goes on with the credential {} ({})", credential.name, credential.location),
            None => "goes on with no credential".to_owned(),
        };
        Some(part(self.passes(), format!("{} {fate}", request.line())))
    }

    /// The lookup's part, the firewall's or the gateway's with its name, and the NetworkPolicy's.
    pub fn layers(&self) -> (Option<Part>, (&'static str, Option<Part>), Option<Part>) {
        if self.judge.rests_on_service(self.to, &self.judgement) {
            return self.service_layers();
        }
        let Some(way) = &self.way else { return (self.lookup(), ("firewall", self.firewall()), self.network_policy()) };
        let layers = Layers { evaluator: self.judge.evaluator, to: self.to, judgement: &self.judgement, way };
        (layers.lookup(), ("gateway", layers.gateway()), layers.network_policy())
    }

    /// With no cluster to ask, the pods behind a Service are a guess, and the explanation says so.
    fn service_layers(&self) -> (Option<Part>, (&'static str, Option<Part>), Option<Part>) {
        let full = self.judge.service(self.to, None).map(|service| part(true, format!("resolves as {}", service.full)));
        let middle = match self.way {
            Some(_) => ("gateway", None),
            None => ("firewall", Some(part(true, "leaves it to the NetworkPolicy"))),
        };
        let name = object_name(self.judge.evaluator.compiled().name());
        let text = format!("{name} admits it, if the Service leads to those pods on this port; `why` asks the cluster");
        (full, middle, Some(part(true, text)))
    }

    fn lookup(&self) -> Option<Part> {
        let passes = self.judgement.lookup.as_ref()?.decision.verdict.passes();
        let text = match self.judgement.address {
            None => "NXDOMAIN, without asking upstream".to_owned(),
            Some(address) if !self.assumed => format!("resolves to {address}"),
            Some(address) if self.judge.evaluator.public().contains(address) => {
                format!("resolves; assuming a public address, {address}")
            }
            Some(address) => format!("resolves; assuming {address}"),
        };
        Some(part(passes, text))
    }

    fn firewall(&self) -> Option<Part> {
        let (evaluator, port) = (self.judge.evaluator, self.to.port);
        let address = self.judgement.address;
        if address.is_none() && self.judgement.lookup.is_some() {
            return None;
        }
        if PortSet::tcp_and_udp(53).contains(port) {
            return Some(part(true, "hands port 53 to the sidecar, which answers it itself"));
        }
        let left = part(true, "leaves it to the NetworkPolicy");
        let Some(address) = address else {
            let delegated = evaluator.delegated().by_ports().keys().any(|ports| ports.contains(port));
            return Some(if delegated { left } else { part(false, "rejects it") });
        };
        let allows = self.judgement.lookup.as_ref().map_or([].as_slice(), |lookup| &lookup.allows);
        let decision = evaluator.filter(address, port, allows);
        let leased = matches!(decision.basis, Basis::Rule(id) if allows.contains(&id));
        let inspected = evaluator.inspects()
            && [Port::tcp(80), Port::tcp(443)].contains(&port)
            && !evaluator.uninspected_ports(allows, address).contains(port);
        Some(match decision.verdict {
            _ if decision.basis == Basis::LeftToCni => left,
            Verdict::Blocked => part(false, "rejects it"),
            _ if self.is_read() => part(true, "hands it to the sidecar, which reads its requests"),
            Verdict::WouldBlock => part(true, "lets it through, and logs that it would block it"),
            Verdict::Allowed if leased && inspected => part(true, "opens after the lookup, and checks the name sent"),
            Verdict::Allowed if leased => part(true, "opens the address and port after the lookup"),
            Verdict::Allowed => part(true, "lets it through"),
        })
    }

    fn network_policy(&self) -> Option<Part> {
        let evaluator = self.judge.evaluator;
        evaluator.compiled().facts.dns.as_ref()?;
        let name = object_name(evaluator.compiled().name());
        let (base, blocks) = (part(true, format!("{name} admits it")), part(false, "blocks it"));
        let Some(address) = self.judgement.address else {
            let ports = PortSet::single(self.to.port);
            let unsure = self.question.given.is_none()
                && evaluator.compiled().facts.pod_cidrs.is_empty()
                && evaluator.allowed().overlaps(&evaluator.allowed().addresses().subtract(evaluator.public()), &ports);
            let caveat =
                "blocks it, unless an address rule covers the pod: give `--address`, or `podCidrs` in the profile";
            return self.judgement.lookup.is_none().then_some(match () {
                () if self.passes() => base,
                () if unsure => part(false, caveat),
                () => blocks,
            });
        };
        let plan = plan(evaluator, true);
        let admits = |rules: &[EgressRule]| rules.iter().any(|rule| rule.admits(address, self.to.port));
        Some(match () {
            () if address.is_loopback() => part(true, "never sees loopback"),
            () if self.is_service_address(address) && (admits(&plan.base) || admits(&plan.names)) => {
                part(true, "sees the address behind this Service, so a rule must open that too")
            }
            () if admits(&plan.base) => base,
            () if admits(&plan.names) => part(true, format!("{name}-names admits it, for pods with the sidecar")),
            () if self.question.names_a_service() => {
                part(false, "admits it only if a pod rule names the pods behind the Service")
            }
            () => blocks,
        })
    }

    fn is_service_address(&self, address: IpAddr) -> bool {
        let facts = &self.question.profile.facts;
        let is_resolver = self.judgement.decision.basis == Basis::ClusterDns;
        !is_resolver && facts.service_cidrs.iter().any(|range| range.contains(&address))
    }

    pub fn remedy(&self) -> Option<Remedy> {
        if let Some(request) = self.request.as_ref().filter(|it| it.ruling.decision.verdict != Verdict::Allowed) {
            return Some(Remedy { advice: request.advice().to_owned(), rule: None });
        }
        if self.judgement.decision.verdict.passes() && !self.passes() {
            let advice =
                "list the TCP port in a name rule, connect to an allowed address by number, or use `layout: sidecar`"
                    .to_owned();
            return Some(Remedy { advice, rule: None });
        }
        self.question.remedy(&self.judgement)
    }

    fn is_of_a_list(&self) -> bool {
        self.judge.evaluator.compiled().policy.rules.first().is_some_and(|rule| rule.is_list_entry())
    }

    pub fn text(&self, paint: Paint) -> String {
        let verdict = match self.decision().verdict {
            Verdict::Allowed | Verdict::WouldBlock if !self.passes() => paint.red("blocked") + " by the gateway layout",
            Verdict::Allowed => paint.green("allowed"),
            Verdict::WouldBlock => paint.green("allowed") + " only by `audit: true`",
            Verdict::Blocked => paint.red("blocked"),
        };
        let (lookup, middle, network_policy) = self.layers();
        let layers = [("lookup", lookup), middle, ("NetworkPolicy", network_policy), ("request", self.request())];
        let remedy = self.remedy().map(|Remedy { advice, rule }| match rule {
            Some(rule) if self.is_of_a_list() => match &rule.target {
                Target::Pods(_) => LIST_LACKS_KEYS.to_owned(),
                Target::Name { within, .. } if !within.is_empty() => LIST_LACKS_KEYS.to_owned(),
                _ => format!("{advice}: {}", self.to),
            },
            Some(rule) => format!("{advice}: {}", yaml::inline(&write::rule(&rule))),
            None => advice,
        });
        let rows = [("rule", Some(self.reason()))]
            .into_iter()
            .chain(layers.map(|(layer, part)| (layer, part.map(|part| part.text))))
            .chain([("to allow it", remedy)]);
        let rows: Vec<[String; 2]> = rows.filter_map(|(label, text)| Some([label.to_owned(), text?])).collect();
        let lines: String = aligned(&rows).map(|line| format!("  {line}\n")).collect();
        format!("{verdict}: {}\n{lines}", self.to)
    }

    pub fn json(&self) -> Value {
        let decision = self.decision();
        let rule = if let Basis::Rule(id) = decision.basis { self.judge.evaluator.rule(id) } else { None };
        let layer = |part: Option<Part>| part.map(|part| json!({"passes": part.passes, "detail": part.text}));
        let (lookup, (name, middle), network_policy) = self.layers();
        let mut shown = json!({
            "verdict": if self.passes() { "allow" } else { "deny" },
            "wouldBlock": decision.verdict == Verdict::WouldBlock,
            "destination": self.to.to_string(),
            "address": self.judgement.address,
            "addressAssumed": self.assumed,
            "reason": self.reason(),
            "rule": rule.map(|rule| {
                json!({"text": rule.to_string(), "file": rule.location.source.name(), "line": rule.location.line()})
            }),
            "layers": {
                "lookup": layer(lookup),
                name: layer(middle),
                "networkPolicy": layer(network_policy),
            },
            "toAllow": self.remedy().map(|Remedy { advice, rule }| json!({"advice": advice, "rule": rule.as_ref().map(write::rule)})),
        });
        if let Some((shown, request)) = shown.as_object_mut().zip(self.request.as_ref()) {
            let (asked, credential) = (request.request, request.credential.map(|credential| &credential.name));
            shown.insert(
                "request".to_owned(),
                json!({"method": asked.method, "path": asked.path, "credential": credential}),
            );
        }
        shown
    }
}
