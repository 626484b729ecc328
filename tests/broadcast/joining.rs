//! Receivers on hosts with many, late and forgetful links, and the way back for their reports.

use serde_json::json;

use crate::support::{Host, Scene, assert_mentions, skip};

/// Each kind of join: the group, and the receiver's further flags.
const JOINS: [(&str, &str); 4] = [
    ("239.1.2.3", ""),
    ("232.1.2.3", "--source 10.0.1.1"),
    ("ff15::77", ""),
    ("ff35::77", "--source fd01::1"),
];

#[test]
fn a_container_host_hears_a_late_interface_with_no_address() {
    let scene = Scene::new();
    let data = scene.file("image", 100_000);
    let Some(rx) = Host::new(&scene) else {
        return;
    };
    rx.sh("echo 0 | tee /proc/sys/net/ipv4/conf/all/rp_filter /proc/sys/net/ipv4/conf/default/rp_filter
           for n in $(seq 40); do
               echo link add a$n up type veth peer name b$n; echo link set b$n up
           done | ip -batch -");
    // Then IPv6 runs out of room too. Older kernels have one limit for all namespaces.
    rx.tries("echo 2048 > /proc/sys/net/core/optmem_max");
    let receivers =
        JOINS.map(|(group, more)| rx.recv(&format!("--group {group} {more} -o {group}")));
    let tx = rx.neighbour();
    tx.connect(&rx, 1);
    rx.sh("ip addr flush dev eth1");
    for ((group, _), mut receiver) in JOINS.into_iter().zip(receivers) {
        let _sender = tx.send(&format!("image --group {group} -i eth1 --rate 10M"));
        receiver.completes();
        scene.assert_holds(format!("{group}/image"), &data);
        let joined = &receiver.last("listening")["interfaces"];
        assert_eq!(joined.as_array().unwrap().len(), 81);
        let first = receiver.text.lines().next().unwrap();
        assert!(
            first.ends_with("and 77 more") && first.len() < 80,
            "{first}"
        );
        assert!(!receiver.text.contains("cannot join"), "{}", receiver.text);
    }
}

#[test]
#[cfg(all(target_os = "linux", not(feature = "portable")))]
fn interfaces_below_others_bring_no_packet_twice() {
    for above in [
        "ip link add lan0 up type bridge; ip link set eth1 master lan0",
        "ip link add lan0 up link eth1 type macvlan",
    ] {
        let scene = Scene::new();
        scene.file("image", 100_000);
        let Some((tx, rx)) = Host::pair(&scene) else {
            return;
        };
        if !rx.tries(above) {
            return skip("bridges and macvlans");
        }
        rx.sh("ip addr flush dev eth1; ip addr add 10.0.1.2/24 dev lan0");
        let mut receiver = rx.recv("--out out");
        let joined = &receiver.last("listening")["interfaces"];
        assert_eq!(*joined, json!(["lo", "lan0"]));
        let _sender = tx.send("image --interface eth1 --rate 10M");
        assert_eq!(receiver.completes().drops("duplicate"), 0);
    }
}

#[test]
fn a_join_that_fails_is_one_warning_and_is_tried_again() {
    let scene = Scene::new();
    scene.file("image", 1000);
    let Some((tx, rx)) = Host::pair(&scene) else {
        return;
    };
    rx.sh("echo 0 > /proc/sys/net/ipv4/igmp_max_memberships");
    let refused = rx.run("recv --json --out out --timeout 60s").fails(1);
    assert_mentions(&refused, &["cannot join", "igmp_max_memberships"]);
    let mut receiver = rx.run("recv --json --quiet --out out --timeout 60s --follow");
    let warning = receiver.wait("warning");
    assert_mentions(warning.text("message"), &["eth1", "igmp_max_memberships"]);
    rx.sh("ip link set eth1 mtu 1501
           echo 20 > /proc/sys/net/ipv4/igmp_max_memberships; ip link set eth1 mtu 1500");
    let _sender = tx.run("send image --interface eth1 --rate 1M --duration 60s");
    receiver.wait("complete");
    assert_eq!(receiver.stop().text.matches("cannot join").count(), 1);
}

#[test]
fn a_follower_waits_for_its_interface_or_address() {
    let scene = Scene::new();
    scene.file("image", 1000);
    let Some(rx) = Host::new(&scene) else {
        return;
    };
    rx.sh("ip link set lo down");
    let cases = [
        ("239.1.2.3:1001", "", "an interface"),
        ("239.1.2.3:1002", "-i eth1", "interface eth1"),
        ("239.1.2.3:1003", "-i 10.0.1.2", "address 10.0.1.2"),
        ("10.0.1.2:1004", "", "address 10.0.1.2"),
        ("[fd01::2]:1005", "", "address fd01::2"),
        ("[fe80::2]:1006", "", "address fe80::2"),
        ("[ff02::77%4]:1007", "", "interface %4"),
    ];
    let recv = |line: &str| rx.run(&format!("recv {line} --json --timeout 60s"));
    let receivers = cases.map(|(group, more, missing)| {
        let mut receiver = recv(&format!("--follow --group {group} {more} --out {group}"));
        assert_eq!(receiver.wait("waiting")["missing"], json!([missing]));
        assert!(receiver.all("listening").is_empty());
        receiver
    });
    for hopeless in ["-i eth1", "-g 10.0.1.2", "--follow -i 10.0.1.2/24"] {
        recv(hopeless).fails(2);
    }
    let tx = rx.neighbour();
    tx.connect(&rx, 1);
    for ((group, _, missing), mut receiver) in cases.into_iter().zip(receivers) {
        assert_eq!(receiver.wait("listening")["interfaces"], json!(["eth1"]));
        let group = group.replace("%4", "");
        let _sender = tx.send(&format!("image --group {group} -i eth1 --rate 1M"));
        receiver.wait("complete");
        assert_mentions(&receiver.stop().text, &[&format!("waiting for {missing}")]);
    }
}

#[test]
fn an_address_that_moves_is_followed() {
    let scene = Scene::new();
    scene.file("image", 1000);
    let Some((tx, rx)) = Host::pair(&scene) else {
        return;
    };
    tx.connect(&rx, 2);
    rx.sh("ip addr add 10.0.2.9/32 dev eth1");
    let groups = ["239.1.2.3", "10.0.2.9"];
    let receivers = groups.map(|group| rx.recv(&format!("--group {group} -i 10.0.2.9 -o {group}")));
    rx.sh("ip addr del 10.0.2.9/32 dev eth1; ip addr add 10.0.2.9/32 dev eth2");
    for (group, mut receiver) in groups.into_iter().zip(receivers) {
        let _sender = tx.send(&format!("image --group {group} -i eth2 --rate 1M"));
        receiver.completes();
        assert!(!receiver.text.contains("is down"), "{}", receiver.text);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_switch_learns_the_group_again_on_quiet_links_only() {
    let scene = Scene::new();
    scene.file("image", 1000);
    let Some((switch, rx)) = Host::pair(&scene) else {
        return;
    };
    switch.connect(&rx, 2);
    if !switch.tries("ip link add br0 up type bridge mcast_snooping 1; bridge mdb show") {
        return skip("a bridge that snoops");
    }
    rx.sh("cd /proc/sys/net
           echo 10 | tee ipv4/conf/eth1/igmpv3_unsolicited_report_interval \
                         ipv6/conf/eth1/mldv2_unsolicited_report_interval");
    let (sole, own, elsewhere, busy) = ("239.2.0.1", "239.2.0.2", "239.2.0.3", "239.2.0.4");
    let mut running = Vec::from(
        [(&rx, own, 1), (&switch, elsewhere, 2), (&switch, busy, 1)].map(|(host, group, n)| {
            host.send(&format!("image --group {group} -i eth{n} --rate 100k"))
        }),
    );
    let others = [sole, own, elsewhere, busy].map(|group| (group, ""));
    for (group, more) in JOINS.into_iter().chain(others) {
        let listen = format!("listen --json --duration 60s --group {group} {more}");
        running.push(rx.run(&listen).listening());
    }
    // A second member keeps the host in the group when the first leaves.
    for (group, more) in JOINS {
        running.push(rx.recv(&format!("--follow --out {group} --group {group} {more}")));
    }
    // The link is plugged into the switch only once the first reports are past.
    switch.sh("sleep 0.3; ip link set eth1 master br0");
    for group in JOINS
        .map(|(group, _)| group)
        .iter()
        .chain(&[sole, own, elsewhere])
    {
        switch.sh(&format!(
            "for _ in $(seq 200); do bridge mdb show | grep -q 'eth1 grp {group} ' && exit; sleep 0.1; done
             bridge mdb show; false"
        ));
    }
    assert!(!switch.tries(&format!("bridge mdb show | grep {busy}")));
}

#[test]
fn reports_pass_a_unicast_senders_connection_tracking() {
    let scene = Scene::new();
    scene.file("image", 100_000);
    let Some((tx, rx)) = Host::pair(&scene) else {
        return;
    };
    let replies_only = "nft 'table inet t { chain c { type filter hook input priority 0; \
                        policy drop; ct state established accept; meta l4proto icmpv6 accept; }; }'";
    if !tx.tries(replies_only) {
        return skip("nftables with connection tracking");
    }
    // The system would never choose these addresses to send from.
    rx.sh("ip addr add 10.0.1.9/24 dev eth1
           ip addr add fd01::9/64 dev eth1 nodad preferred_lft 0
           ip addr add fe80::9/64 dev eth1 nodad preferred_lft 0");
    for (to, group) in [
        ("10.0.1.9", "10.0.1.9"),
        ("10.0.1.9", "0.0.0.0"),
        ("fd01::9", "fd01::9"),
        ("fd01::9", "::"),
        ("fe80::9", "fe80::9"),
    ] {
        let mut receiver = rx.recv(&format!("--group {group} --out {group}"));
        tx.send(&format!(
            "image --group {to} -i eth1 --receivers 1 --duration 20s"
        ))
        .exits(0);
        receiver.completes();
    }
}

#[test]
fn reports_that_cannot_leave_are_one_warning() {
    let firewall = "nft 'table ip t { chain c { type filter hook output priority 0; \
                    meta l4proto udp drop; }; }'";
    let no_route = "echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter; ip route flush dev eth1";
    for (fault, cause) in [(firewall, "firewall"), (no_route, "no route")] {
        let scene = Scene::new();
        scene.file("image", 100_000);
        let Some((tx, rx)) = Host::pair(&scene) else {
            return;
        };
        if !rx.tries(fault) {
            return skip("nftables");
        }
        let mut receiver = rx.recv("--out out --follow");
        let _sender = tx.send("image --interface eth1 --feedback --rate 1M");
        receiver.wait("complete");
        let warnings = receiver.stop().all("warning");
        assert_eq!(warnings.len(), 1, "{warnings:?}");
        assert_mentions(warnings[0].text("message"), &["reports", cause, "10.0.1.1"]);
    }
}
