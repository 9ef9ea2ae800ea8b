//! Connects to several IP addresses of a host concurrently (Happy Eyeballs, RFC 8305), so that an unreachable one costs
//! little time.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::timeout;

/// Each attempt runs for this long before the next one starts.
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 16;

pub type Connected = (TcpStream, SocketAddr);

/// Connects to `preferred`. If that fails or is slow, it awaits `others` and tries those addresses too.
pub async fn first_to_connect<F: Future<Output = io::Result<TcpStream>>>(
    preferred: SocketAddr,
    others: impl Future<Output = Vec<SocketAddr>>,
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<Connected> {
    let mut first = pin!(async { Ok((connect(preferred).await?, preferred)) });
    let rest = || Box::pin(async { race(alternating(preferred, others.await), &connect).await });
    match timeout(HEAD_START, &mut first).await {
        Ok(Ok(connected)) => return Ok(connected),
        Ok(Err(error)) => return rest().await.ok_or(error),
        Err(_) => {}
    }
    let mut rest = rest();
    tokio::select! {
        outcome = &mut first => match outcome {
            Ok(connected) => Ok(connected),
            Err(error) => rest.await.ok_or(error),
        },
        outcome = &mut rest => match outcome {
            Some(connected) => Ok(connected),
            None => first.await,
        },
    }
}

async fn race<F: Future<Output = io::Result<TcpStream>>>(
    addresses: Vec<SocketAddr>,
    connect: impl Fn(SocketAddr) -> F,
) -> Option<Connected> {
    let mut attempts = FuturesUnordered::new();
    for address in addresses {
        let attempt = connect(address);
        attempts.push(async move { Some((attempt.await.ok()?, address)) });
        if let Ok(Some(Some(connected))) = timeout(HEAD_START, attempts.next()).await {
            return Some(connected);
        }
    }
    loop {
        if let Some(connected) = attempts.next().await? {
            return Some(connected);
        }
    }
}

/// Orders the addresses to try after `tried` so that IPv4 and IPv6 alternate, because one whole family may be
/// unreachable.
fn alternating(tried: SocketAddr, addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let untried = addresses.into_iter().filter(|address| *address != tried);
    let (same, other): (Vec<_>, Vec<_>) = untried.partition(|address| address.is_ipv4() == tried.is_ipv4());
    let turns = (0..MAX_ADDRESSES).flat_map(|index| [other.get(index), same.get(index)]);
    turns.flatten().copied().take(MAX_ADDRESSES).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn other_family_is_tried_next() {
        let addresses = ["[2001:db8::1]:1", "[2001:db8::2]:2", "[2001:db8::3]:3", "198.51.100.1:4", "198.51.100.2:5"];
        let addresses = addresses.map(|address| address.parse().unwrap());
        let ports: Vec<u16> =
            super::alternating(addresses[0], addresses.into()).iter().map(|address| address.port()).collect();
        assert_eq!(ports, [4, 2, 5, 3]);
    }
}
