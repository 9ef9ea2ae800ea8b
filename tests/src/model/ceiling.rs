//! Compares what something allows with what a ceiling allows, by trying every probe destination.

use std::net::IpAddr;

use super::{Model, Pod, Port, Resolution, generate};

/// One question that a workload can put to the network.
#[derive(Clone, Debug)]
pub enum Probe {
    Lookup(&'static str),
    /// A connection to an IP address, which a lookup of the domain returned if there is one.
    Connection(Option<&'static str>, IpAddr, Port),
    Pod(Pod, Port),
}

impl Probe {
    /// Returns every lookup and pod connection, and one in `step` of the far more numerous other connections.
    pub fn sample(step: usize) -> Vec<Self> {
        let names = || generate::NAMES.into_iter().map(Some).chain([None]);
        let to_each_endpoint =
            |name| generate::endpoints().into_iter().map(move |(address, port)| Self::Connection(name, address, port));
        let to_pods =
            generate::pods().into_iter().flat_map(|pod| generate::PORTS.map(|port| Self::Pod(pod.clone(), port)));
        let lookups = generate::NAMES.into_iter().map(Self::Lookup);
        lookups.chain(names().flat_map(to_each_endpoint).step_by(step)).chain(to_pods).collect()
    }

    pub fn passes(&self, model: &Model<'_>) -> bool {
        match self {
            Self::Lookup(name) => model.lookup(name).resolves,
            Self::Connection(None, address, port) => model.connects(*address, *port, &Resolution::default()),
            Self::Connection(Some(name), address, port) => {
                let lookup = model.lookup(name);
                lookup.resolves && model.connects(*address, *port, &lookup)
            }
            Self::Pod(pod, port) => model.allows_pod(pod, *port),
        }
    }
}
