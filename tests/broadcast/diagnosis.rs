//! The causes that `recv` and `listen` read from the kernel's counters.

use crate::support::{Host, Process, Scene, assert_mentions, skip};

const SEND: &str = "image --interface eth1 --no-batching --rate 2M";

/// Runs both commands until they give up, and returns the advice of `kind` that each led with.
#[track_caller]
fn leads_with(rx: &Host, group: &str, kind: &str) -> String {
    let commands = ["recv --out out", "listen"];
    let run = |verb| rx.run(&format!("{verb} --json --group {group} --timeout 500ms"));
    let first_advice = |mut process: Process| {
        process.fails(3);
        let first = process.all("advice").remove(0);
        assert_eq!(first["kind"], kind, "{}", process.text);
        first.text("message").to_owned()
    };
    let [message, _] = commands.map(run).map(first_advice);
    message
}

fn sending(tx: &Host, group: &str) -> Process {
    let mut sender = tx.send(&format!("{SEND} --group {group}"));
    sender.wait("started");
    sender
}

fn filter(host: &Host, hook: &str, rule: &str) -> bool {
    let chain = format!("chain c {{ type filter hook {hook} priority -450; {rule}; }}");
    let works = host.tries(&format!("nft 'table inet t {{ {chain}; }}'"));
    if !works {
        skip("nftables");
    }
    works
}

#[test]
fn reverse_path_filtering_is_named_for_a_late_sender_and_the_cure_works() {
    let scene = Scene::new();
    scene.file("image", 100_000);
    let Some((tx, rx)) = Host::pair(&scene) else {
        return;
    };
    rx.sh("ip route flush dev eth1; echo 2 > /proc/sys/net/ipv4/conf/all/rp_filter");
    let mut receiver = rx.recv("--out out --group 239.1.2.3");
    receiver.wait_for_advice("silence");
    let _sender = sending(&tx, "239.1.2.3");
    let message = leads_with(&rx, "239.1.2.3", "rp_filter");
    assert_mentions(&message, &["rp_filter is 2 for eth1"]);
    let message = receiver.wait_for_advice("rp_filter");
    rx.sh(message.split_once("run: ").unwrap().1);
    receiver.completes();
}

#[test]
fn a_firewall_is_named() {
    let scene = Scene::new();
    scene.file("image", 100_000);
    let Some((tx, rx)) = Host::pair(&scene) else {
        return;
    };
    if !filter(&rx, "input", "meta l4proto udp drop") {
        return;
    }
    for (group, kind) in [("239.1.2.3", "firewall"), ("ff15::77", "undelivered")] {
        let _sender = sending(&tx, group);
        assert_mentions(&leads_with(&rx, group, kind), &["firewall", "port 7677"]);
    }
}

#[test]
fn another_port_or_group_is_not_called_a_firewall() {
    let scene = Scene::new();
    scene.file("image", 100_000);
    let Some((tx, rx)) = Host::pair(&scene) else {
        return;
    };
    let _sender = sending(&tx, "239.1.2.3:9000");
    assert_mentions(&leads_with(&rx, "239.1.2.3", "other_port"), &["--group"]);
    assert_mentions(&leads_with(&rx, "239.1.2.4", "undelivered"), &["--group"]);
}

#[test]
fn other_hosts_reports_are_not_taken_for_a_sender() {
    let scene = Scene::new();
    let Some(rx) = Host::new(&scene) else {
        return;
    };
    // Each end of a link gets the report that the other sends on joining.
    rx.sh("for n in $(seq 20); do
               echo link add a$n up type veth peer name b$n; echo link set b$n up
           done | ip -batch -");
    leads_with(&rx, "239.1.2.3", "silence");
}

#[test]
fn a_silent_link_and_one_with_no_carrier_are_named() {
    let scene = Scene::new();
    let Some((tx, rx)) = Host::pair(&scene) else {
        return;
    };
    // A new IPv6 link talks to itself for a while.
    tx.tries("echo 1 > /proc/sys/net/ipv6/conf/eth1/disable_ipv6");
    assert_mentions(&leads_with(&rx, "239.1.2.3", "no_packets"), &["eth1"]);
    tx.sh("ip link set eth1 down");
    assert_mentions(&leads_with(&rx, "239.1.2.3", "no_carrier"), &["eth1"]);
}

#[test]
fn lost_fragments_are_named() {
    let scene = Scene::new();
    scene.file("image", 100_000);
    let Some((tx, rx)) = Host::pair(&scene) else {
        return;
    };
    if !filter(&rx, "prerouting", "ip frag-off & 0x1fff != 0 drop") {
        return;
    }
    rx.sh("echo 1 > /proc/sys/net/ipv4/ipfrag_time");
    tx.sh("ip route add 10.0.1.2 dev eth1 mtu lock 1280");
    let mut receiver = rx.recv("--out out --group 10.0.1.2 --timeout 2s");
    let _sender = sending(&tx, "10.0.1.2");
    receiver.fails(3);
    assert_eq!(receiver.all("advice")[0]["kind"], "reassembly");
    assert_mentions(&receiver.text, &["fragments", "--mtu 1280"]);
}

#[test]
#[cfg(not(feature = "portable"))]
fn bad_checksums_are_not_overruns() {
    use socket2::{Domain, Protocol, Socket, Type};

    // Only a raw socket can send them, so this test runs itself again on the sender's host.
    const DAMAGE: &str = "RIPPLECAST_TEST_SENDS_DAMAGE";
    if std::env::var_os(DAMAGE).is_some() {
        let mut packet = [9, 7677, 1008, 1].map(u16::to_be_bytes).concat();
        packet.resize(1008, 0);
        let raw = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::UDP)).unwrap();
        let to = std::net::SocketAddr::from(([10, 0, 1, 2], 0)).into();
        return (0..20).for_each(|_| assert_eq!(raw.send_to(&packet, &to).unwrap(), 1008));
    }
    let scene = Scene::new();
    scene.file("image", 10_000);
    let Some((tx, rx)) = Host::pair(&scene) else {
        return;
    };
    let mut receiver = rx.recv("--out out --group 10.0.1.2");
    let (tests, thread) = (std::env::current_exe().unwrap(), std::thread::current());
    let name = thread.name().unwrap();
    tx.sh(&format!("{DAMAGE}=1 '{}' --exact {name}", tests.display()));
    assert_eq!(receiver.wait("advice")["kind"], "udp_checksum");
    let _sender = sending(&tx, "10.0.1.2");
    let done = receiver.completes();
    let counts = (done.number("checksum_errors"), done.number("overruns"));
    assert_eq!(counts, (20.0, 0.0));
}
