//! Clusters to judge policies in: each is a profile for the product, and the same facts spelled out for the model.

use std::net::IpAddr;

use super::{Net, Pod, Ports, Rule, Subject};

const ALWAYS: &str = "0.0.0.0/8 127.0.0.0/8 169.254.0.0/16 224.0.0.0/3 fe80::/10 ff00::/8 169.254.169.254 \
    169.254.170.23 168.63.129.16 100.100.100.200 192.0.0.192 fd00:ec2::254 fd00:ec2::23 fd20:ce::254";
const PRIVATE: &str = "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 ::/3 4000::/2 8000::/1";

#[derive(Clone, Debug)]
pub struct Cluster {
    /// The text of a profile file.
    pub profile: &'static str,
    pub protected: Vec<Net>,
    /// Where the probed pods are.
    pub pod_address: IpAddr,
    pub dns_pods: Pod,
    pub dns_port: u16,
    pub resolvers: Vec<Net>,
    /// The rules of the tiers `restricted` and `internet`.
    pub restricted: Vec<Rule>,
    pub internet: Vec<Rule>,
}

fn cluster(profile: &'static str, ranges: &[&str]) -> Cluster {
    let pods = |pods, ports| Rule { allow: true, subject: Subject::Pods(Pod::new(pods)), ports: Ports(ports) };
    let platform = vec![
        pods("inference/app=vllm", vec![("tcp", 8000, 8000)]),
        pods("monitoring/app=otel-collector", vec![("tcp", 4317, 4318)]),
    ];
    Cluster {
        profile,
        protected: ranges.iter().chain([&ALWAYS]).flat_map(|ranges| Net::list(ranges)).collect(),
        pod_address: [10, 42, 1, 5].into(),
        dns_pods: Pod::new("kube-system/k8s-app=kube-dns"),
        dns_port: 53,
        resolvers: Vec::new(),
        restricted: platform.clone(),
        internet: platform,
    }
}

pub fn clusters() -> Vec<Cluster> {
    let k3s = "10.42.0.0/16 10.43.0.0/16";
    let addresses = |allow, network, ports| Rule {
        allow,
        subject: Subject::Addresses { network: Some(Net::new(network)), except: Vec::new() },
        ports: Ports(ports),
    };
    vec![
        cluster("preset: generic", &[PRIVATE]),
        cluster("preset: k3s", &[PRIVATE, k3s]),
        cluster("{preset: k3s, ipBlockExcept: false}", &[PRIVATE, k3s]),
        cluster("{preset: k3s, protectPrivate: false}", &[k3s]),
        cluster("protectPrivate: false", &[]),
        Cluster {
            resolvers: Net::list("169.254.169.254"),
            ..cluster("{preset: gke, dns: {addresses: [169.254.169.254]}}", &[PRIVATE, "34.118.224.0/20"])
        },
        Cluster {
            pod_address: [10, 128, 1, 5].into(),
            dns_pods: Pod::new("openshift-dns/dns.operator.openshift.io/daemonset-dns=default"),
            dns_port: 5353,
            ..cluster("preset: openshift", &[PRIVATE, "10.128.0.0/14 172.30.0.0/16"])
        },
        Cluster {
            restricted: vec![
                addresses(true, "10.20.0.0/16", vec![("tcp", 443, 443)]),
                addresses(false, "198.51.100.0/25", Vec::new()),
            ],
            ..cluster(
                "{protectedCidrs: [203.0.113.10, 10.20.1.0/24], tiers: {restricted: {egress: [
                   {action: allow, target: 10.20.0.0/16, ports: [443]}, {action: deny, target: 198.51.100.0/25}]}}}",
                &[PRIVATE, "203.0.113.10 10.20.1.0/24"],
            )
        },
    ]
}
