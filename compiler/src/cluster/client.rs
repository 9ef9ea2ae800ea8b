//! Sends requests to the Kubernetes API server. Lists are paginated, and every request has a timeout.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::error::Error;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use egress_policy::{Code, Diagnostic};
use kube::api::{GetParams, ListParams, Patch, PatchParams, PostParams};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::core::Request;
use kube::{Client, Config};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::format::json::{child, is_set, list, text};

const PAGE_SIZE: u32 = 500;

/// The flags for connecting to a cluster. They are the same as kubectl's.
#[derive(clap::Args)]
pub(crate) struct Connection {
    /// The kubeconfig file to use [default: $KUBECONFIG, ~/.kube/config, or the pod's service account]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig context to use [default: the current context]
    #[arg(long)]
    context: Option<String>,
    /// How long to wait for each request to the API server, such as 30s or 2m
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    request_timeout: Duration,
}

/// Parses a positive duration such as `30s` or `1m30s`. A number without a unit is in seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = |part: &str| {
        let units = [('h', 3600), ('m', 60), ('s', 1)];
        let with_unit = units.into_iter().find_map(|(letter, unit)| Some((part.strip_suffix(letter)?, unit)));
        let (count, unit) = with_unit.unwrap_or((part, 1));
        Some(u64::from(count.parse::<u32>().ok()?) * unit)
    };
    let total: Option<u64> = text.split_inclusive(['h', 'm', 's']).map(seconds).sum();
    total.filter(|total| *total > 0).map(Duration::from_secs).ok_or("write a duration such as 30s, 2m or 1m30s")
}

/// A kind of object: its API version, and its plural name.
#[derive(Clone, Copy)]
pub(super) struct Resource(pub &'static str, pub &'static str);

pub(super) const CONFIG_MAPS: Resource = Resource("v1", "configmaps");
pub(super) const ENDPOINT_SLICES: Resource = Resource("discovery.k8s.io/v1", "endpointslices");
pub(super) const NAMESPACES: Resource = Resource("v1", "namespaces");
pub(super) const SERVICES: Resource = Resource("v1", "services");
pub(super) const PODS: Resource = Resource("v1", "pods");
pub(super) const NETWORK_POLICIES: Resource = Resource("networking.k8s.io/v1", "networkpolicies");
const ACCESS_REVIEWS: Resource = Resource("authorization.k8s.io/v1", "localsubjectaccessreviews");

impl Resource {
    fn request(self, namespace: Option<&str>) -> Request {
        let Self(version, plural) = self;
        let root = if version.contains('/') { "apis" } else { "api" };
        let scope = namespace.map(|namespace| format!("namespaces/{namespace}/")).unwrap_or_default();
        Request::new(format!("/{root}/{version}/{scope}{plural}"))
    }

    /// Describes the RBAC permission that a request needs.
    fn permission(self, verb: &str, namespace: Option<&str>) -> String {
        let group = self.0.split_once('/').map(|(group, _)| format!(".{group}")).unwrap_or_default();
        let scope = namespace.map_or("across the cluster".to_owned(), |name| format!("in the namespace {name}"));
        format!("{verb} {}{group} {scope}", self.1)
    }
}

/// Why a request failed.
pub(super) enum Failure {
    /// The request was forbidden. Contains the missing permission.
    Forbidden(String),
    /// The server does not know the kind. Contains the kind's plural name.
    Unknown(&'static str),
    Other(Diagnostic),
}

impl From<Failure> for Diagnostic {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Forbidden(permission) => Self::error(Code::Io, format!("no permission to {permission}"))
                .help("grant it with a Role or a ClusterRole, or use another `--context`"),
            Failure::Unknown(plural) => Self::error(Code::Io, format!("the server has no resource type {plural}"))
                .help("check that the kubeconfig's `server` is a Kubernetes API server"),
            Failure::Other(diagnostic) => diagnostic,
        }
    }
}

pub(crate) struct Cluster {
    pub(super) client: Client,
    pub(super) runtime: Runtime,
    pub(super) timeout: Duration,
    /// The permissions that were missing for optional reads.
    missing_permissions: RefCell<BTreeSet<String>>,
    /// The API server's URL.
    pub server: String,
    /// The host in that URL.
    pub host: String,
}

impl Cluster {
    pub fn connect(connection: &Connection) -> Result<Self, Diagnostic> {
        let failed = |error: &dyn Error| {
            Diagnostic::error(Code::Io, format!("cannot use the kubeconfig: {}", causes(error)))
                .help("check `--kubeconfig` and `--context`")
        };
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|error| failed(&error))?;
        let mut config = runtime.block_on(config(connection)).map_err(|error| failed(&*error))?;
        config.connect_timeout = Some(connection.request_timeout);
        let server = config.cluster_url.to_string();
        let host = config.cluster_url.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        // kubectl never sends loopback traffic through a proxy, and local clusters rely on that.
        if host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback()) {
            config.proxy_url = None;
        }
        super::x509_v1::allow_client_certificates();
        let client = runtime.block_on(async { Client::try_from(config) }).map_err(|error| failed(&error))?;
        Ok(Self {
            client,
            runtime,
            timeout: connection.request_timeout,
            missing_permissions: RefCell::default(),
            server,
            host,
        })
    }

    /// Returns the namespace of the kubeconfig context.
    pub fn default_namespace(&self) -> &str {
        self.client.default_namespace()
    }

    /// Wraps a read that a command can do without. Returns `None` if the read is forbidden or the server has no such
    /// kind.
    pub(super) fn optional<T>(&self, response: Result<T, Failure>) -> Result<Option<T>, Diagnostic> {
        match response {
            Err(Failure::Forbidden(permission)) => drop(self.missing_permissions.borrow_mut().insert(permission)),
            Err(Failure::Unknown(_)) => {}
            other => return Ok(Some(other?)),
        }
        Ok(None)
    }

    /// Returns one sentence for each permission that was missing for an optional read.
    pub fn skipped_reads(&self) -> Vec<String> {
        self.missing_permissions
            .borrow()
            .iter()
            .map(|permission| format!("Skipped: no permission to {permission}."))
            .collect()
    }

    /// Returns one pod, or an error if it does not exist.
    pub(super) fn pod(&self, namespace: &str, name: &str) -> Result<Value, Diagnostic> {
        self.get(PODS, Some(namespace), name)?.ok_or_else(|| {
            Diagnostic::error(Code::InvalidValue, format!("there is no pod `{name}` in the namespace {namespace}"))
                .help("check the name and `-n` with `kubectl get pods`")
        })
    }

    /// Sets one annotation of a pod. It is not an error if the pod no longer exists.
    pub(super) fn annotate(&self, namespace: &str, pod: &str, key: &str, value: &str) -> Result<(), Failure> {
        self.patch_pod(namespace, pod, json!({"annotations": {key: value}})).map(drop)
    }

    /// Sets one annotation of a pod, and returns the result. Returns `None`, and changes nothing, if the pod has been
    /// changed, deleted or recreated since it was read.
    pub(super) fn annotate_if_unchanged(&self, pod: &Value, key: &str, value: &str) -> Result<Option<Value>, Failure> {
        let [namespace, name, uid, version] =
            ["namespace", "name", "uid", "resourceVersion"].map(|field| text(pod, &child("/metadata", field)));
        self.patch_pod(namespace, name, json!({"uid": uid, "resourceVersion": version, "annotations": {key: value}}))
    }

    /// Returns `None` if there is no such pod, or if a precondition in `metadata` fails.
    fn patch_pod(&self, namespace: &str, pod: &str, metadata: Value) -> Result<Option<Value>, Failure> {
        let patch = Patch::Merge(json!({"metadata": metadata}));
        let request = PODS.request(Some(namespace)).patch(pod, &PatchParams::default(), &patch);
        let response = async {
            match self.client.request(request.map_err(kube::Error::BuildRequest)?).await {
                Err(kube::Error::Api(status)) if status.code == 409 => Ok(Value::Null),
                other => other,
            }
        };
        Ok(self.wait(response, PODS.permission("patch", Some(namespace)))?.filter(|pod| !pod.is_null()))
    }

    /// Asks the API server whether a user may do something in a namespace. `spec` is that of a SubjectAccessReview.
    pub(super) fn is_authorized(&self, namespace: &str, spec: Value) -> Result<bool, Failure> {
        let review = json!({"apiVersion": ACCESS_REVIEWS.0, "kind": "LocalSubjectAccessReview", "spec": spec});
        let request = ACCESS_REVIEWS.request(Some(namespace)).create(&PostParams::default(), review.to_string().into());
        let response = async { self.client.request(request.map_err(kube::Error::BuildRequest)?).await };
        let review = self.wait(response, ACCESS_REVIEWS.permission("create", Some(namespace)))?;
        Ok(is_set(&review.ok_or(Failure::Unknown(ACCESS_REVIEWS.1))?, "/status/allowed"))
    }

    /// Returns `None` if there is no such object, or no such kind.
    pub(super) fn get(
        &self,
        resource: Resource,
        namespace: Option<&str>,
        name: &str,
    ) -> Result<Option<Value>, Failure> {
        let request = resource.request(namespace).get(name, &GetParams::default());
        let response = async { self.client.request(request.map_err(kube::Error::BuildRequest)?).await };
        self.wait(response, resource.permission("get", namespace))
    }

    /// Lists the objects that match a label selector, and returns what `keep` makes of them. Only one page of full
    /// objects is in memory at a time.
    pub(super) fn list<T>(
        &self,
        resource: Resource,
        namespace: Option<&str>,
        selector: &str,
        keep: impl FnMut(&Value) -> Option<T>,
    ) -> Result<Vec<T>, Failure> {
        self.list_by(resource, namespace, ListParams::default().labels(selector), keep)
    }

    /// Returns every object that matches a label selector.
    pub(super) fn list_all(
        &self,
        resource: Resource,
        namespace: Option<&str>,
        selector: &str,
    ) -> Result<Vec<Value>, Failure> {
        self.list(resource, namespace, selector, |object| Some(object.clone()))
    }

    /// Returns every object, in all namespaces, that matches a field selector.
    pub(super) fn find(&self, resource: Resource, fields: &str) -> Result<Vec<Value>, Failure> {
        self.list_by(resource, None, ListParams::default().fields(fields), |object| Some(object.clone()))
    }

    fn list_by<T>(
        &self,
        resource: Resource,
        namespace: Option<&str>,
        selection: ListParams,
        mut keep: impl FnMut(&Value) -> Option<T>,
    ) -> Result<Vec<T>, Failure> {
        let (mut kept, mut page) = (Vec::new(), selection.limit(PAGE_SIZE));
        loop {
            let request = resource.request(namespace).list(&page);
            let response = async { self.client.request(request.map_err(kube::Error::BuildRequest)?).await };
            let response = self.wait(response, resource.permission("list", namespace))?;
            let response =
                response.filter(|response| response.get("items").is_some()).ok_or(Failure::Unknown(resource.1))?;
            kept.extend(list(&response, "/items").iter().filter_map(&mut keep));
            match text(&response, "/metadata/continue") {
                "" => return Ok(kept),
                token => page = page.continue_token(token),
            }
        }
    }

    fn wait(
        &self,
        response: impl Future<Output = kube::Result<Value>>,
        action: String,
    ) -> Result<Option<Value>, Failure> {
        let (cause, help) = match self.runtime.block_on(async { tokio::time::timeout(self.timeout, response).await }) {
            Ok(Ok(value)) => return Ok(Some(value)),
            Ok(Err(kube::Error::Api(status))) => match status.code {
                404 => return Ok(None),
                403 => return Err(Failure::Forbidden(action)),
                401 => ("the credentials were rejected".to_owned(), "log in again, or use another `--context`"),
                _ => (status.message, "try again"),
            },
            Ok(Err(error)) => (causes(&error), "check that `kubectl get namespaces` works with the same flags"),
            Err(_) => (format!("no response within {} s", self.timeout.as_secs()), "raise `--request-timeout`"),
        };
        let message = format!("cannot {action} at {}: {cause}", self.server);
        Err(Failure::Other(Diagnostic::error(Code::Io, message).help(help)))
    }
}

async fn config(connection: &Connection) -> Result<Config, Box<dyn Error>> {
    let options = KubeConfigOptions { context: connection.context.clone(), ..KubeConfigOptions::default() };
    Ok(match &connection.kubeconfig {
        Some(path) => Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?,
        // If the user named a kubeconfig and it is broken, do not fall back to the in-cluster service account.
        None if options.context.is_some() || std::env::var_os("KUBECONFIG").is_some() => {
            Config::from_kubeconfig(&options).await?
        }
        None => Config::infer().await?,
    })
}

/// Formats an error with those of its causes that it does not already quote. Only the first line of each is used,
/// because the other lines may quote secrets from the kubeconfig.
pub(super) fn causes(error: &dyn Error) -> String {
    let mut text = String::new();
    for cause in std::iter::successors(Some(error), |error| (*error).source()).map(ToString::to_string) {
        let line = cause.lines().next().unwrap_or_default();
        if !text.contains(line) {
            text.extend([if text.is_empty() { "" } else { ": " }, line]);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_add_up_their_units_and_must_be_positive() {
        assert_eq!(["45", "2m", "1h1m30s"].map(|text| duration(text).unwrap().as_secs()), [45, 120, 3690]);
        assert!(["", "0s", "1.5s", "10ms", "-1s"].iter().all(|text| duration(text).is_err()));
    }

    #[test]
    fn a_permission_names_the_api_group_and_the_scope() {
        assert_eq!(PODS.permission("list", None), "list pods across the cluster");
        assert_eq!(
            NETWORK_POLICIES.permission("get", Some("a")),
            "get networkpolicies.networking.k8s.io in the namespace a"
        );
    }
}
