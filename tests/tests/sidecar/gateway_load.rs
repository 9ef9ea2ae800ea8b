//! One client of a shared gateway cannot crowd out another.

use egress_tests::lab::{Lab, POD, echoes};

use crate::gateway::{NEIGHBOUR, OF_GATEWAY, OF_WORKLOAD, RESOLV_CONF, SERVICE, WORKLOAD, layout, mount, tls};

#[test]
fn flood_of_connections_from_one_pod_leaves_room_for_another() {
    let (lab, objects) = (Lab::default(), layout("[{action: allow, target: allowed.test}]", 2));
    let [greedy, modest] = [WORKLOAD, NEIGHBOUR].map(|address| lab.add_pod(address, RESOLV_CONF));
    lab.apply(&objects, &[(POD, OF_GATEWAY), (WORKLOAD, OF_WORKLOAD), (NEIGHBOUR, OF_WORKLOAD)]);
    // Few descriptors make for a low bound.
    let gateway = lab.start(lab.wrapped_sidecar_command(&["prlimit", "--nofile=900"], &[]).args(mount(&lab, &objects)));
    let mut earlier = tls(&modest, "allowed.test", 443).unwrap();

    let carried: Vec<_> = (0..200).filter_map(|_| tls(&greedy, "allowed.test", 443)).collect();
    assert!((100..200).contains(&carried.len()), "{}", carried.len());
    let _silent: Vec<_> =
        [443, 53].repeat(300).iter().map(|port| greedy.connect(&format!("{SERVICE}:{port}"))).collect();
    let later: Vec<_> = (0..20).map(|_| tls(&modest, "allowed.test", 443)).collect();
    assert!(later.iter().all(Option::is_some) && echoes(&mut earlier));
    let mut dig = modest.command(egress_tests::programs::tool("dig"));
    assert_eq!(
        egress_tests::programs::Run::of(dig.args(["+short", "+tcp", "allowed.test"]), "").success().trim(),
        SERVICE
    );
    assert!(gateway.log().contains("rather than 12288"));
}
