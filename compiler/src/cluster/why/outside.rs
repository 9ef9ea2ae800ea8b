//! Judges a connection that leaves the cluster: as `explain` does, and then by the NetworkPolicies that are really there.

use std::net::IpAddr;

use egress_policy::sidecar_ports::PROXY;
use egress_policy::{
    Action, Basis, Destination, Diagnostic, DomainPattern, Host, Listener, Port, PortSet, Rule, Source, Target,
};

use super::answer::{Advice, Answer};
use super::in_force::InForce;
use super::network_policies::{Direction, End, Selecting};
use super::{Question, Subject};
use crate::cluster::injected::is_led_to_gateway;
use crate::json::{list, text};
use crate::layout::carriage::Way;
use crate::layout::is_transparent;
use crate::review::explanation::{Explanation, Part, part};
use crate::review::judge::{EXAMPLE, Judge};
use crate::review::remedy::SUGGESTION;

impl Subject<'_> {
    /// A sidecar judges an alias as its target, unless a rule matches the alias itself.
    pub(super) fn meant_by_alias(&self, alias: &str, target: Destination) -> Destination {
        let has_rule = |policy: &InForce| matches!(policy.evaluator.lookup(alias).decision.basis, Basis::Rule(_));
        match alias.parse() {
            Ok(name) if self.policy.as_ref().is_some_and(has_rule) => Destination { host: Host::Name(name), ..target },
            _ => target,
        }
    }

    pub(super) fn judge_outside(
        &self,
        to: &Destination,
        question: &Question<'_>,
        answer: &mut Answer,
    ) -> Result<(), Diagnostic> {
        let typed = if let Host::Address(address) = to.host { Some(address) } else { None };
        let is_own_node = typed.is_some_and(|address| text(self.pod, "/status/hostIP").parse() == Ok(address));
        if is_own_node && !self.policy.as_ref().is_some_and(InForce::has_sidecar) {
            answer
                .note("destination", "the pod's own node, which some CNIs leave open whatever the NetworkPolicies say");
        }
        let Some(policy) = &self.policy else {
            self.judge_unfiltered(to, typed.or(question.address), answer);
            return Ok(());
        };
        let (judge, profile) = (Judge::new(&policy.evaluator), policy.profile()?);
        // The cluster has been asked, so a name that is no Service's is an outside one, whatever it looks like.
        let resembles_service = judge.service(to, question.address).is_some();
        let is_alias =
            to != question.to && matches!(&to.host, Host::Name(name) if profile.facts.is_cluster_name(name.as_str()));
        if resembles_service && !question.is_absolute {
            answer.step("destination", part(false, "no Service has this name"));
            answer.advise(Advice::say("check the name; for a domain outside the cluster, write it with a final dot"));
            return Ok(());
        }
        let given =
            question.address.filter(|_| typed.is_none()).or((resembles_service || is_alias).then(|| judge.ordinary()));
        let explanation = Explanation::new(&judge, &profile, to, given, question.request.as_ref());
        let address = explanation.address().or(given).unwrap_or(judge.ordinary());
        let direct = self.egress.judge(&self.end, &End::at(address), to.port);

        // Only a NetworkPolicy keeps a gateway's client from connecting by itself.
        let can_connect_itself = typed.is_some() || !is_transparent(policy.evaluator.compiled());
        if !policy.has_sidecar() && can_connect_itself && direct.passes {
            let is_intended = explanation.passes();
            answer.note(
                "rule",
                if is_intended {
                    explanation.reason()
                } else {
                    "the policy blocks it, but the pod reaches it without the gateway".to_owned()
                },
            );
            answer.step("NetworkPolicy", direct);
            return Ok(());
        }
        let (lookup, (name, middle), _) = explanation.layers();
        answer.step("rule", part(explanation.passes(), explanation.reason()));
        answer.step("lookup", lookup);
        answer.step(name, middle);
        answer.step("request", explanation.request());
        if policy.lacks_a_credential && explanation.request().is_some() {
            answer.note("credential", "one of the policy's has no value, so a request that needs it may get 503");
        }
        if to.host != question.to.host
            && matches!(explanation.way(), Some(Way::Proxy | Way::Listener(Listener::ByName)))
        {
            answer.step("alias", part(false, "the gateway sees the Service's name in the connection, and blocks that"));
            answer.advise(Advice::say(format!("connect to {to} itself")));
        }
        let through_gateway = matches!(explanation.way(), Some(Way::Proxy | Way::Listener(_))) && explanation.passes();
        let network_policy = match explanation.way() {
            Some(way) if through_gateway => self.through_gateway(policy, way, address, to.port)?,
            _ => direct,
        };
        let is_admitted = network_policy.passes;
        answer.step("NetworkPolicy", network_policy);
        if let Some(remedy) = explanation.remedy().filter(|_| !explanation.passes()) {
            answer.advise(Advice { text: remedy.advice, rules: Vec::from_iter(remedy.rule) });
        } else if through_gateway && !is_led_to_gateway(self.pod, policy.evaluator.compiled()) {
            answer.step("pod", part(false, "has neither the gateway as its nameserver nor its proxy variables"));
            answer.advise(Advice::say("run `egress-compile inject` on its workload"));
        } else if policy.enforcer.is_none() && (through_gateway || typed.is_none()) {
            answer.step("health", part(false, "no sidecar or gateway is serving this pod"));
            answer.advise(Advice::say("see why with `egress-compile status`"));
        } else if !is_admitted {
            answer.advise(Advice::say("the policy allows it and its NetworkPolicies do not; apply the policy again"));
        }
        Ok(())
    }

    fn judge_unfiltered(&self, to: &Destination, address: Option<IpAddr>, answer: &mut Answer) {
        if address.is_none() {
            answer.note("lookup", format!("is not filtered; assuming a public address, {EXAMPLE}"));
        }
        answer.step("NetworkPolicy", self.egress.judge(&self.end, &End::at(address.unwrap_or(EXAMPLE)), to.port));
        if answer.passes() {
            return;
        }
        let allow = |target| {
            Rule::new(Action::Allow, target, PortSet::single(to.port), Source::new(SUGGESTION, "").locate(0..0))
        };
        answer.advise(match &to.host {
            Host::Name(name) => Advice {
                text: "a name needs a sidecar or a gateway, so inject the pod with a policy that has".to_owned(),
                rules: vec![allow(Target::Name {
                    pattern: DomainPattern { base: name.clone(), wildcard: false },
                    within: Vec::new(),
                })],
            },
            _ => self.add(vec![allow(Target::Addresses { network: address.map(Into::into), except: Vec::new() })]),
        });
    }

    /// The first of three steps that blocks: out of the pod, into the gateway, and out of the gateway.
    fn through_gateway(&self, policy: &InForce, way: &Way, address: IpAddr, port: Port) -> Result<Part, Diagnostic> {
        let Some(pod) = &policy.enforcer else { return Ok(part(true, "cannot be judged with no gateway")) };
        let (gateway, entry) =
            (End::of_pod(self.cluster, pod)?, if *way == Way::Proxy { Port::tcp(PROXY) } else { port });
        let selecting = |direction| Selecting::read(self.cluster, &gateway, direction);
        let mut steps = vec![
            ("to the gateway", self.egress.judge(&self.end, &gateway, entry)),
            ("into the gateway", selecting(Direction::Ingress)?.judge(&self.end, &gateway, entry)),
        ];
        // With an upstream proxy, the gateway connects there instead.
        if !list(pod, "/spec/containers/0/args").iter().any(|word| word == "--upstream-proxy") {
            steps.push(("from the gateway", selecting(Direction::Egress)?.judge(&gateway, &End::at(address), port)));
        }
        let passes = steps.iter().all(|(_, step)| step.passes);
        steps.retain(|(name, step)| if passes { *name != "into the gateway" } else { !step.passes });
        Ok(part(
            passes,
            steps.iter().map(|(name, step)| format!("{name}, {}", step.text)).collect::<Vec<_>>().join("; "),
        ))
    }
}
