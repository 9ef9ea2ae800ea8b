//! Prints what `egress-compile` prints for `compile POLICY` or `inject POLICY WORKLOADS`, through the library.

use std::error::Error;
use std::path::Path;

use egress_compile::{Format, Options, Source, compile, inject};
use k8s_openapi::api::networking::v1::NetworkPolicy;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let open = |path: &str| Source::open(Path::new(path)).map_err(|diagnostic| diagnostic.message);
    let mut options = Options::new("k3s")?;
    options.namespace = Some("sandbox".to_owned());
    let output = match arguments.iter().map(String::as_str).collect::<Vec<_>>().as_slice() {
        ["compile", policy] => compile(&open(policy)?, &options)?,
        ["inject", policy, workloads] => inject(&open(policy)?, &open(workloads)?, &options)?,
        _ => return Err("usage: library-user compile POLICY | inject POLICY WORKLOADS".into()),
    };
    // The objects must also be readable as this program's own Kubernetes types.
    let first = output.objects().next().ok_or("there are no objects")?;
    serde_json::from_value::<NetworkPolicy>(first.clone())?;
    print!("{}", output.to_text(Format::Yaml));
    Ok(())
}
