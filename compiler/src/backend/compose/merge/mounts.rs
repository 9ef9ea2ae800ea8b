//! Lists the ways in which a service gets files from the host.

use serde_json::Value;

use super::project::{Service, literal, scalar_text};
use crate::backend::compose::host_path::HostPath;
use crate::format::json::{items, text};

pub(super) struct Mount {
    /// Where in the service it is written.
    pub pointer: String,
    pub source: Source,
    /// The path in the container. It is empty for what is not a volume.
    pub target: String,
    pub is_writable: bool,
}

pub(super) enum Source {
    Host(HostPath),
    /// A volume that Docker manages, with its key in the file and the `name` that it may have there.
    Volume([String; 2]),
    /// A variable hides the source.
    Unknown,
    /// An anonymous volume, a tmpfs or an image.
    Private,
}

/// Returns a service's volumes, secrets, configs, `env_file`s and the paths that `develop` copies into it.
pub(super) fn mounts(service: &Service<'_>, folder: &HostPath) -> Vec<Mount> {
    let mut mounts: Vec<Mount> =
        items(service.value, "/volumes").into_iter().map(|(at, entry)| volume(service, at, entry, folder)).collect();
    let mut add_copy = |pointer: String, path: &str| {
        if !path.is_empty() {
            mounts.push(Mount { pointer, source: host(path, folder), target: String::new(), is_writable: false });
        }
    };
    for kind in ["secrets", "configs"] {
        for (pointer, entry) in items(service.value, &format!("/{kind}")) {
            let name = scalar_text(entry.get("source").unwrap_or(entry));
            let file = text(service.project.definition(kind, &name), "/file");
            add_copy(pointer, if literal(&name).is_some() { file } else { &name });
        }
    }
    add_copy("/env_file".to_owned(), text(service.value, "/env_file"));
    for (pointer, entry) in [items(service.value, "/env_file"), items(service.value, "/develop/watch")].concat() {
        add_copy(pointer, &scalar_text(entry.get("path").unwrap_or(entry)));
    }
    mounts
}

/// Returns the folder from which the service's image is built, if it is known.
pub(super) fn build_context(service: &Service<'_>, folder: &HostPath) -> Option<HostPath> {
    let build = service.value.get("build")?;
    literal(build.as_str().unwrap_or(text(build, "/context"))).map(|path| folder.join(&path))
}

fn host(path: &str, folder: &HostPath) -> Source {
    literal(path).map_or(Source::Unknown, |path| Source::Host(folder.join(&path)))
}

fn volume(service: &Service<'_>, pointer: String, entry: &Value, folder: &HostPath) -> Mount {
    let (kind, source, target, is_read_only) = match entry.as_str() {
        Some(short) => match short.splitn(3, ':').collect::<Vec<_>>().as_slice() {
            [source, target, options @ ..] => {
                let kind = if source.starts_with(['.', '/', '~']) { "bind" } else { "volume" };
                // The last of the options `ro` and `rw` counts, and a variable could be either.
                let mut modes = options.iter().flat_map(|options| options.rsplit(','));
                let mode = modes.find(|mode| ["ro", "rw"].contains(mode) || mode.contains('$'));
                (kind, *source, *target, mode == Some("ro"))
            }
            _ if literal(short).is_none() => ("volume", short, "", false),
            _ => ("volume", "", short, false),
        },
        None => {
            let is_read_only = entry.get("read_only").is_some_and(|flag| scalar_text(flag) == "true");
            (text(entry, "/type"), text(entry, "/source"), text(entry, "/target"), is_read_only)
        }
    };
    let source = match kind {
        "tmpfs" | "image" => Source::Private,
        "volume" if source.is_empty() => Source::Private,
        "volume" => named_volume(service, source, folder),
        _ if literal(kind).is_none() => Source::Unknown,
        _ => host(source, folder),
    };
    Mount { pointer, source, target: target.to_owned(), is_writable: !is_read_only }
}

fn named_volume(service: &Service<'_>, key: &str, folder: &HostPath) -> Source {
    let definition = service.project.definition("volumes", key);
    let (device, options) = (text(definition, "/driver_opts/device"), text(definition, "/driver_opts/o"));
    if literal(key).is_none() || options.contains("lowerdir") {
        return Source::Unknown;
    }
    // The local driver binds a folder of the host if it is given one as the device.
    if options.contains("bind")
        || device.starts_with(['.', '~', '$'])
        || (device.starts_with('/') && !device.starts_with("//"))
    {
        return host(device, folder);
    }
    let name = Some(text(definition, "/name")).filter(|name| !name.is_empty());
    Source::Volume([key, name.unwrap_or(text(definition, "/external/name"))].map(str::to_owned))
}
