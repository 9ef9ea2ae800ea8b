//! Whether our container in a pod is as `inject` or the compiler wrote it. Admission refuses the same differences.

use egress_policy::Layout;
use egress_tiers::{Resources, UpstreamProxy};
use serde_json::{Value, json};

use crate::inject::Settings;
use crate::inject::container::{
    self, GATEWAY_LACKS, NAME, POLICY_FOLDER, POLICY_VOLUME, SERVICE_ACCOUNT_FOLDER, SIDECAR_LACKS, TOKEN_VOLUME,
};
use crate::inject::decryption::{AUTHORITY_VOLUME, Decryption, sources_of};
use crate::inject::hazards::{self, SHARED_NAMESPACES};
use crate::inject::settings::AUTH_VARIABLE;
use crate::json::{is_set, list, text};
use crate::render::{SIDECAR_LABEL, TIER_LABEL, gateway, object_name};

/// What a pod's container is compared with.
pub(super) struct Expected<'a> {
    /// The name in the pod's label.
    pub policy: &'a str,
    /// If there are none, any will do.
    pub images: &'a [String],
    pub settings: &'a Settings,
}

impl Expected<'_> {
    /// Why a pod with the sidecar's label does not run the sidecar on that policy.
    pub fn sidecar_fault(&self, pod: &Value) -> Option<String> {
        let Some(sidecar) = list(pod, "/spec/initContainers").first().filter(|first| text(first, "/name") == NAME)
        else {
            return Some("its first init container is not the sidecar".to_owned());
        };
        let settings = self.settings_of(pod, Layout::Sidecar);
        let written = container::sidecar(&settings, &Resources::default());
        let same = |at: &str| sidecar.pointer(at) == written.pointer(at);
        let security = ["runAsUser", "runAsGroup", "readOnlyRootFilesystem", "capabilities/add"];
        let parts = [
            ("restartPolicy", same("/restartPolicy")),
            ("arguments", same("/args")),
            ("startup probe", ["path", "port", "host"].iter().all(|key| same(&format!("/startupProbe/httpGet/{key}")))),
            (
                "securityContext",
                security.iter().all(|key| same(&format!("/securityContext/{key}"))) && is_confined(sidecar),
            ),
        ];
        self.fault(pod, sidecar, &settings, &SIDECAR_LACKS, &parts).map(|reason| format!("its sidecar {reason}"))
    }

    /// Why a pod with the gateway's label is not that policy's gateway.
    pub fn gateway_fault(&self, pod: &Value) -> Option<String> {
        let Some(container) = gateway::policy_of(pod).and(pod.pointer("/spec/containers/0")) else {
            return Some("it runs something other than a gateway".to_owned());
        };
        let settings = self.settings_of(pod, Layout::Gateway);
        let written = match list(container, "/args") {
            [others @ .., flag, _] if flag == gateway::ADDRESS_FLAG => others,
            all => all,
        };
        let written = written.strip_suffix(&gateway::canary_arguments().map(Value::from)).unwrap_or(written);
        let mut sysctls = list(pod, "/spec/securityContext/sysctls").iter();
        let is_unprivileged = list(container, "/securityContext/capabilities/add").is_empty()
            && is_confined(container)
            && sysctls.all(|sysctl| text(sysctl, "/name") == gateway::LOW_PORTS);
        let has_label = |label: &&str| is_set(pod, &format!("/metadata/labels/{label}"));
        let parts = [
            ("arguments", json!(gateway::arguments(&settings)) == json!(written)),
            ("probes", !is_set(container, "/readinessProbe/exec") && !is_set(container, "/livenessProbe/exec")),
            ("securityContext", is_unprivileged),
            ("resolver or hosts", hazards::dns(pod, &[]).is_empty() && list(pod, "/spec/hostAliases").is_empty()),
            ("shared namespaces", SHARED_NAMESPACES.iter().all(|(key, _)| !is_set(pod, &format!("/spec/{key}")))),
            ("labels", ![SIDECAR_LABEL, TIER_LABEL].iter().any(has_label)),
        ];
        self.fault(pod, container, &settings, &GATEWAY_LACKS, &parts).map(|reason| format!("its gateway {reason}"))
    }

    /// The settings that go with the pod's volumes.
    fn settings_of(&self, pod: &Value, layout: Layout) -> Settings {
        let volume = |name| list(pod, "/spec/volumes").iter().find(|volume| text(volume, "/name") == name);
        let token_secret =
            volume(TOKEN_VOLUME).and_then(|it| it.pointer("/secret/secretName")?.as_str()).map(str::to_owned);
        let decryption = volume(AUTHORITY_VOLUME)
            .map(|_| Decryption { sources: sources_of(pod), is_shared: layout == Layout::Gateway });
        Settings { token_secret, decryption, ..self.settings.clone() }
    }

    /// `parts` name some parts of the container, each with whether it is as written. The container must also have no field in `lacks`.
    fn fault(
        &self,
        pod: &Value,
        container: &Value,
        settings: &Settings,
        lacks: &[&str],
        parts: &[(&str, bool)],
    ) -> Option<String> {
        let image = text(container, "/image");
        if !self.images.is_empty() && !self.images.iter().any(|known| known == image) {
            return Some(format!("runs the image {image}"));
        }
        let map = list(pod, "/spec/volumes").iter().find(|volume| text(volume, "/name") == POLICY_VOLUME);
        let is_whole = |map: &Value| !is_set(map, "/configMap/items") && !is_set(map, "/configMap/optional");
        let is_policy =
            |mount: &Value| text(mount, "/name") == POLICY_VOLUME && text(mount, "/mountPath") == POLICY_FOLDER;
        let wanted = object_name(self.policy);
        if !map.is_some_and(|map| text(map, "/configMap/name") == wanted && is_whole(map))
            || !list(container, "/volumeMounts").iter().any(is_policy)
        {
            return Some(format!("does not read the whole ConfigMap {wanted}"));
        }
        let foreign = lacks
            .iter()
            .filter(|field| **field != "env")
            .map(|field| (*field, !is_set(container, &format!("/{field}"))));
        let shared = [
            ("env", has_only_the_login(container, settings)),
            (
                "terminationMessagePath",
                ["", "/dev/termination-log"].contains(&text(container, "/terminationMessagePath")),
            ),
            ("mounts", has_only_own_mounts(container, settings)),
        ];
        let (part, _) = parts.iter().copied().chain(foreign).chain(shared).find(|(_, is_same)| !is_same)?;
        Some(format!("is not run as `inject` writes: see its {part}"))
    }
}

fn is_confined(container: &Value) -> bool {
    !is_set(container, "/securityContext/privileged")
        && list(container, "/securityContext/capabilities/drop").iter().any(|it| it == "ALL")
}

fn has_only_the_login(container: &Value, settings: &Settings) -> bool {
    list(container, "/env").iter().all(|variable| {
        let source = ["name", "key"].map(|key| text(variable, &format!("/valueFrom/secretKeyRef/{key}")));
        text(variable, "/name") == AUTH_VARIABLE
            && settings.auth_secret().is_some_and(|secret| source == [secret, UpstreamProxy::AUTH_KEY])
    })
}

fn has_only_own_mounts(container: &Value, settings: &Settings) -> bool {
    let place = |mount| ["/name", "/mountPath"].map(|at| text(mount, at));
    let own = container::mounts(settings);
    list(container, "/volumeMounts").iter().all(|mount| {
        let is_known =
            text(mount, "/mountPath") == SERVICE_ACCOUNT_FOLDER || own.iter().any(|own| place(own) == place(mount));
        is_known && !is_set(mount, "/subPath") && !is_set(mount, "/subPathExpr")
    })
}
