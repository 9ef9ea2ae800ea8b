//! Tests OpenSandbox's credential vault and sandbox0's routes and files, through their published clients.

use egress_tests::lab::{Lab, POD, Sidecar};
use egress_tests::programs::{Run, root};
use serde_json::{Value, json};

use super::{BEARER, MASKED, OriginLab, SECRET, sh, sidecar_command, start, status};

const OLDER_SANDBOX0: &str = r#"
mode: block-all
credentials:
  bindings:
    - ref: shop
      sourceRef: shop
      projection: {type: http_headers, httpHeaders: {headers: [{name: Authorization, valueTemplate: "Bearer {{.token}}"}]}}
      cachePolicy: {ttl: 5m}
egress:
  allowedDomains: [api.shop.test]
  rules:
    - {name: shop, credentialRef: shop, protocol: https, tlsMode: terminate-reoriginate, failurePolicy: fail-closed,
       domains: [api.shop.test], ports: [{port: 443, protocol: tcp}]}
"#;

/// Makes API calls with a client from `tests/clients/`, and returns each call's result or the status that it failed
/// with.
fn call(lab: &Lab, client: &str, calls: Value) -> Vec<Value> {
    let output = Run::of(lab.in_world("python").arg(root().join("tests/clients").join(client)), calls.to_string());
    assert!(!output.stdout.contains(SECRET), "{output}");
    output.success().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Starts the sidecar with OpenSandbox's variables. The lab's folder `opt` is mounted as `/opt` in its mount namespace.
fn start_as_opensandbox<'a>(lab: &'a Lab, token: &str) -> Sidecar<'a> {
    let wrapper = ["sh", "-ec", r#"mkdir -p opt; mount --bind opt /opt; exec "$@""#, "sh"];
    let mut command = sidecar_command(lab, "[allowed.test, other.test, '*.shop.test']", &wrapper, "");
    lab.start(command.env("OPENSANDBOX_EGRESS_MITMPROXY_TRANSPARENT", "true").env("OPENSANDBOX_EGRESS_TOKEN", token))
}

fn inline(name: &str, value: &str) -> Value {
    json!({"name": name, "source": {"type": "inline", "value": value}})
}

fn bearer(name: &str, host: &str) -> Value {
    json!({"name": name, "match": {"hosts": [host]}, "auth": {"type": "bearer", "credential": "key"}})
}

#[test]
fn opensandbox_client_creates_changes_and_deletes_the_vault() {
    let lab = OriginLab::new();
    let _sidecar = start_as_opensandbox(&lab, "sesame");
    let vault = |calls| call(&lab, "opensandbox_vault.py", calls);
    let creation = json!({"credentials": [inline("key", SECRET)], "bindings": [bearer("api", "allowed.test")]});
    let results = vault(json!([
        ["get", {}], ["create", creation], ["create", creation], ["list_credentials", {}], ["get_credential", {"name": "key"}],
        ["list_bindings", {}], ["get_binding", {"name": "api"}], ["get_binding", {"name": "none"}],
    ]));
    assert_eq!([&results[0], &results[1]["revision"], &results[2], &results[7]], [404, 1, 409, 404]);
    assert_eq!([&results[3][0], &results[5][0]], [&results[4], &results[6]]);
    assert_eq!([&results[4]["sourceType"], &results[6]["auth"]["type"]], ["inline", "bearer"]);
    let curl = "curl -sS --cacert opt/opensandbox/mitmproxy-ca-cert.pem https://allowed.test/echo";
    assert_eq!(sh(&lab, curl).success(), MASKED);
    assert_eq!(lab.authorizations(), [format!("allowed.test {BEARER}")]);

    let rotation = json!({"expected_revision": 1, "credentials": {"replace": [inline("key", "rotated")]}});
    let results = vault(json!([
        ["patch", rotation], ["patch", rotation],
        ["patch", {"bindings": {"add": [bearer("twin", "allowed.test")]}}],
        ["patch", {"bindings": {"add": [bearer("blocked", "blocked.test")]}}],
        ["patch", {"credentials": {"delete": ["key"]}}],
        ["patch", {"credentials": {"replace": [inline("key", "a\r\nX-Second: 1")]}}],
    ]));
    assert_eq!(results[0]["revision"], 2);
    assert_eq!(results[1..], [409, 400, 400, 400, 400]);
    status(&lab, "https://allowed.test/");
    assert_eq!(vault(json!([["delete", {}], ["get", {}]])), [Value::Null, json!(404)]);
    status(&lab, "https://allowed.test/");
    assert_eq!(lab.authorizations(), ["allowed.test Bearer rotated", "allowed.test none"]);
}

#[test]
fn opensandbox_bindings_match_and_substitute_as_in_opensandbox() {
    let lab = OriginLab::new();
    let _sidecar = start_as_opensandbox(&lab, "sesame");
    let substitution =
        json!({"credential": "key", "placeholder": "__KEY__", "in": ["path", "query", "header", "body"]});
    let bindings = json!([
        bearer("all", "*.shop.test"),
        {"name": "one", "match": {"hosts": ["a.shop.test"]}, "auth": {"type": "apiKey", "name": "X-Key", "credential": "key"}},
        {"name": "in-place", "match": {"hosts": ["other.test"]}, "auth": {"type": "passthrough", "substitutions": [substitution]}},
    ]);
    call(
        &lab,
        "opensandbox_vault.py",
        json!([["create", {"credentials": [inline("key", SECRET)], "bindings": bindings}]]),
    );
    let requests = "curl -sS https://{a,b}.shop.test/; curl -sS -X OPTIONS https://b.shop.test/
        curl -sS -H 'X-Own: __KEY__' --json '{\"key\":\"__KEY__\"}' 'https://other.test/__KEY__?key=__KEY__'";
    sh(&lab, requests).success();
    let [exact, wildcard, unlisted, in_place] = lab.received().try_into().unwrap();
    assert_eq!([&exact["headers"]["x-key"], &wildcard["headers"]["authorization"]], [SECRET, BEARER]);
    assert!(exact["headers"]["authorization"].is_null() && unlisted["headers"]["authorization"].is_null());
    assert_eq!(
        [&in_place["url"], &in_place["headers"]["x-own"], &in_place["text"]],
        [&format!("/{SECRET}?key={SECRET}"), SECRET, &format!(r#"{{"key":"{SECRET}"}}"#)]
    );
}

/// Gives the vault one binding for `other.test`. It replaces `<KEY>` with `value`, and in the path it replaces
/// `__KEY__`.
fn add_substitution(lab: &OriginLab, value: &str) {
    let substitution = json!({"credential": "key", "placeholder": "<KEY>", "in": ["query", "header", "body"]});
    let in_path = json!({"credential": "key", "placeholder": "__KEY__", "in": ["path"]});
    let auth = json!({"type": "passthrough", "substitutions": [substitution, in_path]});
    let bindings = json!([{"name": "in-place", "match": {"hosts": ["other.test"]}, "auth": auth}]);
    let creation = json!({"credentials": [inline("key", value)], "bindings": bindings});
    assert_eq!(call(lab, "opensandbox_vault.py", json!([["create", creation]]))[0]["revision"], 1);
}

#[test]
fn opensandbox_vault_writes_a_secret_only_into_a_short_body_of_plain_utf8() {
    let lab = OriginLab::new();
    let _sidecar = start_as_opensandbox(&lab, "sesame");
    add_substitution(&lab, SECRET);
    let body = |length: usize, end: &[u8]| [b"<KEY>", vec![b' '; length].as_slice(), end].concat();
    for (body, header, is_replaced) in [
        (body(0, "é".as_bytes()), "Content-Encoding: Identity", true),
        (body(0, b"\xff"), "Accept: */*", false),
        (body(500_000, "é".as_bytes()), "Accept: */*", true),
        (body(500_000, b"\xff"), "Accept: */*", false),
        (body(500_000, b"\xff"), "Transfer-Encoding: chunked", false),
        (body(2_000_000, b""), "Accept: */*", false),
        (body(2_000_000, b""), "Transfer-Encoding: chunked", false),
        (body(0, b""), "Content-Encoding: identity' -H 'Content-Encoding: gzip", false),
        (body(0, b""), "Content-Type: multipart/mixed; boundary=é", false),
    ] {
        let expected = if is_replaced { [SECRET.as_bytes(), &body["<KEY>".len()..]].concat() } else { body.clone() };
        std::fs::write(lab.path("body"), &body).unwrap();
        std::fs::write(lab.path("expected"), expected).unwrap();
        let hash = sh(&lab, "sha256sum < expected | cut -d ' ' -f 1").success();
        for version in ["--http1.1", "--http2"] {
            assert_eq!(status(&lab, &format!("{version} -H '{header}' --data-binary @body https://other.test/")), 200);
            assert_eq!(lab.received()[0]["sha256"], hash.trim(), "{version} {header}, {} bytes", body.len());
        }
    }
}

#[test]
fn short_bodies_that_share_a_connection_each_keep_their_content_length() {
    let lab = OriginLab::new();
    let _sidecar = start_as_opensandbox(&lab, "sesame");
    add_substitution(&lab, SECRET);
    assert_eq!(sh(&lab, "timeout 60 node $CLIENTS/flood.mjs placeholders").json(), json!({"200": 20}));
    let lengths: Vec<_> = lab.received()[1..].iter().map(|seen| seen["headers"]["content-length"].clone()).collect();
    assert_eq!(lengths, vec![json!((20_000 - "<KEY>".len() + SECRET.len()).to_string()); 20]);
}

#[test]
fn short_body_that_follows_the_clients_goaway_is_served() {
    let lab = OriginLab::new();
    let _sidecar = start_as_opensandbox(&lab, "sesame");
    add_substitution(&lab, SECRET);
    assert_eq!(sh(&lab, "timeout 60 node $CLIENTS/flood.mjs goaway-before-body").json(), json!({"200": 1}));
    assert_eq!(lab.received()[1]["text"], SECRET);
}

#[test]
fn opensandbox_placeholder_is_literal_and_its_value_adds_no_segment_to_a_path() {
    for (value, statuses) in [(SECRET, [200, 400]), ("a/b-0123", [400, 400])] {
        let lab = OriginLab::new();
        let _sidecar = start_as_opensandbox(&lab, "sesame");
        add_substitution(&lab, value);
        assert_eq!(status(&lab, "-d 'a=%3CKEY%3E' 'https://other.test/?a=%3CKEY%3E'"), 200);
        let [encoded] = lab.received().try_into().unwrap();
        assert_eq!([&encoded["url"], &encoded["text"]], ["/?a=%3CKEY%3E", "a=%3CKEY%3E"]);
        let paths = ["/a/__KEY__", "/a/%2e%2e/__KEY__"];
        assert_eq!(paths.map(|path| status(&lab, &format!("https://other.test{path}"))), statuses, "{value}");
    }
}

#[test]
fn neither_api_accepts_a_secret_without_the_token_or_repeats_one_in_an_error() {
    let lab = OriginLab::new();
    let creation = json!({"credentials": [inline("key", SECRET)], "bindings": []}).to_string();
    let tokenless = start_as_opensandbox(&lab, "");
    assert_eq!(
        ["/credential-vault", "/api/v1/credential-sources"]
            .map(|path| tokenless.api(&format!("POST {path}"), &creation).status),
        [412, 401]
    );
    drop(tokenless);

    let sidecar = start_as_opensandbox(&lab, "sesame");
    assert_eq!(
        ["/credential-vault", "/api/v1/credential-sources"].map(|path| sidecar.api(&format!("GET {path}"), "").status),
        [401; 2]
    );
    for (path, body, words) in [
        ("/credential-vault", json!({"credentials": [{"name": "key", "source": {"type": "exchange"}}]}), "`exchange`"),
        ("/credential-vault", json!({"credentials": [{"name": "key", "source": SECRET}]}), "column"),
        (
            "/api/v1/credential-sources",
            json!({"name": "a", "resolverKind": "static_ssh_private_key", "spec": {}}),
            "static_ssh_private_key",
        ),
        (
            "/api/v1/credential-sources",
            json!({"name": "a", "resolverKind": "static_headers", "spec": SECRET}),
            "column",
        ),
    ] {
        let token = "OPENSANDBOX-EGRESS-AUTH: sesame\r\n";
        let response = sidecar.api_from(&lab.world, POD, &format!("POST {path}"), token, &body.to_string()).unwrap();
        assert!(
            response.status == 400 && response.body.contains(words) && !response.body.contains(SECRET),
            "{response:?}"
        );
    }
}

#[test]
fn older_sandbox0_file_works_unchanged() {
    for (from, to, authorization) in [
        ("", "", BEARER),
        ("terminate-reoriginate", "passthrough", "none"),
        ("protocol: https", "rollout: disabled", "none"),
    ] {
        let lab = OriginLab::new();
        lab.write("credentials/shop/token", SECRET);
        let _sidecar = start(&lab, &OLDER_SANDBOX0.replace(from, to), "");
        let roots = if authorization == BEARER { "trust/ca.crt" } else { "root.pem" };
        assert_eq!(
            ["api.shop.test", "other.test"].map(|host| status(&lab, &format!("--cacert {roots} https://{host}/"))),
            [200, 0]
        );
        assert_eq!(lab.authorizations(), [format!("api.shop.test {authorization}")]);
    }
}

#[test]
fn sandbox0_client_sets_sources_and_the_network_policy() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, "[other.test]", &format!("--token-file {}", lab.write("token", "sesame")));
    let api = |calls| call(&lab, "sandbox0_network.py", calls);
    let source = |value| json!({"name": "shop", "resolverKind": "static_headers", "spec": {"staticHeaders": {"values": {"token": value}}}});
    let header = json!({"name": "Authorization", "valueTemplate": "Bearer {{ .token }}"});
    let policy = json!({
        "mode": "block-all",
        "credentialBindings": [{"ref": "shop", "sourceRef": "shop", "projection": {"type": "http_headers", "httpHeaders": {"headers": [header]}}}],
        "egress": {
            "trafficRules": [{"action": "allow", "domains": ["api.shop.test"]}],
            "credentialRules": [{"credentialRef": "shop", "protocol": "https", "domains": ["api.shop.test"]}],
            "protocolRules": [{"protocol": "http", "domains": ["api.shop.test"], "http": {"methods": {"allowed": ["GET"]}, "paths": {"deniedPrefixes": ["/admin"]}}}],
        },
    });
    let results = api(json!([
        ["get_network_policy"],
        ["create_credential_source", source(SECRET)],
        ["create_credential_source", source(SECRET)],
        ["update_network_policy", policy],
        ["get_network_policy"],
        ["list_credential_sources"],
        ["get_credential_source", "shop"],
    ]));
    assert_eq!(results[0]["egress"]["trafficRules"][0]["domains"], json!(["other.test"]));
    assert_eq!([&results[1]["currentVersion"], &results[2]], [1, 409]);
    assert_eq!([&results[3], &results[5][0]], [&results[4], &results[6]]);
    assert_eq!(results[4]["credentialBindings"], policy["credentialBindings"]);
    let statuses = [
        "https://api.shop.test/",
        "-d x https://api.shop.test/",
        "https://api.shop.test/admin/a",
        "https://api.shop.test:8443/admin/a",
        "https://other.test/",
    ];
    assert_eq!(statuses.map(|request| status(&lab, request)), [200, 403, 403, 403, 0]);

    assert_eq!(api(json!([["update_credential_source", "shop", source("rotated")]]))[0]["currentVersion"], 2);
    assert_eq!(status(&lab, "https://api.shop.test/"), 200);
    assert_eq!(api(json!([["delete_credential_source", "shop"], ["get_credential_source", "shop"]]))[1], 404);
    assert_eq!(status(&lab, "https://api.shop.test/"), 503);
    assert_eq!(lab.authorizations(), [format!("api.shop.test {BEARER}"), "api.shop.test Bearer rotated".to_owned()]);
    assert!(!std::fs::read_to_string(lab.path("policy.json")).unwrap().contains("rotated"));
}

/// Returns a policy for `*.shop.test` with these credential rules, and no list of bindings.
fn without_bindings(rules: Value) -> Value {
    let traffic = json!([{"action": "allow", "domains": ["*.shop.test"]}]);
    json!({"mode": "block-all", "egress": {"trafficRules": traffic, "credentialRules": rules}})
}

#[test]
fn sandbox0_put_without_bindings_keeps_them_and_an_empty_list_removes_them() {
    let lab = OriginLab::new();
    lab.write("credentials/shop/token", SECRET);
    let _sidecar = start(&lab, OLDER_SANDBOX0, &format!("--token-file {}", lab.write("token", "sesame")));
    let put = |policy: &Value| call(&lab, "sandbox0_network.py", json!([["update_network_policy", policy]])).remove(0);
    let to = |host: &str| without_bindings(json!([{"credentialRef": "shop", "domains": [host]}]));

    // The first write keeps the binding from the file. The second has no rule that uses the binding, and still keeps
    // it.
    for policy in [to("a.shop.test"), without_bindings(json!([])), to("b.shop.test")] {
        assert_eq!(put(&policy)["credentialBindings"][0]["ref"], "shop", "{policy}");
    }
    assert_eq!(["a", "b"].map(|host| status(&lab, &format!("https://{host}.shop.test/"))), [200; 2]);
    assert_eq!(lab.authorizations(), ["a.shop.test none".to_owned(), format!("b.shop.test {BEARER}")]);

    let mut emptied = without_bindings(json!([]));
    emptied["credentialBindings"] = json!([]);
    assert_eq!(put(&emptied)["mode"], "block-all");
    assert_eq!(put(&to("b.shop.test")), 400);
}

#[test]
fn sandbox0_secret_goes_only_where_the_first_matching_rule_sends_it() {
    let lab = OriginLab::new();
    lab.write("credentials/shop/token", SECRET);
    let _sidecar = start(&lab, OLDER_SANDBOX0, &format!("--token-file {}", lab.write("token", "sesame")));
    let policy = without_bindings(json!([
        {"credentialRef": "shop", "protocol": "https", "tlsMode": "passthrough", "domains": ["a.shop.test"]},
        {"credentialRef": "shop", "protocol": "https", "tlsMode": "terminate-reoriginate", "domains": ["*.shop.test"],
         "httpMatch": {"paths": ["/v1/pay", "/v2/pay"], "pathPrefixes": ["/v1/"]}},
    ]));
    assert_eq!(call(&lab, "sandbox0_network.py", json!([["update_network_policy", policy]]))[0]["mode"], "block-all");
    assert_eq!(status(&lab, "--cacert root.pem https://a.shop.test/v1/pay"), 200);
    sh(&lab, "curl -sS https://b.shop.test/{v1/pay,v1/other,v2/pay}").success();
    let authorizations = ["a.shop.test none", &format!("b.shop.test {BEARER}"), "b.shop.test none", "b.shop.test none"];
    assert_eq!(lab.authorizations(), authorizations);
}

#[test]
fn policy_that_is_read_in_sandbox0s_format_and_sent_back_means_the_same() {
    let lab = OriginLab::new();
    let native = |keys: &str| {
        let credential = "name: api, hosts: ['*.shop.test'], headers: {Authorization: 'Bearer {{.token}}'}";
        format!("{{decrypt: all, allowList: ['*.shop.test'], credentials: [{{{credential}, {keys}}}]}}")
    };
    let flags = format!("--token-file {}", lab.write("token", "sesame"));
    let api = |calls| call(&lab, "sandbox0_network.py", calls).remove(0);
    for inexpressible in ["paths: ['/a%2Fb']", "notHosts: [a.shop.test]"] {
        let _sidecar = start(&lab, &native(inexpressible), &flags);
        assert_eq!(api(json!([["get_network_policy"]])), 409, "{inexpressible}");
    }
    let _sidecar = start(&lab, &native("paths: [/whole, '/start/*']"), &flags);
    let shown = api(json!([["get_network_policy"]]));
    assert_eq!(api(json!([["update_network_policy", shown]]))["decrypt"], "all");
    sh(&lab, "curl -sS https://a.shop.test/{whole,start/x,other}").success();
    assert_eq!(
        lab.authorizations(),
        [BEARER, BEARER, "none"].map(|authorization| format!("a.shop.test {authorization}"))
    );
}
