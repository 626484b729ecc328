//! `send --listen` and `recv --from`.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use ripplecast_proto::wire::{Interest, Reply, Request};
use rustix::process::Signal;

use crate::support::{Host, MB, Scene, assert_mentions, noise, skip};

#[test]
fn subscribers_that_come_before_and_after_the_sender_are_all_confirmed() {
    let scene = Scene::new();
    let (data, from) = (scene.file("image", 6 * MB), scene.address(0));
    scene.run("keygen --shared key").exits(0);
    let recv = |out| {
        scene.recv(&format!(
            "--from {from} --out {out} --key key --impair 'loss 10%'"
        ))
    };
    let mut early = recv("early");
    let mut sender = scene.serve("image --receivers 2 --key key -z");
    let started = sender.wait("started");
    assert!(started["group"].is_null() && started["rate"] == "auto");
    assert_mentions(started.text("command"), &[&format!("--from {from}")]);
    assert!(started.number("symbol_size") < 1200.0);
    let mut late = scene.recv(&format!("--from {from} --out late --key key --label late"));
    early.completes();
    late.completes();
    let finished = sender.exits(0).last("finished");
    assert_eq!(finished["ending"], "confirmed");
    scene.assert_holds("early/image", &data);
    scene.assert_holds("late/image", &data);
}

#[test]
fn a_pipe_and_a_silent_receiver_work_by_subscription() {
    let scene = Scene::new();
    let (data, from) = (noise("pipe", 9 * MB), scene.address(0));
    let mut sender = scene.serve("- --name log --receivers 1").fed(&data);
    sender.wait("started");
    scene.recv(&format!("--from {from} --out pipe")).completes();
    sender.exits(0);
    scene.assert_holds("pipe/log", &data);

    let _sender = scene.serve("pipe/log --rate 200mbit");
    scene
        .recv(&format!("--from {from} --out silent --silent"))
        .completes();
    scene.assert_holds("silent/log", &data);
}

#[test]
fn mirrors_share_the_work_and_one_may_die() {
    let scene = Scene::new();
    let data = scene.file("image", 40 * MB);
    let mirror = |number| {
        let listen = scene.address(number);
        let mut sender = scene.send(&format!(
            "image --listen {listen} --no-multicast --rate 60mbit --receivers 1"
        ));
        sender.wait("started");
        sender
    };
    let (mut first, mut second) = (mirror(0), mirror(1));
    let (one, other, never) = (scene.address(0), scene.address(1), scene.address(2));
    let mut receiver = scene.recv(&format!(
        "--from {one} --from {other} --from {never} --out copy"
    ));
    receiver.wait_for_bytes(20 * MB);
    second.signal(Signal::KILL);
    receiver.completes();
    scene.assert_holds("copy/image", &data);
    let sent = first.exits(0).last("finished").number("wire_bytes");
    assert!(sent < 0.95 * data.len() as f64, "{sent}");
}

#[test]
fn a_subscription_rests_while_the_same_senders_multicast_is_heard() {
    let scene = Scene::new();
    let (data, from) = (scene.file("image", 16 * MB), scene.address(0));
    let mut receiver = scene.recv(&format!("--from {from} --out copy"));
    let mut sender = scene.send(&format!(
        "image --listen {from} --rate 30mbit --receivers 1"
    ));
    receiver.wait_for_subscription("resting");
    sender.wait_for_subscriber("resting");
    receiver.completes();
    scene.assert_holds("copy/image", &data);
    let finished = sender.exits(0).last("finished");
    assert_eq!(finished["receivers"].as_array().unwrap().len(), 1);
    assert!(finished.number("wire_bytes") < 1.4 * data.len() as f64);
}

#[test]
fn a_subscriber_takes_nothing_else_from_the_group_and_says_what_it_waits_for() {
    let scene = Scene::new();
    scene.file("stranger", 1000);
    let mut stranger = scene.send("stranger --rate 1mbit");
    stranger.wait("started");
    let mut receiver = scene.recv(&format!(
        "--from {} --out copy --timeout 1s",
        scene.address(0)
    ));
    assert_mentions(&receiver.fails(3), &["timed out"]);
    assert_mentions(
        &receiver.text,
        &["no answer from", "--listen", "admits UDP"],
    );
    assert!(receiver.all("started").is_empty());
}

#[test]
fn refusals_name_their_cause_at_both_ends() {
    let scene = Scene::new();
    let (_, from) = (scene.file("image", MB), scene.address(0));
    let mut sender = scene.serve("image --allow 10.0.0.0/8 --allow fd00::/8");
    let refused = scene.recv(&format!("--from {from} --out copy")).fails(1);
    assert_mentions(&refused, &[&from.to_string(), "--allow"]);
    sender.wait_for_subscriber("not_allowed");
    assert_eq!(sender.stop().last("finished")["packets"], 0);

    let mut sender = scene.serve("image --allow 127.0.0.0/8 --max-total-rate 100kbit");
    let mut first = scene.recv(&format!("--from {from} --out first"));
    first.wait_for_subscription("subscribed");
    let mut second = scene.recv(&format!("--from {from} --out second"));
    assert_mentions(
        &second.wait_for_subscription("full"),
        &["waiting for a place"],
    );
    sender.wait_for_subscriber("full");
    first.stop();
    second.wait_for_subscription("subscribed");
}

#[test]
fn no_data_goes_before_the_cookie_or_after_the_lease() {
    let scene = Scene::new();
    scene.file("image", MB);
    let mut sender = scene.serve("image --rate 1mbit");
    sender.wait("started");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(scene.address(0)).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(1)))
        .unwrap();
    let hear = || {
        let mut datagram = vec![0; 2000];
        let len = socket.recv(&mut datagram).ok()?;
        Some(datagram[..len].to_vec())
    };
    let mut request = Request {
        nonce: 1,
        cookie: [0; 16],
        interest: Interest::Everything,
    };
    let sent = socket.send(&request.to_datagram()).unwrap();
    socket.send(&noise("junk", 1000)).unwrap();
    let [mut reply] = Vec::from_iter(std::iter::from_fn(hear)).try_into().unwrap();
    assert!(reply.len() <= sent);

    request.cookie = Reply::parse(&mut reply).unwrap().cookie;
    socket.send(&request.to_datagram()).unwrap();
    let deadline = Instant::now() + Duration::from_secs(30);
    let packets = std::iter::from_fn(hear).inspect(|_| assert!(Instant::now() < deadline));
    assert!(packets.count() > 100);
    sender.wait_for_subscriber("expired");
}

#[test]
fn bad_addresses_and_flags_are_named() {
    let scene = Scene::new();
    scene.file("image", 1000);
    for (line, cause) in [
        ("recv --from udp://host:9", "HOST:PORT"),
        ("recv --from 239.1.2.3:9", "--group"),
        ("send image --no-multicast", "--listen"),
        ("send image --allow 10.0.0.0/8", "--listen"),
        ("send image --listen 9 --allow 10.0.0/8", "10.0.0.0/8"),
        ("send image --listen 0", "65535"),
        (
            "send image -i 127.0.0.1 --listen 20999 --report-port 20999",
            "need another",
        ),
        (
            "send image --no-multicast --listen 192.0.2.1:9000",
            "not an address of this host",
        ),
    ] {
        assert_mentions(&scene.run(line).exits(2).text, &[cause]);
    }
    let mut holder = scene.serve("image");
    holder.wait("started");
    assert_mentions(&scene.serve("image").fails(1), &["in use"]);
}

/// The sender has two addresses of each version, and has to answer from the one that was asked.
#[test]
fn names_and_both_ip_versions_pass_nat_a_stateful_firewall_and_a_small_mtu() {
    let scene = Scene::new();
    let data = scene.file("image", 2 * MB);
    let Some((tx, router)) = Host::pair(&scene) else {
        return;
    };
    let rx = router.neighbour();
    router.connect(&rx, 2);
    let has_nat = router.tries(
        "nft 'add table inet t
              add chain inet t nat { type nat hook postrouting priority 100; }
              add rule inet t nat oifname eth1 masquerade random
              add chain inet t forward { type filter hook forward priority 0; }
              add rule inet t forward iifname eth1 ct state != established drop
              add rule inet t forward meta length > 1280 drop'",
    );
    if !has_nat {
        return skip("nftables with NAT");
    }
    router.sh(
        "echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv6/conf/all/forwarding",
    );
    tx.sh("ip addr add 10.0.1.9/24 dev eth1; ip addr add fd01::9/64 dev eth1 nodad");
    scene.write("hosts", "fd01::77 both\n10.0.1.9 both\nfd01::9 six\n");
    // This one refuses at once. The host's own name server would be awaited for 20 s.
    scene.write("resolver", "nameserver 127.0.0.1\n");
    rx.sh(
        "ip route add default via 10.0.2.1; ip -6 route add default via fd02::1
           mount --bind hosts /etc/hosts
           [ ! -e /etc/resolv.conf ] || mount --bind resolver /etc/resolv.conf",
    );
    let origins = [
        "10.0.1.1:7677",
        "10.0.1.9",
        "[fd01::1]:7677",
        "six:7677",
        "both:7677",
    ];
    let mut sender = tx.send("image --listen 7677 --interface eth1 --receivers 6");
    sender.wait("started");
    let recv = |at| rx.recv(&format!("--from {} --out {at} --label {at}", origins[at]));
    let mut receivers = Vec::from_iter((0..origins.len()).map(recv));
    // A receiver of the default group shares the sender's port.
    receivers.push(tx.recv("--from localhost --group 239.255.77.77 --out 5"));
    sender.exits(0);
    (0..6).for_each(|at| scene.assert_holds(format!("{at}/image"), &data));

    let mut lost = rx.recv("--from nowhere.invalid:9 --out lost");
    assert_mentions(&lost.wait_for_subscription("unresolved"), &["cannot find"]);
}

#[test]
fn a_group_that_the_host_refuses_does_not_stop_subscribers() {
    let scene = Scene::new();
    let data = scene.file("image", MB);
    let Some((tx, rx)) = Host::pair(&scene) else {
        return;
    };
    let filter = "nft 'add table ip t; add chain ip t out { type filter hook output priority 0; }
                       add rule ip t out ip daddr 224.0.0.0/4 drop'";
    if !tx.tries(filter) {
        return skip("nftables");
    }
    let mut sender = tx.send("image --listen 7000 --interface eth1 --receivers 1");
    assert_mentions(
        sender.wait("warning").text("message"),
        &["Subscribers are served"],
    );
    rx.recv("--from 10.0.1.1:7000 --out copy").completes();
    sender.exits(0);
    scene.assert_holds("copy/image", &data);
}
