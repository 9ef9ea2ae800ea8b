//! Starts the proxies that the sidecar is compared with, and the origin server behind them. Each proxy runs on one
//! thread, behind a redirect like the sidecar's.

use std::process::Command;

use egress_tests::lab::{Lab, Namespace, Process, eventually};
use egress_tests::programs::{Run, cache, tool};
use serde_json::json;

pub const TOKEN: &str = "sk-0123456789abcdef0123456789abcdef";
/// The IP address of `other.test`, whose connections are redirected to the proxy.
const REDIRECTED_ADDRESS: &str = "198.51.100.20";
/// Another IP address of the same server, which the proxy connects to and which is not redirected.
const DIRECT_ADDRESS: &str = "198.51.100.21";
const PORT: u16 = 15380;
const NGINX_TLS: &str = "ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3;";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OtherProxy {
    Nginx,
    Haproxy,
    /// Envoy and mitmproxy are measured only with decryption.
    Envoy,
    Mitmproxy,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    /// Check the `Host` of plain requests.
    Plain,
    /// Check the SNI of a ClientHello, and pass the connection through without decryption.
    Sni,
    /// Decrypt the connection, add the token to each request, and verify the server's certificate.
    Decrypt,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Connections {
    KeptAlive,
    /// Each client connection has one request, and gets a new connection to the server, as it does with the sidecar.
    OnePerRequest,
}

/// Returns a command that ignores the machine's OpenSSL settings, which may prefer a slow key exchange. OpenSSL's
/// default is X25519, like the sidecar's.
pub fn with_plain_openssl(namespace: &Namespace, program: &str) -> Command {
    let mut command = namespace.command(tool(program));
    command.env("OPENSSL_CONF", "/dev/null");
    command
}

fn start_nginx(lab: &Lab, namespace: &Namespace, name: &str, servers: &str) -> Process {
    let stream = tool("ngx_stream_module.so").display().to_string();
    let settings = format!(
        "load_module {stream}; daemon off; master_process off; user root; pid {name}.pid;
         events {{ worker_connections 4096; }} {servers}"
    );
    let file = lab.write(&format!("{name}.conf"), &settings);
    Process::spawn(with_plain_openssl(namespace, "nginx").args(["-e", "stderr", "-c", &file, "-p"]).arg(lab.path("")))
}

fn nginx_http(servers: &str) -> String {
    let folders =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;")).concat();
    format!("http {{ access_log off; keepalive_requests 10000000; {folders} {servers} }}")
}

/// Starts the origin server. It has only HTTP/1.1, the one version that nginx uses towards a server. `/guarded`
/// requires the token.
pub fn origin(lab: &Lab) -> Process {
    let guarded = format!(
        "location /guarded {{ if ($http_authorization != 'Bearer {TOKEN}') {{ return 401; }} return 200 ok; }}"
    );
    let server =
        format!("server {{ listen 80; listen 443 ssl; {NGINX_TLS} {guarded} location / {{ return 200 ok; }} }}");
    let process = start_nginx(lab, &lab.world, "origin", &nginx_http(&server));
    eventually("the server listens", || lab.world.connect("127.0.0.1:443").is_ok());
    process
}

fn nginx(lab: &Lab, work: Work, connections: Connections) -> Process {
    let (kept, connection) = match connections {
        Connections::KeptAlive => ("keepalive 64; keepalive_requests 10000000;", "''"),
        Connections::OnePerRequest => ("", "close"),
    };
    let http = |port: u16, listen: &str, pass: &str| {
        nginx_http(&format!(
            "upstream origin {{ server {DIRECT_ADDRESS}:{port}; {kept} }}
             server {{ listen {PORT} {listen} if ($host != other.test) {{ return 403; }}
               location / {{ {pass} proxy_http_version 1.1; proxy_set_header Host $host; proxy_set_header Connection {connection}; }} }}"
        ))
    };
    let servers = match work {
        Work::Plain => http(80, ";", "proxy_pass http://origin;"),
        Work::Sni => format!(
            "stream {{ map $ssl_preread_server_name $origin {{ other.test {DIRECT_ADDRESS}:443; }}
               server {{ listen {PORT}; ssl_preread on; proxy_pass $origin; }} }}"
        ),
        Work::Decrypt => {
            let pass = format!(
                "proxy_pass https://origin; proxy_ssl_protocols TLSv1.3; proxy_ssl_verify on; proxy_ssl_name other.test;
                 proxy_ssl_trusted_certificate root.pem; proxy_set_header Authorization 'Bearer {TOKEN}';"
            );
            http(443, &format!("ssl http2; {NGINX_TLS}"), &pass)
        }
    };
    start_nginx(lab, &lab.pod, "other_proxy", &servers)
}

fn haproxy(lab: &Lab, work: Work, connections: Connections) -> Process {
    let reuse = if connections == Connections::OnePerRequest { "never" } else { "always" };
    let http = format!("mode http\n http-reuse {reuse}\n http-request deny unless {{ hdr(host) other.test }}");
    let own = match work {
        Work::Plain => format!("{http}\n bind :{PORT}\n server origin {DIRECT_ADDRESS}:80"),
        Work::Sni => format!(
            "mode tcp\n bind :{PORT}\n tcp-request inspect-delay 10s
             tcp-request content reject unless {{ req.ssl_sni other.test }}\n server origin {DIRECT_ADDRESS}:443"
        ),
        Work::Decrypt => format!(
            "{http}\n bind :{PORT} ssl crt both.pem alpn h2,http/1.1
             http-request set-header Authorization 'Bearer {TOKEN}'
             server origin {DIRECT_ADDRESS}:443 ssl verify required ca-file root.pem sni str(other.test)"
        ),
    };
    let settings = format!(
        "global\n nbthread 1\n maxconn 4096
         listen other_proxy\n timeout connect 10s\n timeout client 60s\n timeout server 60s\n {own}\n"
    );
    let keys = ["cert.pem", "key.pem"].map(|name| std::fs::read_to_string(lab.path(name)).unwrap());
    lab.write("both.pem", &keys.concat());
    let file = lab.write("haproxy.cfg", &settings);
    Process::spawn(with_plain_openssl(&lab.pod, "haproxy").args(["-db", "-f", &file]).current_dir(lab.path("")))
}

fn envoy(lab: &Lab) -> Process {
    let typed = |kind: &str, mut settings: serde_json::Value| {
        settings["@type"] = format!("type.googleapis.com/envoy.extensions.{kind}").into();
        json!({"name": kind, "typed_config": settings})
    };
    let address = |address: &str, port: u16| json!({"socket_address": {"address": address, "port_value": port}});
    let header = json!({"header": {"key": "authorization", "value": format!("Bearer {TOKEN}")}});
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": "origin"}, "request_headers_to_add": [header]});
    let http = json!({
        "stat_prefix": "other_proxy",
        "generate_request_id": false,
        "route_config": {"virtual_hosts": [{"name": "site", "domains": ["other.test"], "routes": [route]}]},
        "http_filters": [typed("filters.http.router.v3.Router", json!({}))],
    });
    let keys = json!({"certificate_chain": {"filename": "cert.pem"}, "private_key": {"filename": "key.pem"}});
    let to_clients = json!({"common_tls_context": {"alpn_protocols": ["h2", "http/1.1"], "tls_certificates": [keys]}});
    let to_server = json!({"sni": "other.test", "common_tls_context": {
        "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"}, "validation_context": {"trusted_ca": {"filename": "root.pem"}},
    }});
    let settings = json!({"static_resources": {
        "listeners": [{"address": address("0.0.0.0", PORT), "filter_chains": [{
            "filters": [typed("filters.network.http_connection_manager.v3.HttpConnectionManager", http)],
            "transport_socket": typed("transport_sockets.tls.v3.DownstreamTlsContext", to_clients),
        }]}],
        "clusters": [{
            "name": "origin",
            "load_assignment": {"cluster_name": "origin", "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address(DIRECT_ADDRESS, 443)}}]}]},
            "transport_socket": typed("transport_sockets.tls.v3.UpstreamTlsContext", to_server),
        }],
    }});
    let (mut command, file) =
        (lab.pod.command(cache().join("other-proxies/bin/envoy")), lab.write("envoy.json", &settings.to_string()));
    Process::spawn(
        command
            .args(["--concurrency", "1", "--disable-hot-restart", "-l", "error", "-c", &file])
            .current_dir(lab.path("")),
    )
}

fn mitmproxy(lab: &Lab) -> Process {
    let mut command = lab.pod.command(cache().join("other-proxies/bin/mitmdump"));
    command.args(["-q", "--mode", &format!("reverse:https://{DIRECT_ADDRESS}@{PORT}"), "--ssl-insecure"]);
    Process::spawn(command.args(["--modify-headers", &format!("/~q/Authorization/Bearer {TOKEN}")]))
}

impl OtherProxy {
    pub fn start(self, lab: &Lab, work: Work, connections: Connections) -> Process {
        let process = match self {
            Self::Nginx => nginx(lab, work, connections),
            Self::Haproxy => haproxy(lab, work, connections),
            Self::Envoy => envoy(lab),
            Self::Mitmproxy => mitmproxy(lab),
        };
        let redirect = format!("ip daddr {REDIRECTED_ADDRESS} tcp dport {{ 80, 443 }} redirect to :{PORT}");
        let rules =
            format!("table ip other_proxy {{ chain out {{ type nat hook output priority -100; {redirect}; }}; }}");
        Run::of(lab.pod.command(tool("nft")).args(["-f", "-"]), rules).success();
        eventually("the proxy listens", || lab.connect(&format!("127.0.0.1:{PORT}")).is_ok());
        process
    }
}
