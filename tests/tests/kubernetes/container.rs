//! The containers that the compiler writes, started on Docker as a kubelet would start them.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use egress_tests::docker::{Container, DECRYPTING, Network, SIDECAR_IMAGE, TOOLS_IMAGE};
use egress_tests::programs::{compile_in, objects};
use serde_json::Value;

use crate::pods;

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().map(|item| item.as_str().unwrap())
}

/// Starts one container of a pod. The given flags of `docker run` are added to those that follow from its settings.
fn start(
    network: &Network,
    folder: &Path,
    config_map: &Value,
    pod: &Value,
    container: &Value,
    flags: &[String],
) -> Container {
    let security = &container["securityContext"];
    let mut arguments = vec![
        format!("--read-only={}", security["readOnlyRootFilesystem"]),
        format!("--security-opt=no-new-privileges:{}", security["allowPrivilegeEscalation"] == false),
        format!("--memory={}", container["resources"]["limits"]["memory"].as_str().unwrap().replace("Mi", "m")),
    ];
    arguments.extend_from_slice(flags);
    for sysctl in pod["securityContext"]["sysctls"].as_array().into_iter().flatten() {
        arguments.push(format!("--sysctl={}={}", sysctl["name"].as_str().unwrap(), sysctl["value"].as_str().unwrap()));
    }
    for change in ["drop", "add"] {
        arguments.extend(texts(&security["capabilities"][change]).map(|name| format!("--cap-{change}={name}")));
    }
    for mount in container["volumeMounts"].as_array().unwrap() {
        let volume = pod["volumes"].as_array().unwrap().iter().find(|volume| volume["name"] == mount["name"]).unwrap();
        let file = match volume["secret"].is_object() {
            true => Some(("token", "open-sesame")),
            false => volume["configMap"]
                .is_object()
                .then(|| ("policy.json", config_map["data"]["policy.json"].as_str().unwrap())),
        };
        let source = folder.join(mount["name"].as_str().unwrap());
        std::fs::create_dir(&source).and(std::fs::set_permissions(&source, PermissionsExt::from_mode(0o777))).unwrap();
        if let Some((name, text)) = file {
            std::fs::write(source.join(name), text).unwrap();
            std::fs::set_permissions(source.join(name), PermissionsExt::from_mode(0o644)).unwrap();
        }
        arguments.push(format!(
            "--mount=type=bind,source={},target={},readonly={}",
            source.display(),
            mount["mountPath"].as_str().unwrap(),
            mount["readOnly"] == true
        ));
    }
    let arguments = network
        .flags()
        .into_iter()
        .chain(arguments.iter().map(String::as_str))
        .chain(container["image"].as_str())
        .chain(texts(&container["args"]));
    let container = Container::run(&arguments.collect::<Vec<_>>());
    container.wait_until_healthy();
    container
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
    let sidecar = &pod["initContainers"][0];
    let user =
        format!("--user={0}:{1}", sidecar["securityContext"]["runAsUser"], sidecar["securityContext"]["runAsGroup"]);
    let container = start(&network, folder.path(), config_map, pod, sidecar, &[user]);

    let (workload, probe) = (container.workload(), &sidecar["startupProbe"]["httpGet"]);
    assert_eq!(workload.curl(&format!("127.0.0.1:{}{}", probe["port"], probe["path"].as_str().unwrap())), 0);
    assert_eq!(["allowed.test", "blocked.test", &network.blocked].map(|host| workload.curl(host)), [0, 6, 7]);
    let write =
        |token| workload.curl(&format!("-H 'OPENSANDBOX-EGRESS-AUTH: {token}' -d '{{}}' 127.0.0.1:18080/policy"));
    assert_eq!([write("guess"), write("open-sesame"), workload.curl("allowed.test")], [22, 0, 6]);
}

#[test]
#[ignore = "needs Docker"]
fn gateway_serves_as_an_arbitrary_user_with_no_privilege() {
    let (network, folder) = (Network::default(), tempfile::tempdir().unwrap());
    // The container's own address stands in for the Service's.
    let (start_of, last) = network.blocked.rsplit_once('.').unwrap();
    let address = format!("{start_of}.{}", last.parse::<u8>().unwrap() + 1);
    let profile = folder.path().join("profile.yaml");
    std::fs::write(&profile, format!("sidecarImage: {}", *SIDECAR_IMAGE)).unwrap();
    let policy = format!("{{layout: gateway, gateway: {{address: {address}}}, allowList: [allowed.test]}}");
    let objects = objects(&["-n", "sandbox", "--profile", profile.to_str().unwrap()], &policy);
    let pod = &objects[5]["spec"]["template"]["spec"];
    let flags = ["--user=1000680000:0".to_owned(), format!("--ip={address}")];
    let gateway = start(&network, folder.path(), &objects[2], pod, &pod["containers"][0], &flags);
    let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.inspect(".State.Pid"))).unwrap();
    for line in ["Uid:\t1000680000", "CapBnd:\t0000000000000000", "NoNewPrivs:\t1"] {
        assert!(status.contains(line), "{status}");
    }

    // Like a pod, a client queries the gateway directly, and not through Docker's resolver.
    std::fs::write(folder.path().join("resolv.conf"), format!("nameserver {address}\n")).unwrap();
    let resolver = format!("--volume={}/resolv.conf:/etc/resolv.conf:ro", folder.path().display());
    let workload = Container::run(&["--network", &network.name, &resolver, &TOOLS_IMAGE, "sleep", "300"]);
    let probe = &pod["containers"][0]["readinessProbe"]["httpGet"];
    assert_eq!(workload.curl(&format!("{address}:{}{}", probe["port"], probe["path"].as_str().unwrap())), 0);
    assert_eq!(workload.sh("curl -fsS -m 8 -w '%{remote_ip}' allowed.test").success(), format!("hello\n{address}"));
    assert_eq!(workload.curl("blocked.test"), 6);

    // `verify` runs this probe against a gateway that has no fixed address.
    let probe = |flags: &str| {
        let start = ["run", "--rm", "--pull=never", "--network", &network.name, &resolver, &SIDECAR_IMAGE, "probe"];
        egress_tests::docker::docker(&[start.as_slice(), &flags.split(' ').collect::<Vec<_>>()].concat())
    };
    probe(&format!("--proxy={address}:3128 --open=allowed.test:80 --closed=blocked.test:80")).success();
    assert_eq!(probe(&format!("--proxy={address}:3129 --closed=blocked.test:80")).code, 1);
}

#[test]
#[ignore = "needs Docker"]
fn injected_container_decrypts_for_a_workload_with_the_injected_settings() {
    let (network, folder) = (Network::default(), tempfile::tempdir().unwrap());
    let flags = format!("--image {} -o json", *SIDECAR_IMAGE);
    let list = crate::gateway_inject::inject(DECRYPTING, &flags, &pods::plain().to_string()).json();
    let pod = &list["items"][3]["spec"];
    let sidecar = start(
        &network,
        folder.path(),
        &list["items"][2],
        pod,
        &pod["initContainers"][0],
        &["--user=15353:15353".to_owned()],
    );

    let (own, mut flags) = (&pod["containers"][0], vec![format!("--network=container:{}", sidecar.0)]);
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    flags.extend(
        own["env"].as_array().unwrap().iter().map(|it| format!("--env={}={}", text(&it["name"]), text(&it["value"]))),
    );
    for mount in own["volumeMounts"].as_array().unwrap() {
        let (source, target) = (folder.path().join(text(&mount["name"])), text(&mount["mountPath"]));
        flags.push(format!(
            "--mount=type=bind,source={},target={target},readonly={}",
            source.display(),
            mount["readOnly"]
        ));
    }
    let arguments: Vec<&str> = flags.iter().map(String::as_str).chain([*TOOLS_IMAGE, "sleep", "300"]).collect();
    Container::run(&arguments).expect_decryption();
}
