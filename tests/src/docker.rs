//! Drives the real Docker engine: it builds images from `scratch`, and creates internal networks with test hosts on
//! them.

use std::path::Path;
use std::process::Command;
use std::sync::{LazyLock, OnceLock};

use crate::lab::{eventually, fail_on_curl_timeout};
use crate::programs::{Run, built, root, tool};

const LABEL: &str = "egress-tests";

/// The policy for [`Container::expect_decryption`]. The test hosts have no TLS, so it uses port 80.
pub const DECRYPTING: &str = "
egress: [{action: allow, target: allowed.test, ports: [80], http: [{methods: [GET]}]}]
credentials: [{name: api, hosts: [allowed.test], ports: [80], headers: {X-Key: '{{.token}}'}, env: [API_KEY]}]
";

/// The sidecar's image: the Dockerfile's real final stage, with files that `scripts/image-root` takes from the local
/// build.
pub static SIDECAR_IMAGE: LazyLock<&str> = LazyLock::new(|| {
    let dockerfile = std::fs::read_to_string(root().join("Dockerfile")).unwrap();
    let last_stage = &dockerfile[dockerfile.find("FROM scratch").unwrap()..];
    build("egress-tests-sidecar", last_stage, |rootfs| {
        Run::of(Command::new(root().join("scripts/image-root")).arg(built("egress-sidecar")).arg(rootfs), "").success();
    })
});

/// An image with busybox, dnsmasq and curl, for workloads and test hosts.
pub static TOOLS_IMAGE: LazyLock<&str> = LazyLock::new(|| {
    build("egress-tests-tools", "FROM scratch\nCOPY --from=build /rootfs /\nSTOPSIGNAL SIGKILL\n", |rootfs| {
        let script = r#"root=$1; shift; mkdir -p "$root/bin" "$root/etc" "$root/www"; echo hello >"$root/www/index.html"
            mkdir "$root/www/cgi-bin"; printf '#!/bin/sh\necho; echo "got $HTTP_X_KEY"' >"$root/www/cgi-bin/key"; chmod +x "$root/www/cgi-bin/key"
            echo root:x:0:0::/:/bin/sh >"$root/etc/passwd"; echo root:x:0: >"$root/etc/group"
            for program; do
              cp "$program" "$root/bin/"
              for library in $(ldd "$program" 2>/dev/null | grep -o '/[^ ]*'); do install -D "$library" "$root$library"; done
            done
            for applet in sh sleep httpd nc nslookup cat grep env; do ln -s busybox "$root/bin/$applet"; done"#;
        Run::of(
            Command::new("sh").args(["-ec", script, "sh"]).arg(rootfs).args(["busybox", "dnsmasq", "curl"].map(tool)),
            "",
        )
        .success();
    })
});

pub fn docker(arguments: &[&str]) -> Run {
    Run::of(Command::new(tool("docker")).args(arguments), "")
}

/// Builds an image. A tar file replaces the stage that compiles, because it keeps file capabilities and a build context
/// does not.
fn build(tag: &'static str, last_stage: &str, lay_out: impl FnOnce(&Path)) -> &'static str {
    let [files, context] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    lay_out(&files.path().join("rootfs"));
    let mut tar = Command::new("tar");
    Run::of(
        tar.args(["--xattrs", "--xattrs-include=*", "-cf"])
            .arg(context.path().join("rootfs.tar"))
            .arg("rootfs")
            .current_dir(&files),
        "",
    )
    .success();
    std::fs::write(
        context.path().join("Dockerfile"),
        format!("FROM scratch AS build\nLABEL {LABEL}=stage\nADD rootfs.tar /\n{last_stage}"),
    )
    .unwrap();
    // Remove the images that earlier runs left behind.
    docker(&["image", "prune", "--force", "--filter", &format!("label={LABEL}"), "--filter", "until=10m"]);
    docker(&["build", "--quiet", "--label", &format!("{LABEL}=image"), "--tag", tag, context.path().to_str().unwrap()])
        .success();
    tag
}

/// A container that is removed when this value is dropped.
pub struct Container(pub String);

impl Container {
    pub fn run(arguments: &[&str]) -> Self {
        let container = Self(docker(&[&["create", "--pull", "never"], arguments].concat()).success().trim().to_owned());
        docker(&["start", &container.0]).success();
        container
    }

    /// Starts a workload in this container's network namespace, as root and with Docker's default capabilities except
    /// NET_RAW.
    pub fn workload(&self) -> Self {
        Self::run(&[
            "--network",
            &format!("container:{}", self.0),
            "--cap-drop",
            "NET_RAW",
            &TOOLS_IMAGE,
            "sleep",
            "300",
        ])
    }

    pub fn sh(&self, script: &str) -> Run {
        docker(&["exec", &self.0, "sh", "-c", script])
    }

    /// Returns curl's exit code: 0 for success, 6 if the domain does not resolve, 7 if the connection is refused, and
    /// 22 for an HTTP error. A timeout fails the test.
    #[track_caller]
    pub fn curl(&self, arguments: &str) -> i32 {
        fail_on_curl_timeout(|| self.sh(&format!("curl -fsS -m 20 {arguments}"))).code
    }

    /// How many incoming TCP connections the kernel has established in this container's network namespace.
    fn incoming_connections(&self) -> u64 {
        let table = self.sh("grep Tcp: /proc/net/snmp").success();
        let (names, values) = table.split_once('\n').unwrap();
        let mut counters = names.split_whitespace().zip(values.split_whitespace());
        counters.find(|(name, _)| *name == "PassiveOpens").unwrap().1.parse().unwrap()
    }

    /// Asserts that a workload under [`DECRYPTING`] can use the credential, and cannot read its token, `open-sesame`.
    pub fn expect_decryption(&self) {
        assert_eq!(
            self.sh("curl -sS -m 20 -H \"X-Key: $API_KEY\" allowed.test/cgi-bin/key").success(),
            "got ***********\n"
        );
        assert_eq!(self.sh("curl -sS -m 20 -d x https://allowed.test:80/").success(), "Egress blocked by policy");
        assert_eq!(
            self.sh("echo $API_KEY; env | grep sesame; grep -rls 'sesame\\|PRIVATE' /etc /var").stdout,
            "egress-placeholder\n"
        );
        assert_ne!(self.sh("echo > $SSL_CERT_FILE").code, 0);
    }

    pub fn inspect(&self, field: &str) -> String {
        docker(&["inspect", "--format", &format!("{{{{{field}}}}}"), &self.0]).success().trim().to_owned()
    }

    pub fn logs(&self) -> Run {
        docker(&["logs", &self.0])
    }

    pub fn wait_until_healthy(&self) {
        eventually("the container is healthy", || {
            assert_eq!(self.inspect(".State.Status"), "running", "{}", self.logs());
            self.inspect(".State.Health.Status") == "healthy"
        });
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        docker(&["rm", "--force", &self.0]);
    }
}

/// An internal network with two web servers. One is `allowed.test` and also the resolver, and the other is
/// `blocked.test`.
pub struct Network {
    pub name: String,
    pub allowed: String,
    pub blocked: String,
    /// The upstream resolver that a sidecar needs in order to query the test's, if Docker's does not forward to it.
    pub upstream: Option<String>,
    upstream_variable: String,
    hosts: Vec<Container>,
}

impl Default for Network {
    fn default() -> Self {
        let create = |base: u32| {
            let name = format!("{LABEL}-{}-{base}", std::process::id());
            let (subnet, pool) = (format!("198.51.100.{base}/28"), format!("198.51.100.{}/29", base + 8));
            (docker(&["network", "create", "--internal", "--subnet", &subnet, "--ip-range", &pool, &name]).code == 0)
                .then_some((name, base))
        };
        // Docker does not lock its check that a network's name and subnet are free.
        static ONE_AT_A_TIME: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let (name, base) = ONE_AT_A_TIME
            .lock()
            .map(|_guard| (0..256).step_by(16).find_map(create))
            .unwrap()
            .expect("no network: is Docker running?");
        let [allowed, blocked] = [2, 3].map(|host| format!("198.51.100.{}", base + host));
        static FORWARDS: OnceLock<bool> = OnceLock::new();
        let forwards = *FORWARDS.get_or_init(|| forwards_queries(&name, &format!("198.51.100.{}", base + 4)));
        let upstream = (!forwards).then(|| allowed.clone());
        let upstream_variable = format!("OPENSANDBOX_EGRESS_DNS_UPSTREAM={}", upstream.as_deref().unwrap_or_default());
        let mut network = Self { name, allowed, blocked, upstream, upstream_variable, hosts: Vec::new() };
        let many: String = (100..220).map(|n| format!(" --host-record=many.test,203.0.113.{n}")).collect();
        let dnsmasq = format!(
            "dnsmasq -d -q -R -h -u root --local=/test/ --host-record=allowed.test,{} --host-record=blocked.test,{}{many}",
            network.allowed, network.blocked
        );
        for (address, names, then) in [
            (network.blocked.clone(), &["blocked.test", "many.test"][..], "sleep 300"),
            (network.allowed.clone(), &["allowed.test"], &dnsmasq),
        ] {
            let script = format!("httpd -h /www && exec {then}");
            let mut arguments = vec!["--network", &network.name, "--ip", &address, "--dns", "127.0.0.1"];
            // Docker's resolver must know the names itself if it cannot ask for them.
            arguments.extend(names.iter().filter(|_| !forwards).flat_map(|name| ["--network-alias", name]));
            arguments.extend([*TOOLS_IMAGE, "sh", "-c", &script]);
            network.hosts.push(Container::run(&arguments));
        }
        eventually("dnsmasq starts", || network.resolver_log().contains("started"));
        network
    }
}

/// Returns whether Docker's resolver forwards queries for a container that is only on this internal network. Some
/// engines with the fix for CVE-2024-29018 do not. The container has `address`, and is its own upstream resolver.
fn forwards_queries(network: &str, address: &str) -> bool {
    let script = "dnsmasq -R -h -u root --pid-file= --host-record=probe.test,203.0.113.1 || exit
        nslookup -type=a probe.test 127.0.0.11; exit 0";
    let flags = ["run", "--rm", "--pull", "never", "--network", network, "--ip", address, "--dns", address];
    docker(&[&flags[..], &[&TOOLS_IMAGE, "sh", "-c", script]].concat()).success().contains("203.0.113.1")
}

impl Network {
    /// Returns the flags that attach a container to this network, and make a sidecar's queries end at the test's
    /// resolver.
    pub fn flags(&self) -> [&str; 6] {
        ["--network", &self.name, "--dns", &self.allowed, "--env", &self.upstream_variable]
    }

    /// Asserts that a workload cannot connect directly to a host, which is one of the web servers or of `peers`.
    ///
    /// Some versions of Docker drop such packets without notice. Then the evidence is a marker: the workload fetches
    /// `allowed.test` afterwards, over the same link, and that is the only connection that any of the hosts has seen.
    #[track_caller]
    pub fn assert_no_direct_connection(&self, workload: &Container, host: &str, peers: &[&Container]) {
        let hosts: Vec<&Container> = self.hosts.iter().chain(peers.iter().copied()).collect();
        let connections = || hosts.iter().map(|host| host.incoming_connections()).collect::<Vec<_>>();
        let mut expected = connections();
        let attempt = workload.sh(&format!("curl -sS --noproxy '*' --connect-timeout 2 -m 20 {host}"));
        assert!(matches!(attempt.code, 6 | 7 | 28), "{host}: {attempt}");
        assert_eq!(workload.curl("allowed.test"), 0, "the marker did not arrive");
        expected[1] += 1;
        assert_eq!(connections(), expected, "the connection to {host} arrived");
    }

    /// Returns the log of the test's resolver, which lists every query.
    pub fn resolver_log(&self) -> String {
        self.hosts[1].logs().stderr
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.hosts.clear();
        docker(&["network", "rm", &self.name]);
    }
}
