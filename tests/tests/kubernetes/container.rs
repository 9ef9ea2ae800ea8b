//! The container that `inject` writes, started on Docker as a kubelet would start it.

use std::os::unix::fs::PermissionsExt;

use egress_tests::docker::{Container, Network, SIDECAR_IMAGE};
use egress_tests::programs::compile_in;
use serde_json::Value;

use crate::pods;

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().unwrap().iter().map(|item| item.as_str().unwrap())
}

#[test]
#[ignore = "needs Docker"]
fn injected_container_enforces_with_exactly_its_own_settings() {
    let (network, folder) = (Network::default(), tempfile::tempdir().unwrap());
    std::fs::write(folder.path().join("agent.json"), r#"["allowed.test"]"#).unwrap();
    let flags =
        ["inject", "--policy", "agent.json", "--image", &SIDECAR_IMAGE, "--token-secret", "token", "-o", "json", "-"];
    let list: Value =
        serde_json::from_str(&compile_in(folder.path(), &flags, pods::plain().to_string()).success()).unwrap();
    let (config_map, pod) = (&list["items"][2], &list["items"][3]["spec"]);
    let (sidecar, security) = (&pod["initContainers"][0], &pod["initContainers"][0]["securityContext"]);

    let mut arguments = vec![
        format!("--user={}:{}", security["runAsUser"], security["runAsGroup"]),
        format!("--read-only={}", security["readOnlyRootFilesystem"]),
        format!("--security-opt=no-new-privileges:{}", security["allowPrivilegeEscalation"] == false),
        format!("--memory={}", sidecar["resources"]["limits"]["memory"].as_str().unwrap().replace("Mi", "m")),
    ];
    for change in ["drop", "add"] {
        arguments.extend(texts(&security["capabilities"][change]).map(|name| format!("--cap-{change}={name}")));
    }
    for mount in sidecar["volumeMounts"].as_array().unwrap() {
        let volume = pod["volumes"].as_array().unwrap().iter().find(|volume| volume["name"] == mount["name"]).unwrap();
        let (file, text) = match volume["configMap"]["name"] == config_map["metadata"]["name"] {
            true => ("policy.json", config_map["data"]["policy.json"].as_str().unwrap()),
            false => (volume["secret"]["items"][0]["path"].as_str().unwrap(), "open-sesame"),
        };
        let source = folder.path().join(mount["name"].as_str().unwrap());
        std::fs::create_dir(&source).and(std::fs::write(source.join(file), text)).unwrap();
        for (path, mode) in [(source.join(file), 0o644), (source.clone(), 0o755)] {
            std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode)).unwrap();
        }
        arguments.push(format!(
            "--mount=type=bind,source={},target={},readonly={}",
            source.display(),
            mount["mountPath"].as_str().unwrap(),
            mount["readOnly"]
        ));
    }
    let arguments = network
        .flags()
        .into_iter()
        .chain(arguments.iter().map(String::as_str))
        .chain(sidecar["image"].as_str())
        .chain(texts(&sidecar["args"]));
    let container = Container::run(&arguments.collect::<Vec<_>>());
    container.wait_until_healthy();

    let (workload, probe) = (container.workload(), &sidecar["startupProbe"]["httpGet"]);
    assert_eq!(workload.curl(&format!("127.0.0.1:{}{}", probe["port"], probe["path"].as_str().unwrap())), 0);
    assert_eq!(["allowed.test", "blocked.test", &network.blocked].map(|host| workload.curl(host)), [0, 6, 7]);
    let write =
        |token| workload.curl(&format!("-H 'OPENSANDBOX-EGRESS-AUTH: {token}' -d '{{}}' 127.0.0.1:18080/policy"));
    assert_eq!([write("guess"), write("open-sesame"), workload.curl("allowed.test")], [22, 0, 6]);
}
