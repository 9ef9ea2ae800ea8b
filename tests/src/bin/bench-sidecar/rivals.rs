//! nginx and HAProxy on one thread behind a redirect like the sidecar's, the server behind them, and h2load before them.

use std::process::Command;

use egress_tests::lab::{Lab, Namespace, Process, eventually};
use egress_tests::programs::{Run, tool};

pub const TOKEN: &str = "sk-0123456789abcdef0123456789abcdef";
/// `other.test`, and another address of the same server, which the redirect leaves alone.
const ASKED: &str = "198.51.100.20";
const BEHIND: &str = "198.51.100.21";
const NGINX_TLS: &str = "ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3;";

#[derive(Clone, Copy)]
pub enum Rival {
    Nginx,
    Haproxy,
}

fn nginx(lab: &Lab, namespace: &Namespace, name: &str, http: &str) -> Process {
    let folders =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;")).concat();
    let settings = format!(
        "daemon off; master_process off; user root; pid {name}.pid; events {{ worker_connections 4096; }}
         http {{ access_log off; keepalive_requests 1000000; {folders} {http} }}"
    );
    let file = lab.write(&format!("{name}.conf"), &settings);
    Process::spawn(namespace.command(tool("nginx")).args(["-e", "stderr", "-c", &file, "-p"]).arg(lab.path("")))
}

/// Over HTTP/1.1 alone, which is all that nginx speaks to a server. `/guarded` wants the token.
pub fn origin(lab: &Lab) -> Process {
    let guarded = format!(
        "location /guarded {{ if ($http_authorization != 'Bearer {TOKEN}') {{ return 401; }} return 200 ok; }}"
    );
    let server =
        format!("server {{ listen 80; listen 443 ssl; {NGINX_TLS} {guarded} location / {{ return 200 ok; }} }}");
    let process = nginx(lab, &lab.world, "origin", &server);
    eventually("the server listens", || lab.world.connect("127.0.0.1:443").is_ok());
    process
}

impl Rival {
    pub fn decrypting(self, lab: &Lab) -> Process {
        let http = format!(
            "upstream origin {{ server {BEHIND}:443; keepalive 64; keepalive_requests 1000000; }}
             server {{ listen 15380 ssl http2; {NGINX_TLS} location / {{
               proxy_pass https://origin; proxy_http_version 1.1; proxy_ssl_protocols TLSv1.3; proxy_set_header Connection '';
               proxy_ssl_verify on; proxy_ssl_name other.test; proxy_ssl_trusted_certificate root.pem;
               proxy_set_header Host $host; proxy_set_header Authorization 'Bearer {TOKEN}'; }} }}"
        );
        let pem = ["cert.pem", "key.pem"].map(|name| std::fs::read_to_string(lab.path(name)).unwrap());
        lab.write("both.pem", &pem.concat());
        let listen = format!(
            "mode http\n bind :15380 ssl crt both.pem alpn h2,http/1.1\n http-reuse always
             http-request set-header Authorization 'Bearer {TOKEN}'
             server origin {BEHIND}:443 ssl verify required ca-file root.pem sni str(other.test)"
        );
        self.start(lab, &http, &listen)
    }

    fn start(self, lab: &Lab, for_nginx: &str, for_haproxy: &str) -> Process {
        let process = match self {
            Self::Nginx => nginx(lab, &lab.pod, "rival", for_nginx),
            Self::Haproxy => {
                let timeouts = "timeout connect 10s\n timeout client 60s\n timeout server 60s";
                let settings =
                    format!("global\n nbthread 1\n maxconn 4096\nlisten rival\n {timeouts}\n {for_haproxy}\n");
                let file = lab.write("haproxy.cfg", &settings);
                Process::spawn(lab.pod.command(tool("haproxy")).args(["-db", "-f", &file]).current_dir(lab.path("")))
            }
        };
        let rules = format!(
            "table ip rival {{ chain out {{ type nat hook output priority -100; ip daddr {ASKED} tcp dport {{ 80, 443 }} redirect to :15380; }}; }}"
        );
        Run::of(lab.pod.command(tool("nft")).args(["-f", "-"]), rules).success();
        eventually("the rival listens", || lab.connect("127.0.0.1:15380").is_ok());
        process
    }
}

/// Requests a second. Each must get a 2xx.
pub fn h2load(mut command: Command, flags: &str, requests: u32, url: &str) -> f64 {
    let report =
        Run::of(command.args(flags.split(' ')).args(["-N", "20", "-n", &requests.to_string(), url]), "").success();
    assert!(report.contains(&format!("status codes: {requests} 2xx")), "{report}");
    report.split(" req/s").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}
