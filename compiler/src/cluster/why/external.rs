//! Evaluates a connection that leaves the cluster: first as `explain` does, and then against the cluster's real
//! NetworkPolicies.

use std::net::IpAddr;

use egress_policy::advice::narrowest_rule;
use egress_policy::sidecar_ports::PROXY;
use egress_policy::{
    Action, Basis, CompiledPolicy, Destination, Diagnostic, Evaluator, Facts, Host, Listener, Policy, Port, Source,
    Tier,
};

use super::active_policy::ActivePolicy;
use super::answer::{Advice, Answer};
use super::network_policies::{Direction, Endpoint, SelectingPolicies};
use super::question::Question;
use super::source_pod::SourcePod;
use crate::cluster::injected::uses_gateway;
use crate::compile::assumed_address::EXAMPLE_ADDRESS;
use crate::compile::gateway_path::GatewayPath;
use crate::format::json::{list, text};
use crate::review::explanation::Explanation;
use crate::review::step::{Step, step};
use crate::review::suggestion;
use crate::spec::layout::Layout;

impl SourcePod<'_> {
    /// Returns the destination to evaluate for an ExternalName Service. The sidecar evaluates the Service's target,
    /// unless a rule matches the Service's own name.
    pub(super) fn alias_destination(&self, alias: &str, target: Destination) -> Destination {
        let has_rule = |policy: &ActivePolicy| matches!(policy.narrowed().lookup(alias).decision.basis, Basis::Rule(_));
        match alias.parse() {
            Ok(name) if self.policy.as_ref().is_some_and(has_rule) => Destination { host: Host::Name(name), ..target },
            _ => target,
        }
    }

    pub(super) fn evaluate_external(
        &self,
        to: &Destination,
        question: &Question<'_>,
        answer: &mut Answer,
    ) -> Result<(), Diagnostic> {
        let literal_address = if let Host::Address(address) = to.host { Some(address) } else { None };
        let is_own_node =
            literal_address.is_some_and(|address| text(self.pod, "/status/hostIP").parse() == Ok(address));
        if is_own_node && !self.policy.as_ref().is_some_and(ActivePolicy::has_sidecar) {
            answer.note("destination", "the pod's own node, which some CNIs allow regardless of the NetworkPolicies");
        }
        let Some(policy) = &self.policy else {
            return self.evaluate_unfiltered(to, literal_address.or(question.address), answer);
        };
        let (simulator, profile) = (policy.simulator(), policy.profile()?);
        // The cluster has no Service with this name, so the name is external even if it looks like a Service's.
        let resembles_service = simulator.service(to, question.address).is_some();
        let is_alias =
            to != question.to && matches!(&to.host, Host::Name(name) if profile.facts.is_cluster_name(name.as_str()));
        if resembles_service && !question.is_absolute {
            answer.add("destination", step(false, "no Service has this name"));
            answer.advise(Advice::without_rules("check the name; for a domain outside the cluster, add a final dot"));
            return Ok(());
        }
        let given = question
            .address
            .filter(|_| literal_address.is_none())
            .or((resembles_service || is_alias).then(|| simulator.assumed_public_address()));
        let explanation = Explanation::new(&simulator, &profile, to, given, question.request.as_ref());
        let address = explanation.address().or(given).unwrap_or(simulator.assumed_public_address());
        let direct = self.egress.evaluate(&self.endpoint, &Endpoint::at(address), to.port);

        // In the gateway layout, only a NetworkPolicy keeps a client pod from connecting directly.
        let can_connect_directly =
            literal_address.is_some() || !Layout::of(policy.evaluator.compiled()).filters_lookups();
        if !policy.has_sidecar() && can_connect_directly && direct.passes {
            let is_intended = explanation.passes();
            answer.note(
                "rule",
                if is_intended {
                    explanation.reason()
                } else {
                    "the policy blocks it, but the pod can connect directly, bypassing the gateway".to_owned()
                },
            );
            answer.add("NetworkPolicy", direct);
            return Ok(());
        }
        let (lookup, (name, enforcer), _) = explanation.layers();
        explanation.rule_steps().into_iter().for_each(|(name, step)| answer.add(name, step));
        answer.add("expired rule", explanation.expired().map(|rule| step(explanation.passes(), rule)));
        answer.add("lookup", lookup);
        answer.add(name, enforcer);
        answer.add("request", explanation.request());
        if policy.lacks_a_credential && explanation.request().is_some() {
            answer.note(
                "credential",
                "one of the policy's credentials has no value, so a request that needs it may get 503",
            );
        }
        if to.host != question.to.host
            && matches!(explanation.path(), Some(GatewayPath::Proxy | GatewayPath::Listener(Listener::ByName)))
        {
            answer.add(
                "alias",
                step(false, "the gateway sees the Service's name in the SNI or Host header, and blocks that name"),
            );
            answer.advise(Advice::without_rules(format!("connect to {to} directly")));
        }
        let through_gateway =
            matches!(explanation.path(), Some(GatewayPath::Proxy | GatewayPath::Listener(_))) && explanation.passes();
        let network_policy = match explanation.path() {
            Some(path) if through_gateway => self.through_gateway(policy, path, address, to.port)?,
            _ => direct,
        };
        let is_allowed_by_network_policy = network_policy.passes;
        answer.add("NetworkPolicy", network_policy);
        let fix = explanation.fix().map(|fix| Advice { text: fix.advice, rules: Vec::from_iter(fix.rule) });
        let claim_fix = self.claim().zip(explanation.claim_fix()).map(|(claim, fix)| claim.advice(fix));
        if !explanation.passes() && (fix.is_some() || claim_fix.is_some()) {
            fix.into_iter().chain(claim_fix).for_each(|advice| answer.advise(advice));
        } else if through_gateway && self.claim().is_some_and(|claim| claim.is_unknown_to_gateway) {
            answer.add("health", step(false, "the gateway does not know this pod, and refuses its traffic"));
            answer.advise(Advice::without_rules("run `egress-compile status` to see why"));
        } else if through_gateway && !uses_gateway(self.pod, policy.evaluator.compiled()) {
            answer.add("pod", step(false, "has neither the gateway as its nameserver nor its proxy variables"));
            answer.advise(Advice::without_rules("run `egress-compile inject` on its workload"));
        } else if policy.enforcer.is_none() && (through_gateway || literal_address.is_none()) {
            answer.add("health", step(false, "no sidecar or gateway is serving this pod"));
            answer.advise(Advice::without_rules("run `egress-compile status` to see why"));
        } else if !is_allowed_by_network_policy {
            answer.advise(Advice::without_rules(
                "the policy allows it but its NetworkPolicies do not; compile and apply the policy again",
            ));
        }
        Ok(())
    }

    /// Evaluates the connection of a pod that has neither a sidecar nor a gateway.
    fn evaluate_unfiltered(
        &self,
        to: &Destination,
        address: Option<IpAddr>,
        answer: &mut Answer,
    ) -> Result<(), Diagnostic> {
        if address.is_none() {
            answer.note("lookup", format!("is not filtered; assuming the public IP address {EXAMPLE_ADDRESS}"));
        }
        answer.add(
            "NetworkPolicy",
            self.egress.evaluate(&self.endpoint, &Endpoint::at(address.unwrap_or(EXAMPLE_ADDRESS)), to.port),
        );
        if answer.passes() {
            return Ok(());
        }
        let blocked = suggestion::blocked(to, address, None);
        answer.advise(match narrowest_rule(&empty_policy()?, &blocked) {
            Ok(suggestion) if blocked.domain.is_some() => Advice {
                text: "a domain rule needs a sidecar or a gateway, so inject the pod with a policy that contains"
                    .to_owned(),
                rules: vec![suggestion.rule],
            },
            Ok(suggestion) => self.advice_to_add(vec![suggestion.rule]),
            Err(reason) => Advice::because(reason),
        });
        Ok(())
    }

    /// Evaluates the NetworkPolicies on three hops: out of the pod, into the gateway, and out of the gateway.
    fn through_gateway(
        &self,
        policy: &ActivePolicy,
        path: &GatewayPath,
        address: IpAddr,
        port: Port,
    ) -> Result<Step, Diagnostic> {
        let Some(pod) = &policy.enforcer else {
            return Ok(step(true, "cannot be evaluated, because no gateway is ready"));
        };
        let (gateway, gateway_port) =
            (Endpoint::of_pod(self.cluster, pod)?, if *path == GatewayPath::Proxy { Port::tcp(PROXY) } else { port });
        let selecting = |direction| SelectingPolicies::read(self.cluster, &gateway, direction);
        let mut steps = vec![
            ("to the gateway", self.egress.evaluate(&self.endpoint, &gateway, gateway_port)),
            ("into the gateway", selecting(Direction::Ingress)?.evaluate(&self.endpoint, &gateway, gateway_port)),
        ];
        // With an upstream proxy, the gateway connects to the proxy and not to the destination.
        if !list(pod, "/spec/containers/0/args").iter().any(|word| word == "--upstream-proxy") {
            steps.push((
                "from the gateway",
                selecting(Direction::Egress)?.evaluate(&gateway, &Endpoint::at(address), port),
            ));
        }
        let passes = steps.iter().all(|(_, hop)| hop.passes);
        steps.retain(|(name, hop)| if passes { *name != "into the gateway" } else { !hop.passes });
        Ok(step(passes, steps.iter().map(|(name, hop)| format!("{name}, {}", hop.text)).collect::<Vec<_>>().join("; ")))
    }
}

/// Returns a policy that allows nothing, for a pod whose policy and profile are unknown.
fn empty_policy() -> Result<Evaluator, Diagnostic> {
    let tier = Tier { name: String::new(), default_action: Action::Deny, rules: Vec::new() };
    Evaluator::new(CompiledPolicy::new(Policy::empty(Source::new("", "").locate(0..0)), tier, Facts::default()))
}
