//! Tests that YAML which passes through `inject` keeps its meaning for the real kubectl.

use egress_tests::kubectl;
use egress_tests::programs::compile;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use crate::pods::{inject, workload};

/// Checks that the field `odd` of `pod`, which Kubernetes does not know, is unchanged after injection.
#[track_caller]
fn assert_odd_field_survives(pod: &str) {
    let before = kubectl::parse(pod).remove(0);
    for format in ["yaml", "json"] {
        let after = kubectl::parse(&inject(&["-o", format], pod).success()).remove(3);
        for (key, value) in before["odd"].as_object().unwrap() {
            assert_eq!(after["odd"][key], *value, "{key}, as {format}");
        }
        assert_eq!(after["odd"], before["odd"]);
    }
}

#[test]
fn yaml_1_1_keeps_its_meaning() {
    assert_odd_field_survives(&workload("odd-yaml.yaml"));
}

#[test]
fn loose_spellings_that_kubectl_reads_keep_their_meaning() {
    let spellings = [
        "[-f, -, x]",
        "{a: -, -: [-]}",
        "\"/x\"#c",
        "['é'#c\n  ,#c\n  b]#c",
        ">-#c\n    text",
        "\"it\\'s \\\\\"",
        "[\n\ta,\n\t\"b\"\n]",
        "[a:, b:]",
        "{a:, b: 1}",
        "\n    base: &a {x: 1}\n    more:\n      !!merge <<: *a",
        "\n    &k a: 1\n    b:\n      *k: 2",
        "[!!float 1, !!float '1.5', !!null '', !!timestamp 2001-01-01, !local 12, ! 12, !!set {a}, !!omap [a: 1]]",
    ];
    let pod = "apiVersion: v1\nkind: Pod\nmetadata: {name: a}\nspec: {containers: [{name: a}]}\nodd:\n";
    let entries = spellings.iter().enumerate().map(|(index, spelling)| format!("  k{index}: {spelling}\n"));
    assert_odd_field_survives(&format!("{pod}{}", entries.collect::<String>()));

    let service = "apiVersion: v1\nkind: Service\nx: [-, \"y\"]#c\n";
    let stream = format!("{service}---\n{service}---\n{}", workload("deployment.yaml"));
    assert!(inject(&[], &stream).success().contains(&format!("{service}---\n{service}")));
    let broken = inject(&[], &format!("{service}y: [\n"));
    assert!(broken.code == 2 && broken.stderr.contains("<stdin>:4:"), "{broken}");
}

#[test]
fn json_objects_may_follow_one_another() {
    let objects = kubectl::parse(&workload("every-kind.yaml"));
    let expected =
        inject(&["-o", "json"], &serde_json::json!({"apiVersion": "v1", "kind": "List", "items": objects}).to_string());
    let stream: String = objects.iter().map(|object| format!("{object:#}\n")).collect();
    assert_eq!(inject(&["-o", "json"], &stream).success(), expected.success());
}

#[test]
fn json_keeps_its_meaning() {
    let odd = r#"{"escapes": "\/ \ud83d\ude00 \u0000", "words": ["yes", "010", "<<"], "numbers": [1e3, 1.5, -0]}"#;
    let spec = r#"{"containers": [{"name": "a"}]}"#;
    assert_odd_field_survives(&format!(
        "{{\n\t\"apiVersion\":\"v1\",\n\t\"kind\":\"Pod\",\"metadata\":{{\"name\":\"a\"}},\"spec\":{spec},\"odd\":{odd}}}"
    ));
}

#[test]
fn random_number_like_words_and_random_strings_keep_their_meaning() {
    let mut runner = TestRunner::deterministic();
    let mut sample = |pattern: &'static str| pattern.new_tree(&mut runner).unwrap().current();
    let mut pod = "apiVersion: v1\nkind: Pod\nmetadata: {name: a}\nspec: {containers: [{name: a}]}\nodd:\n".to_owned();
    for index in 0..2000 {
        let word = sample("[-+]?[0.1_][0178_.eExXbBoO+-]{0,5}");
        let text = serde_json::Value::from(sample("[ \n\t\ra#:'\"|>&*!%{}é-]{0,8}"));
        pod += &format!("  \"{index} {word}\": {word}\n  text{index}: {text}\n");
    }
    assert_odd_field_survives(&pod);
}

#[test]
fn other_documents_keep_their_text() {
    let service =
        "# Source: chart/service.yaml\napiVersion: v1\nkind: Service\nmetadata: {name: 'agent'}  # why\nx: 0644\n";
    let stream = format!("{service}--- # next\n# Source: chart/deployment.yaml\n{}", workload("deployment.yaml"));
    let output = inject(&[], &stream).success();
    assert!(output.contains(&format!("---\n{service}---\n# Source: chart/deployment.yaml\napiVersion")), "{output}");
}

#[test]
fn windows_files_give_the_same_output() {
    let clean = workload("every-kind.yaml");
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [windows.clone().into_bytes(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        assert_eq!(compile(&["inject", "--policy", "examples/policy.json"], bytes), inject(&[], &clean));
    }
}
