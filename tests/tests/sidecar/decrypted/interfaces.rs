//! OpenSandbox's credential vault and sandbox0's routes and files, driven by their published clients.

use egress_tests::lab::{Lab, POD, Sidecar};
use egress_tests::programs::{Run, root};
use serde_json::{Value, json};

use super::{BEARER, MASKED, SECRET, World, sh, sidecar_command, start, status};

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

/// What each call gave, or the status that it failed with.
fn call(lab: &Lab, client: &str, calls: Value) -> Vec<Value> {
    let output = Run::of(lab.in_world("python").arg(root().join("tests/clients").join(client)), calls.to_string());
    assert!(!output.stdout.contains(SECRET), "{output}");
    output.success().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// With the lab's `opt` as `/opt`, in the sidecar's own mount namespace.
fn as_opensandbox_starts_it<'a>(lab: &'a Lab, token: &str) -> Sidecar<'a> {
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
    let world = World::new();
    let _sidecar = as_opensandbox_starts_it(&world, "sesame");
    let vault = |calls| call(&world, "opensandbox_vault.py", calls);
    let creation = json!({"credentials": [inline("key", SECRET)], "bindings": [bearer("api", "allowed.test")]});
    let results = vault(json!([
        ["get", {}], ["create", creation], ["create", creation], ["list_credentials", {}], ["get_credential", {"name": "key"}],
        ["list_bindings", {}], ["get_binding", {"name": "api"}], ["get_binding", {"name": "none"}],
    ]));
    assert_eq!([&results[0], &results[1]["revision"], &results[2], &results[7]], [404, 1, 409, 404]);
    assert_eq!([&results[3][0], &results[5][0]], [&results[4], &results[6]]);
    assert_eq!([&results[4]["sourceType"], &results[6]["auth"]["type"]], ["inline", "bearer"]);
    let curl = "curl -sS --cacert opt/opensandbox/mitmproxy-ca-cert.pem https://allowed.test/echo";
    assert_eq!(sh(&world, curl).success(), MASKED);
    assert_eq!(world.logins(), [format!("allowed.test {BEARER}")]);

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
    status(&world, "https://allowed.test/");
    assert_eq!(vault(json!([["delete", {}], ["get", {}]])), [Value::Null, json!(404)]);
    status(&world, "https://allowed.test/");
    assert_eq!(world.logins(), ["allowed.test Bearer rotated", "allowed.test none"]);
}

#[test]
fn opensandbox_bindings_match_and_substitute_by_its_rules() {
    let world = World::new();
    let _sidecar = as_opensandbox_starts_it(&world, "sesame");
    let substitution =
        json!({"credential": "key", "placeholder": "__KEY__", "in": ["path", "query", "header", "body"]});
    let bindings = json!([
        bearer("all", "*.shop.test"),
        {"name": "one", "match": {"hosts": ["a.shop.test"]}, "auth": {"type": "apiKey", "name": "X-Key", "credential": "key"}},
        {"name": "in-place", "match": {"hosts": ["other.test"]}, "auth": {"type": "passthrough", "substitutions": [substitution]}},
    ]);
    call(
        &world,
        "opensandbox_vault.py",
        json!([["create", {"credentials": [inline("key", SECRET)], "bindings": bindings}]]),
    );
    let requests = "curl -sS https://{a,b}.shop.test/; curl -sS -X OPTIONS https://b.shop.test/
        curl -sS -H 'X-Own: __KEY__' --json '{\"key\":\"__KEY__\"}' 'https://other.test/__KEY__?key=__KEY__'";
    sh(&world, requests).success();
    let [exact, wildcard, unlisted, in_place] = world.received().try_into().unwrap();
    assert_eq!([&exact["headers"]["x-key"], &wildcard["headers"]["authorization"]], [SECRET, BEARER]);
    assert!(exact["headers"]["authorization"].is_null() && unlisted["headers"]["authorization"].is_null());
    assert_eq!(
        [&in_place["url"], &in_place["headers"]["x-own"], &in_place["text"]],
        [&format!("/{SECRET}?key={SECRET}"), SECRET, &format!(r#"{{"key":"{SECRET}"}}"#)]
    );
}

#[test]
fn neither_interface_takes_a_secret_without_the_token_or_repeats_one_in_an_error() {
    let world = World::new();
    let creation = json!({"credentials": [inline("key", SECRET)], "bindings": []}).to_string();
    let tokenless = as_opensandbox_starts_it(&world, "");
    assert_eq!(
        ["/credential-vault", "/api/v1/credential-sources"]
            .map(|path| tokenless.api(&format!("POST {path}"), &creation).status),
        [412, 401]
    );
    drop(tokenless);

    let sidecar = as_opensandbox_starts_it(&world, "sesame");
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
        let response = sidecar.api_from(&world.world, POD, &format!("POST {path}"), token, &body.to_string()).unwrap();
        assert!(
            response.status == 400 && response.body.contains(words) && !response.body.contains(SECRET),
            "{response:?}"
        );
    }
}

#[test]
fn older_sandbox0_file_works_as_it_is() {
    for (from, to, login) in [
        ("", "", BEARER),
        ("terminate-reoriginate", "passthrough", "none"),
        ("protocol: https", "rollout: disabled", "none"),
    ] {
        let world = World::new();
        world.write("credentials/shop/token", SECRET);
        let _sidecar = start(&world, &OLDER_SANDBOX0.replace(from, to), "");
        let roots = if login == BEARER { "trust/ca.crt" } else { "root.pem" };
        assert_eq!(
            ["api.shop.test", "other.test"].map(|host| status(&world, &format!("--cacert {roots} https://{host}/"))),
            [200, 0]
        );
        assert_eq!(world.logins(), [format!("api.shop.test {login}")]);
    }
}

#[test]
fn sandbox0_client_sets_sources_and_the_network_policy() {
    let world = World::new();
    let _sidecar = start(&world, "[other.test]", &format!("--token-file {}", world.write("token", "sesame")));
    let api = |calls| call(&world, "sandbox0_network.py", calls);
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
    assert_eq!(statuses.map(|request| status(&world, request)), [200, 403, 403, 403, 0]);

    assert_eq!(api(json!([["update_credential_source", "shop", source("rotated")]]))[0]["currentVersion"], 2);
    assert_eq!(status(&world, "https://api.shop.test/"), 200);
    assert_eq!(api(json!([["delete_credential_source", "shop"], ["get_credential_source", "shop"]]))[1], 404);
    assert_eq!(status(&world, "https://api.shop.test/"), 503);
    assert_eq!(world.logins(), [format!("api.shop.test {BEARER}"), "api.shop.test Bearer rotated".to_owned()]);
    assert!(!std::fs::read_to_string(world.path("policy.json")).unwrap().contains("rotated"));
}
