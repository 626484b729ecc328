//! Firewalls on the sending host, and links that let nothing out.

use crate::support::{Host, MB, Process, Scene, assert_mentions, skip};

#[test]
fn reports_pass_a_firewall_that_admits_only_the_groups_port() {
    let scene = Scene::new();
    let data = scene.file("image", 100_000);
    let Some((tx, rx)) = pair(&scene) else {
        return;
    };
    filter(&tx, "input", "udp dport != 7677 drop");
    for group in ["239.1.2.3", "ff15::77", "ff02::77", "10.0.1.2", "fd01::2"] {
        let is_multicast = group.starts_with("239") || group.starts_with("ff");
        let recv = |host: &Host, out| host.recv(&format!("--group {group} --out {group}/{out}"));
        // One receiver on the sender's host starts before it, and one after.
        let mut receivers = Vec::from_iter(is_multicast.then(|| recv(&tx, "before")));
        let mut sender = tx.send(&format!(
            "image --group {group} --interface eth1 --report-port 7677 --receivers {}",
            if is_multicast { 3 } else { 1 }
        ));
        assert_eq!(sender.wait("started")["report_port"], 7677);
        let after = format!("--group {group} --out {group}/after --label after");
        receivers.extend(is_multicast.then(|| tx.recv(&after)));
        receivers.push(recv(&rx, "far"));
        sender.exits(0);
        scene.assert_holds(format!("{group}/far/image"), &data);
    }
}

#[test]
fn a_sender_on_the_groups_port_reads_none_of_its_traffic() {
    let scene = Scene::new();
    scene.file("image", 100_000);
    let Some((tx, _rx)) = pair(&scene) else {
        return;
    };
    for group in ["239.1.2.3", "ff15::77", "ff02::77"] {
        // Without feedback it never reads, so whatever reached its socket would wait there.
        let mut sender = tx.send(&format!(
            "image --group {group} --interface eth1 --report-port 7677"
        ));
        sender.wait("started");
        tx.recv(&format!("--group {group} --out {group}"))
            .completes();
        tx.sh(r"cat /proc/net/udp /proc/net/udp6 |
                awk '$2 ~ /:1DFD$/ { n++; if ($5 !~ /:0+$/) n++ } END { exit n != 1 }'");
    }
}

#[test]
fn a_report_port_that_cannot_be_had_is_an_error() {
    let scene = Scene::new();
    scene.file("image", 1000);
    let Some((tx, _rx)) = pair(&scene) else {
        return;
    };
    for (own, group) in [
        ("10.0.1.1", "239.1.2.3"),
        ("fd01::1", "ff15::77"),
        ("fe80::1", "ff02::77"),
    ] {
        let line = format!("image --group {group} --interface eth1 --report-port 7677");
        let receiver = tx.recv(&format!("--group {own} --out out"));
        assert_mentions(&tx.send(&line).fails(1), &["port 7677", "holds it"]);
        drop(receiver);
        let mut first = tx.send(&line);
        first.wait("started");
        assert_mentions(&tx.send(&line).fails(1), &["port 7677", "holds it"]);
        drop(first);
        let to_itself = format!("image --group {own} --interface eth1 --report-port 7677");
        assert_mentions(&tx.send(&to_itself).fails(1), &["receiver on this host"]);
    }
    tx.sh(&format!(
        "setpriv --bounding-set=-net_bind_service {} send image --interface eth1 --duration 1s \
         --report-port 80 2>&1 | grep 'above 1023'",
        crate::support::PROGRAM
    ));
}

#[test]
fn a_sender_that_hears_no_report_names_the_port() {
    let scene = Scene::new();
    scene.file("image", 1000);
    let mut sender = scene.send("image --receivers 1 --duration 200ms");
    let port = sender.wait("started")["report_port"].to_string();
    let advice = sender.wait_for_advice("no_reports");
    assert_mentions(&advice, &[&format!("port {port}"), "--report-port"]);
}

#[test]
fn a_refusal_is_named_and_fails() {
    let scene = Scene::new();
    scene.file("tiny", 10);
    scene.file("image", 2 * MB);
    let Some((tx, _rx)) = pair(&scene) else {
        return;
    };
    filter(
        &tx,
        "output",
        "udp dport 1 drop; udp dport 2 reject; udp dport 3 udp length > 1000 drop",
    );
    tx.sh("ip route add prohibit 10.9.0.0/16; ip route add prohibit fd09::/64");
    let send = |line| tx.send(&format!("{line} --rate 20mbit"));
    let mut senders = Vec::from(
        [
            "tiny --interface eth1 --group 239.1.2.3:1 --overhead 0%",
            "tiny --interface eth1 --group [ff15::77]:2 --overhead 30%",
            "image --group 10.0.1.2:2 --receivers 1",
            "image --group [fd01::2]:1 --duration 300ms",
            "image --interface eth1 --group 239.1.2.3:3 --overhead 30%",
            "image --interface eth1 --group 239.1.2.3:3 --duration 300ms",
            "tiny --group 10.9.0.1",
            "tiny --group fd09::1",
        ]
        .map(send),
    );
    for end in ["--overhead 900%", "--duration 4s"] {
        let line = format!("image --interface eth1 --group 239.1.2.3:4 --rate 2mbit {end}");
        senders.push(under_way(tx.send(&line)));
    }
    filter(&tx, "output", "udp dport 4 drop");
    for mut sender in senders {
        assert_mentions(&sender.fails(1), &["refuses", "firewall"]);
        assert!(sender.all("link").is_empty());
    }
}

#[test]
fn a_rule_that_drops_some_packets_or_for_a_moment_is_loss() {
    let scene = Scene::new();
    let data = scene.file("image", 200_000);
    let Some((tx, rx)) = pair(&scene) else {
        return;
    };
    for rule in [
        "udp dport 7677 numgen random mod 10 < 9 drop",
        "udp dport 7677 limit rate over 500/second drop",
    ] {
        filter(&tx, "output", rule);
        let mut sender = tx.send("image --group 239.1.2.3 --interface eth1 --no-batching");
        rx.recv("--group 239.1.2.3 --out out").completes();
        scene.assert_holds("out/image", &data);
        std::fs::remove_dir_all(scene.path("out")).unwrap();
        sender.stop();
        tx.sh("nft flush ruleset");
    }
    let mut receiver = rx.recv("--out out");
    filter(&tx, "output", "drop");
    let mut sender = tx.send("image --interface eth1 --overhead 0%");
    assert_mentions(sender.wait("warning").text("message"), &["firewall"]);
    tx.sh("nft flush ruleset");
    sender.exits(0);
    receiver.completes();
}

#[test]
fn a_sender_whose_data_never_left_does_not_succeed() {
    let scene = Scene::new();
    scene.file("image", 1000);
    let Some((tx, rx)) = pair(&scene) else {
        return;
    };
    if cfg!(not(feature = "portable")) {
        tx.sh("tc qdisc add dev eth1 root pfifo limit 0");
        let mut sender = tx.send("image --interface eth1 --duration 200ms");
        assert_mentions(&sender.fails(1), &["drops packets"]);
        tx.sh("tc qdisc del dev eth1 root");
    }
    rx.sh("ip link set eth1 down");
    let senders = [
        "--overhead 30%",
        "--duration 200ms",
        "--duration 200ms --group 10.0.1.2",
    ]
    .map(|end| tx.send(&format!("image --interface eth1 {end}")));
    for mut sender in senders {
        assert_mentions(&sender.fails(1), &["eth1", "no carrier"]);
    }
}

/// Two hosts with nftables and IPv6.
fn pair(scene: &Scene) -> Option<(Host<'_>, Host<'_>)> {
    let (tx, rx) = Host::pair(scene)?;
    if !tx.tries("nft add table inet t; ip -6 addr show eth1 | grep fd01") {
        skip("nftables and IPv6");
        return None;
    }
    Some((tx, rx))
}

fn filter(host: &Host, hook: &str, rules: &str) {
    host.sh(&format!(
        "nft 'table inet t {{ chain {hook} {{ type filter hook {hook} priority 0; {rules}; }}; }}'"
    ));
}

fn under_way(mut sender: Process) -> Process {
    sender.wait_for("progress", |event| event.number("data_packets") > 0.0);
    sender
}
