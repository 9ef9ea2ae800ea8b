//! Checks the comparison of requests against the naive model, both for `diff` and for a ceiling.

use egress_policy::{Diagnostics, Evaluator, Source, compare, read};
use egress_tests::model::generate::Generator;
use egress_tests::model::requests::{HOSTS, METHODS, PATHS, PORTS, RequestPolicy};
use egress_tiers::Profile;

fn evaluator(policy: &RequestPolicy) -> Evaluator {
    let mut diagnostics = Diagnostics::default();
    let profile = Profile::preset("generic", &mut diagnostics).unwrap();
    let policy = read::policies(&Source::new("policy.json", &policy.json().to_string()), &mut diagnostics).remove(0);
    Evaluator::new(profile.compile(policy).unwrap()).unwrap()
}

fn pairs(seed: u64) -> impl Iterator<Item = (RequestPolicy, RequestPolicy)> {
    let mut generator = Generator::new(seed);
    (0..300).map(move |_| {
        let old = RequestPolicy::random(&mut generator);
        let new = old.edited(&mut generator);
        (old, new)
    })
}

#[test]
fn each_request_row_is_a_request_that_the_model_treats_as_the_row_says() {
    let mut checked = 0;
    for (old, new) in pairs(41) {
        for row in
            compare::request_changes(&evaluator(&old), &evaluator(&new)).iter().filter(|row| row.key == "request")
        {
            let [method, target, before] = row.old.splitn(3, ' ').collect::<Vec<_>>()[..] else {
                panic!("{}", row.old)
            };
            // The model knows only methods in upper case.
            if method != method.to_uppercase() {
                continue;
            }
            let target = target.replace('*', "other");
            let (authority, path) = target.split_at(target.find('/').unwrap());
            let (host, port) = authority.split_once(':').unwrap();
            // Under default allow, a denied domain that an earlier rule lets resolve is reachable on every port. The
            // model of requests leaves that to the model of connections.
            let is_left_out = |policy: &RequestPolicy| {
                policy.json()["defaultAction"] == "allow" && !policy.connects(host, port.parse().unwrap())
            };
            if is_left_out(&old) || is_left_out(&new) {
                continue;
            }
            let text = |policy: &RequestPolicy| match policy.outcome(host, port.parse().unwrap(), method, path) {
                None => "blocked".to_owned(),
                Some(None) => "allowed".to_owned(),
                Some(Some(index)) => format!("allowed with c{index} from c{index}"),
            };
            assert_eq!([text(&old), text(&new)], [before, &row.new], "{}\n{}\n{}", row.old, old.json(), new.json());
            checked += 1;
        }
    }
    assert!(checked > 300, "{checked}");
}

#[test]
fn no_request_and_no_undecrypted_connection_gets_past_a_ceiling() {
    let (mut beyond, mut within) = (0, 0);
    for (ceiling, policy) in pairs(42) {
        let exceeds_at = |host, port| {
            let is_new = |method, path| {
                policy.outcome(host, port, method, path).is_some()
                    && ceiling.outcome(host, port, method, path).is_none()
            };
            (policy.connects(host, port) && ceiling.decrypts(host, port) && !policy.decrypts(host, port))
                || METHODS.iter().any(|method| PATHS.iter().any(|path| is_new(method, path)))
        };
        let rows = compare::excess(&evaluator(&policy), &evaluator(&ceiling)).unwrap();
        if HOSTS.iter().any(|host| PORTS.iter().any(|port| exceeds_at(host, *port))) {
            assert!(!rows.is_empty(), "{}\n{}", policy.json(), ceiling.json());
            beyond += 1;
        }
        within += usize::from(rows.is_empty());
        assert_eq!(compare::excess(&evaluator(&policy), &evaluator(&policy)).unwrap(), [""; 0], "{}", policy.json());
    }
    assert!(beyond > 60 && within > 60, "{beyond} {within}");
}
