//! Sets up the upstream proxy, and keeps its IP addresses current. The dialer connects to them, and the policy blocks
//! them for the workload.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use crate::dialer::UpstreamProxy;
use crate::errors::Fatal;
use crate::policy_manager::PolicyManager;
use crate::resolver::HostResolver;
use crate::settings::{Settings, Url};

const REFRESH_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// Returns the upstream proxy that the settings configure, if any.
pub fn from_settings(settings: &Settings) -> Result<Option<Arc<UpstreamProxy>>, Fatal> {
    let Some(url) = &settings.upstream_proxy else {
        if settings.upstream_proxy_by_name || settings.upstream_proxy_auth.is_some() {
            return Err(Fatal::BadInput(
                "UPSTREAM_PROXY_AUTH and UPSTREAM_PROXY_BY_NAME need UPSTREAM_PROXY".to_owned(),
            ));
        }
        return Ok(None);
    };
    if settings.upstream_proxy_by_name {
        tracing::warn!(
            "the upstream proxy resolves domain names, so protected ranges, `within` and IP deny rules are not enforced for them here; the upstream proxy must enforce those"
        );
    }
    if !settings.mode.is_unprivileged() {
        tracing::info!(
            "only connections that pass through the built-in proxy use the upstream proxy; the others connect directly"
        );
    }
    let authorization = settings.upstream_proxy_auth.clone().or_else(|| url.authorization.clone());
    let upstream_proxy = UpstreamProxy::new(
        url.host.parse().ok().map(|name| (name, url.port)),
        authorization,
        settings.upstream_proxy_by_name,
    );
    upstream_proxy.set_addresses(url.address().into_iter().collect());
    Ok(Some(Arc::new(upstream_proxy)))
}

/// Periodically resolves an upstream proxy that was configured by domain name.
pub struct AddressTracker {
    pub url: Url,
    pub upstream_proxy: Arc<UpstreamProxy>,
    pub host_resolver: Arc<HostResolver>,
    pub policy_manager: Arc<PolicyManager>,
}

impl AddressTracker {
    /// Resolves the proxy's name, and returns whether that succeeded. If it did not, the previous addresses stay in
    /// use.
    pub async fn refresh(&self) -> bool {
        let Ok(name) = self.url.host.parse() else { return false };
        let with_port = |address: IpAddr| SocketAddr::new(address, self.url.port);
        let addresses: Vec<_> = self.host_resolver.resolve_unfiltered(&name).await.into_iter().map(with_port).collect();
        if addresses.is_empty() {
            return false;
        }
        if let Err(error) = self.policy_manager.block_upstream_proxy(&addresses).await {
            tracing::error!("cannot block the upstream proxy's new IP addresses for the workload: {error}");
        }
        self.upstream_proxy.set_addresses(addresses);
        true
    }

    pub async fn keep_tracking(self, mut is_known: bool) {
        loop {
            tokio::time::sleep(if is_known { REFRESH_INTERVAL } else { RETRY_INTERVAL }).await;
            is_known = self.refresh().await;
        }
    }
}
