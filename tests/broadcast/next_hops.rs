//! Where a sender's packets go first: the interface, and a neighbour that may not answer.

use crate::support::{Host, MB, Scene, assert_mentions, skip};

#[test]
fn a_neighbour_that_never_answers_fails_a_sender_that_has_an_end() {
    let scene = Scene::new();
    scene.file("tiny", 10);
    scene.file("image", MB);
    let Some((tx, _rx)) = diode(&scene) else {
        return;
    };
    tx.sh(
        "ip route add default via 10.0.1.2; ip route add default via fe80::2 dev eth1
           ip route add 10.8.0.0/16 via inet6 fd01::2",
    );
    // This entry is used for a second, and then fails, since no probe is answered.
    tx.sh(
        "cd /proc/sys/net/ipv4/neigh/eth1; echo 1 >delay_first_probe_time; echo 0 >ucast_solicit
           ip neigh add 10.0.1.7 lladdr 02:00:00:00:00:07 dev eth1 nud stale",
    );
    let senders = [
        ("tiny --group 10.0.1.2 --overhead 0%", "10.0.1.2"),
        ("image --group fd01::2 --overhead 30%", "fd01::2"),
        ("tiny --group 10.9.0.1 --overhead 30%", "10.0.1.2"),
        ("tiny --group fd09::1 --duration 200ms", "fe80::2"),
        ("tiny --group 10.8.0.1 --duration 200ms", "fd01::2"),
        ("tiny --group fe80::2 -i eth1 --duration 200ms", "fe80::2"),
        ("image --group 10.0.1.7 --overhead 30%", "10.0.1.7"),
    ]
    .map(|(line, hop)| (tx.send(&format!("{line} --rate 2mbit")), hop));
    let mut impatient = tx.send("tiny --group 10.0.1.2 --receivers 1 --drop-after 1s");
    for (mut sender, hop) in senders {
        let command = format!("ip neigh replace {hop} lladdr MAC dev eth1 nud permanent");
        assert_mentions(&sender.fails(1), &[&command]);
    }
    assert_mentions(&impatient.fails(3), &["never reported"]);
}

#[test]
fn a_sender_waits_for_its_neighbour_and_spends_no_overhead() {
    let scene = Scene::new();
    let data = scene.file("image", 50_000);
    let Some((tx, rx)) = diode(&scene) else {
        return;
    };
    rx.sh("ip link set eth1 address 02:00:00:00:00:02");
    let ends = [("10.0.1.2", "--overhead 0%"), ("fd01::2", "")].map(|(to, end)| {
        let receiver = rx.recv(&format!("--group {to} --out {to}"));
        (to, tx.send(&format!("image --group {to} {end}")), receiver)
    });
    for (to, mut sender, mut receiver) in ends {
        let warning = sender.wait("warning");
        let command = &warning.text("message")[warning.text("message").find("ip neigh").unwrap()..];
        tx.sh(&command.replace("MAC", "02:00:00:00:00:02"));
        receiver.completes();
        scene.assert_holds(format!("{to}/image"), &data);
    }
}

#[test]
fn multicast_and_links_without_arp_need_no_neighbour() {
    let scene = Scene::new();
    scene.file("image", 1000);
    let Some((tx, _rx)) = diode(&scene) else {
        return;
    };
    tx.send("image --interface eth1 --overhead 0%").exits(0);
    tx.sh("ip link set eth1 arp off");
    for to in ["10.0.1.2", "fd01::2"] {
        tx.send(&format!("image --group {to} --overhead 0%"))
            .exits(0);
    }
}

#[test]
fn ipv6_multicast_follows_its_own_route_or_else_the_default_route() {
    let scene = Scene::new();
    scene.file("image", 1000);
    let Some((tx, rx)) = diode(&scene) else {
        return;
    };
    tx.connect(&rx, 2);
    tx.connect(&rx, 3);
    let interface = |group| {
        let mut sender = tx.send(&format!("image --group {group} --overhead 0%"));
        sender.exits(0).last("started").text("interface").to_owned()
    };
    assert!(interface("ff15::77").starts_with("eth"));
    for n in [1, 2] {
        tx.sh(&format!("ip route replace default via fd0{n}::2"));
        assert_eq!(interface("ff15::77"), format!("eth{n}"));
        assert_eq!(interface("ff02::77"), format!("eth{n}"));
    }
    tx.sh("ip route add ff15::/16 dev eth3; ip route add ff16::/16 dev eth1 table local");
    let chosen = ["ff15::77", "ff16::77", "ff18::77"].map(interface);
    assert_eq!(chosen, ["eth3", "eth1", "eth2"]);
    let mut receiver = rx.recv("--group ff15::77 --interface eth3 --out out");
    let _sender = tx.send("image --group ff15::77");
    receiver.completes();
}

/// Two hosts, of which the first hears nothing on `eth1`.
fn diode(scene: &Scene) -> Option<(Host<'_>, Host<'_>)> {
    let (tx, rx) = Host::pair(scene)?;
    let deafen = "nft 'table netdev t { chain c { \
                  type filter hook ingress device eth1 priority 0; policy drop; }; }'
                  ip neigh flush all; ip -6 addr show eth1 | grep fd01";
    if !tx.tries(deafen) {
        skip("nftables and IPv6");
        return None;
    }
    Some((tx, rx))
}
