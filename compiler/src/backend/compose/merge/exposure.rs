//! Finds the mounts that give a service a secret, control of Docker, or a way to change the policy.

use std::collections::BTreeSet;
use std::path::Path;

use egress_policy::{Code, Diagnostic, Diagnostics};

use super::mounts::{Mount, Source, build_context, mounts};
use super::project::{Project, RESOLVE_FIRST, Service, may_be_true};
use super::protection::Protection;
use crate::backend::compose::credentials_folder::MOVE_CREDENTIALS;
use crate::backend::compose::host_path::HostPath;
use crate::backend::compose::services::Options;

/// The usual sockets of container engines, or their folders.
const ENGINE_PATHS: [&str; 10] = [
    "/run/containerd",
    "/run/docker",
    "/run/docker.sock",
    "/run/podman",
    "/var/run/containerd",
    "/var/run/docker",
    "/var/run/docker.sock",
    "/var/run/podman",
    "~/.docker/desktop",
    "~/.docker/run",
];
const SOCKET_NAMES: [&str; 4] = ["containerd.sock", "docker.raw.sock", "docker.sock", "podman.sock"];
/// Through these, a service reads the sidecar's volumes or its memory.
const CONTAINER_DATA: [&str; 3] = ["/proc", "/var/lib/docker", "~/.local/share/docker"];

const CONTROLS_ENGINE: &str = "can control the container engine, and so start a container without a policy";
const READS_KEY: &str = "can read the sidecar's secrets, such as the CA's key";
const NARROW_MOUNT: &str = "remove the mount, or mount only the files that it needs";

/// What a service can do through the key at `pointer`, as the end of a sentence, and how to prevent it.
struct Finding {
    pointer: String,
    ability: String,
    help: &'static str,
}

/// What must stay out of a service's reach.
struct Sensitive<'a> {
    options: &'a Options<'a>,
    credentials: Option<HostPath>,
    ca_volumes: Vec<String>,
}

/// Reports an error for a protected service, and a warning for an unprotected one that it can reach.
pub(super) fn check(project: &Project, all: &[Protection<'_>], options: &Options<'_>, diagnostics: &mut Diagnostics) {
    let has_credentials = all.iter().any(|protection| !protection.compiled.policy.credentials.is_empty());
    let ca_volumes = all.iter().map(|protection| protection.group.volume_names()).map(|[authority, _]| authority);
    let credentials = has_credentials.then(|| options.credentials_folder());
    let sensitive = Sensitive { options, credentials, ca_volumes: ca_volumes.collect() };
    let members = all.iter().flat_map(|protection| &protection.group.members);
    let protected: BTreeSet<&str> = members.map(|member| member.name).collect();
    for service in project.services() {
        let name = service.name;
        if protected.contains(name) {
            sensitive.check_protected(&service, diagnostics);
        } else if let Some(client) = all.iter().find(|protection| protection.reached.contains(&name)) {
            for Finding { pointer, ability, .. } in sensitive.findings(&service) {
                let message = format!("`{}` reaches `{name}`, which {ability}", client.group.owner.name);
                let help = format!("put the two on separate networks, or add a rule for `{name}` to the policy");
                diagnostics.push(
                    Diagnostic::warning(Code::ExposedSecret, message).at(&service.locate(&pointer), "").help(help),
                );
            }
        }
    }
}

impl Sensitive<'_> {
    fn check_protected(&self, service: &Service<'_>, diagnostics: &mut Diagnostics) {
        let (name, folder) = (service.name, self.options.project_folder);
        for Finding { pointer, ability, help } in self.findings(service) {
            let error = Diagnostic::error(Code::ExposedSecret, format!("`{name}` {ability}"));
            diagnostics.push(error.at(&service.locate(&pointer), "").help(help));
        }
        for mount in mounts(service, folder).iter().filter(|mount| matches!(mount.source, Source::Unknown)) {
            let message = format!("`{name}` cannot be protected: the source of this mount cannot be checked");
            let error = Diagnostic::error(Code::Unsupported, message).at(&service.locate(&mount.pointer), "");
            diagnostics.push(error.help(format!("write its path without variables, {RESOLVE_FIRST}")));
        }
        // Credentials inside the project's folder have a warning already.
        let credentials = self.credentials.as_ref().filter(|credentials| !folder.contains(credentials));
        if build_context(service, folder).zip(credentials).is_some_and(|(context, secret)| context.contains(secret)) {
            let message = format!("the build context of `{name}` contains the credentials, so its image may too");
            let warning = Diagnostic::warning(Code::ExposedSecret, message).at(&service.locate("/build"), "");
            diagnostics.push(warning.help(MOVE_CREDENTIALS));
        }
    }

    fn findings(&self, service: &Service<'_>) -> Vec<Finding> {
        let mounts = mounts(service, self.options.project_folder);
        let finding = |mount: &Mount| {
            let (ability, help) = self.ability(mount, &mounts)?;
            Some(Finding { pointer: mount.pointer.clone(), ability, help })
        };
        let api_socket = may_be_true(service.get("use_api_socket")).then(|| Finding {
            pointer: "/use_api_socket".to_owned(),
            ability: CONTROLS_ENGINE.to_owned(),
            help: "remove `use_api_socket`",
        });
        mounts.iter().filter_map(finding).chain(api_socket).collect()
    }

    fn ability(&self, mount: &Mount, all: &[Mount]) -> Option<(String, &'static str)> {
        let source = match &mount.source {
            Source::Host(path) => path,
            Source::Volume(names) => {
                let is_ca = |name: &String| self.ca_volumes.iter().any(|volume| name.ends_with(volume));
                return names.iter().any(is_ca).then(|| (READS_KEY.to_owned(), "remove the mount"));
            }
            Source::Unknown | Source::Private => return None,
        };
        let folder = self.options.project_folder;
        // Most home folders have no engine in them, so a path there counts only if it exists.
        let is_exposed = |written: &&str| {
            let path = folder.join(written);
            source.overlaps(&path) && (!written.starts_with('~') || path.as_path().exists())
        };
        let overlaps_any = |paths: &[&str]| paths.iter().any(is_exposed);
        if overlaps_any(&ENGINE_PATHS) || source.forms().into_iter().any(has_engine_socket) {
            return Some((CONTROLS_ENGINE.to_owned(), NARROW_MOUNT));
        }
        if overlaps_any(&CONTAINER_DATA) {
            return Some((READS_KEY.to_owned(), NARROW_MOUNT));
        }
        if self.credentials.as_ref().is_some_and(|credentials| source.overlaps(credentials)) {
            return Some((format!("can read the credentials in {}", self.options.credentials_dir), MOVE_CREDENTIALS));
        }
        let mut files = self.options.policy_mount.iter().flat_map(|mount| &mount.files);
        let is_covered = |file| all.iter().any(|cover| is_read_only_cover(cover, mount, file));
        let file = files.find(|file| mount.is_writable && source.contains(file) && !is_covered(file))?;
        let help = "keep the file outside this mount; or make the mount read-only; or mount the file's folder again, \
            read-only, as in `./policy:/work/policy:ro`";
        Some((format!("can edit {}, and so change its own policy", file.relative_to(folder).display()), help))
    }
}

/// Returns whether a path is an engine's socket, or a user's runtime folder, where a rootless engine has its socket.
fn has_engine_socket(path: &Path) -> bool {
    let in_runtime_folder = path.strip_prefix("/run/user").map(|rest| rest.iter().skip(1).collect::<Vec<_>>());
    SOCKET_NAMES.iter().any(|name| path.ends_with(name) || path.join(name).exists())
        || in_runtime_folder.is_ok_and(|rest| rest.first().is_none_or(|name| *name == "podman" || *name == "docker"))
}

/// Returns whether `cover` hides `file` in the writable mount behind a read-only view of the same folder.
///
/// That folder must be directly inside the writable one, since the service could rename a folder between them. A single
/// file is no cover either: its mount disappears when an editor on the host replaces the file.
fn is_read_only_cover(cover: &Mount, writable: &Mount, file: &HostPath) -> bool {
    let (Source::Host(inner), Source::Host(outer)) = (&cover.source, &writable.source) else { return false };
    let inner_target = inner.as_path().file_name().map(|name| Path::new(&writable.target).join(name));
    !cover.is_writable
        && inner.as_path().parent() == Some(outer.as_path())
        && inner_target.is_some_and(|target| target == Path::new(&cover.target))
        && !inner.as_path().is_symlink()
        && inner.contains(&file.parent())
}
