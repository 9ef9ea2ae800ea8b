//! Announces a pod to the replicas of its gateway, until each ready one enforces that pod's claim at its address.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use egress_policy::Canary;
use futures_util::future::join_all;
use tokio::time::timeout;

use super::{Prober, WaitReason, repeat};
use crate::protocol::announcement::{self, PodStatus, Reply};

/// A replica that is not ready is waited for only this long. It is told because it may still serve a client that
/// connects to its own address.
const UNREADY_TIMEOUT: Duration = Duration::from_secs(1);

impl Prober {
    /// Returns once every ready replica knows the pod, however long that takes. `service` is the gateway's proxy port.
    pub async fn until_known(&self, service: &Canary, uid: &str, report: impl FnMut(WaitReason)) {
        repeat(async || self.announce_to_all(service, uid).await, report).await;
    }

    /// The Service's replica names the others. Each of those names the replicas too, in case it has seen a newer one.
    async fn announce_to_all(&self, service: &Canary, uid: &str) -> Result<(), WaitReason> {
        let service = self.resolve(service).await?;
        let mut replies = vec![(service, self.announce(service, uid).await?)];
        let (mut told, mut waiting) = (BTreeMap::<IpAddr, bool>::new(), None);
        while !replies.is_empty() {
            let mut untold = BTreeMap::new();
            for (gateway, Reply { pod, replicas }) in replies.drain(..) {
                waiting = waiting.or(wait_reason(gateway, pod));
                for replica in replicas.iter().filter(|replica| told.get(&replica.address) < Some(&replica.ready)) {
                    *untold.entry(replica.address).or_default() |= replica.ready;
                }
            }
            let tell = async |(address, is_ready): (&IpAddr, &bool)| {
                let replica = SocketAddr::new(*address, service.port());
                if !is_ready {
                    let _ = timeout(UNREADY_TIMEOUT, self.announce(replica, uid)).await;
                    return None;
                }
                Some(self.announce(replica, uid).await.map(|reply| (replica, reply)))
            };
            for outcome in join_all(untold.iter().map(tell)).await.into_iter().flatten() {
                match outcome {
                    Ok(reply) => replies.push(reply),
                    Err(reason) => waiting = waiting.or(Some(reason)),
                }
            }
            told.extend(untold);
        }
        waiting.map_or(Ok(()), Err)
    }

    async fn announce(&self, gateway: SocketAddr, uid: &str) -> Result<Reply, WaitReason> {
        let request = announcement::request(uid);
        let (response, _) = self.exchange(gateway, request.as_bytes(), announcement::MAX_RESPONSE).await?;
        announcement::read_response(&response).ok_or(WaitReason::NoPodWatch(gateway))
    }
}

fn wait_reason(gateway: SocketAddr, status: PodStatus) -> Option<WaitReason> {
    let why = match status {
        PodStatus::Known => return None,
        PodStatus::Unknown => "has not seen this pod at this IP address; check that the pod has the policy's labels",
        PodStatus::SharedAddress => "sees another pod with this IP address; delete the pod that no longer runs",
        PodStatus::Displaced => "was told that another pod has this IP address; delete this pod and create it again",
        PodStatus::WatchBroken => "cannot watch pods; its log says why",
    };
    Some(WaitReason::PodNotServed(gateway, why))
}
