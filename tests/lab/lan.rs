//! `lab netem` and `lab race`, on their private LAN.
//!
//! What needs network namespaces, or a peer, says so where the machine has none, and fails in CI.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::tempdir;

use crate::{json, lab, run, skip, stdout};

const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";

/// Runs a shell script in a network namespace of its own.
fn in_namespace(script: &str) -> std::io::Result<Output> {
    let mut command = Command::new("unshare");
    command.args([
        "--user",
        "--map-root-user",
        "--net",
        "--mount",
        "sh",
        "-ec",
        script,
    ]);
    command.env("PATH", PATH).output()
}

fn can_build_a_lan(with: &[&str]) -> bool {
    let mut script = "mount -n -t tmpfs none /run; ip netns add a; ip -n a link add type veth; \
                      ip link add type bridge; command -v tc"
        .to_owned();
    script.extend(with.iter().map(|program| format!("; command -v {program}")));
    let can = in_namespace(&script).is_ok_and(|output| output.status.success());
    if !can {
        skip::skip(
            &[&["network namespaces", "iproute2"], with]
                .concat()
                .join(", "),
        );
    }
    can
}

#[test]
fn tc_accepts_the_commands_of_a_dry_run() {
    let impairments = [
        "loss 10% 25%",
        "loss gemodel 1% 10%",
        "loss state 1% 10% 20% 30% 0.5% limit 50",
        "delay 1.5ms 200us 25% reorder 25% 50% gap 5",
        "delay 10ms 1ms distribution uniform duplicate 1% corrupt 0.1% 5%",
        "delay 10ms 1ms distribution paretonormal rate 1.5mbit -14 48 5",
        "none",
    ];
    let more: Vec<&str> = impairments.iter().flat_map(|it| ["--impair", it]).collect();
    let script = stdout(run(
        Path::new("/"),
        "netem file --receivers 7 --dry-run",
        &more,
    ));
    assert!(script.contains("--no-batching"));
    let qdiscs: Vec<&str> = script.lines().filter(|it| it.starts_with("tc ")).collect();
    assert_eq!(qdiscs.len(), impairments.len());
    assert_eq!(
        qdiscs[1],
        "tc qdisc add dev to-rx2 root netem loss gemodel 1% 10% 100% 0%"
    );
    if !can_build_a_lan(&[]) {
        return;
    }
    // tc parses first, so the kernel's complaint about a missing netem means that it passed.
    let accepts = |number: usize, qdisc: &str| {
        let output = in_namespace(&format!(
            "ip link add name to-rx{number} type veth; {qdisc}"
        ));
        let output = output.unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        output.status.success() || complaint.contains("qdisc kind is unknown")
    };
    for (number, qdisc) in (1..).zip(qdiscs) {
        assert!(accepts(number, qdisc), "{qdisc}");
        assert!(!accepts(number, &format!("{qdisc} nonsense")));
    }
}

#[test]
fn netem_delivers_through_each_receivers_own_impairment() {
    if !can_build_a_lan(&[]) {
        return;
    }
    let folder = tempdir().unwrap();
    let bytes: Vec<u8> = (0..1_000_000u32).map(|n| (n % 251) as u8).collect();
    fs::write(folder.path().join("a file"), bytes).unwrap();
    let words = "netem --receivers 2 --rate 20mbit --scratch . --impair none";
    let report = json(folder.path(), words, &["--impair", "loss 30%", "a file"]);
    assert!(report["model"] == "netem" || report["model_reason"] == "this kernel has no netem");
    let receivers = report["receivers"].as_array().unwrap();
    assert!(
        receivers.iter().all(|it| it["status"] == "identical"),
        "{report}"
    );
    let loss = |index: usize| receivers[index]["loss"].as_f64().unwrap();
    assert!(loss(1) > 0.2 && loss(1) > loss(0), "{report}");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn netem_tells_each_receivers_losses_by_cause() {
    if !can_build_a_lan(&[]) {
        return;
    }
    let folder = tempdir().unwrap();
    let bytes: Vec<u8> = (0..300_000u32).map(|n| (n % 251) as u8).collect();
    fs::write(folder.path().join("file"), bytes).unwrap();
    let words = "netem file --receivers 2 --rate 10mbit --scratch . --model builtin";
    let paths = ["--impair", "loss 30%", "--impair", "delay 200ms limit 50"];
    let report = json(folder.path(), words, &paths);
    let [lossy, slow] = [0, 1].map(|index| &report["receivers"][index]);
    assert!(lossy["lost_to_model"].as_f64() > Some(0.15), "{report}");
    assert!(lossy["lost_to_limit"] == 0.0 && lossy["advice"].is_null());
    assert!(slow["lost_to_limit"].as_f64() > Some(0.0), "{report}");
    assert!(slow["advice"].as_str().unwrap().contains("'limit "));
}

#[test]
fn where_tc_takes_the_qdisc_the_built_in_model_stays_off() {
    if !can_build_a_lan(&[]) {
        return;
    }
    // A stand-in for tc that agrees to everything and impairs nothing.
    let folder = tempdir().unwrap();
    let make = "printf '#!/bin/sh\\necho \"$@\" >>tc.log\\n' >tc; chmod +x tc";
    let mut shell = Command::new("sh");
    stdout(
        shell
            .current_dir(&folder)
            .args(["-c", make])
            .output()
            .unwrap(),
    );
    let words = "netem tc --receivers 1 --json";
    let mut command = lab(folder.path(), words, &["--impair", "loss 100%"]);
    command.env("PATH", format!("{}:{PATH}", folder.path().display()));
    let report: Value = serde_json::from_str(&stdout(command.output().unwrap())).unwrap();
    assert_eq!(report["model"], "netem");
    let log = fs::read_to_string(folder.path().join("tc.log")).unwrap();
    assert!(log.ends_with("qdisc add dev to-rx1 root netem loss random 100%\n"));
}

#[test]
fn netem_exits_3_when_a_receiver_hears_nothing() {
    if !can_build_a_lan(&[]) {
        return;
    }
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("file"), "x").unwrap();
    let words = "netem file --receivers 1 --timeout 300ms";
    let output = run(folder.path(), words, &["--impair", "loss 100%"]);
    assert_eq!(output.status.code(), Some(3), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stdout).contains("timed out"));
}

#[test]
fn netem_leaves_no_process_after_ctrl_c_or_a_kill() {
    if !can_build_a_lan(&[]) {
        return;
    }
    // Two signals at once, as from timeout(1), must leave it the time to clean up.
    for (signals, code) in [("INT TERM", Some(130)), ("KILL", None)] {
        let folder = tempdir().unwrap();
        fs::write(folder.path().join("file"), "x").unwrap();
        let words = "netem file --receivers 2 --scratch . --timeout 60s";
        let mut command = lab(folder.path(), words, &["--impair", "loss 100%"]);
        let mut lab = command.stderr(Stdio::null()).spawn().unwrap();
        // The namespaces' holder, two receivers and the sender.
        let mut started = Vec::new();
        eventually(|| {
            started = children(&lab);
            started.len() == 4
        });
        let kill = format!("for each in {signals}; do kill -$each {}; done", lab.id());
        stdout(Command::new("sh").args(["-c", &kill]).output().unwrap());
        assert_eq!(lab.wait().unwrap().code(), code);
        eventually(|| started.iter().all(|&pid| parent_if_running(pid).is_none()));
        if code.is_some() {
            assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        }
    }
}

#[test]
fn a_race_times_and_checks_us_and_a_peer() {
    if !can_build_a_lan(&["nft", "udp-sender"]) {
        return;
    }
    let folder = tempdir().unwrap();
    let words = "race --size 1MB --receivers 2 --rate 20mbit --loss 5% --one-way --runs 1";
    let more = ["--scratch", ".", "--recv-args", "--memory 64MiB"];
    let report = json(folder.path(), words, &more);
    let results = report["results"].as_array().unwrap();
    for tool in ["ripplecast", "udpcast"] {
        let best = results
            .iter()
            .find(|it| it["tool"] == tool && it["best"] == true);
        let best = best.unwrap_or_else(|| panic!("{report}"));
        assert!(
            best["sent_per_file_byte"].as_f64().unwrap() > 1.05,
            "{best}"
        );
        let is_limited = best["recv"].as_str().unwrap().ends_with("--memory 64MiB");
        assert_eq!(is_limited, tool == "ripplecast", "{best}");
        for side in ["sender_peak_bytes", "receiver_peak_bytes"] {
            assert!((1e5..1e8).contains(&best[side].as_f64().unwrap()), "{best}");
        }
    }
    assert!(report["notes"][0].as_str().unwrap().starts_with("uftp"));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn a_race_ignores_tmpdir_and_says_when_its_scratch_is_in_memory() {
    if !can_build_a_lan(&["findmnt"]) {
        return;
    }
    let folder = tempdir().unwrap();
    let memory = folder.path().display();
    let race = format!(
        "'{}' lab race --tools ripplecast --size 100kB --receivers 1 --loss 0 --runs 1 --json",
        env!("CARGO_BIN_EXE_ripplecast")
    );
    // A ramfs, since /var/tmp may be a tmpfs on this machine but will not be that.
    let script = format!(
        "export TMPDIR='{memory}'; mount -n -t ramfs none '{memory}'; \
         {race}; {race} --scratch '{memory}'"
    );
    let output = stdout(in_namespace(&script).unwrap());
    let reports = output
        .lines()
        .map(|line| serde_json::from_str(line).unwrap());
    let [default, in_memory]: [Value; 2] = Vec::from_iter(reports).try_into().unwrap();
    assert_ne!(default["file_system"].as_str().unwrap(), "ramfs");
    assert_eq!(in_memory["file_system"], "ramfs");
    let note = in_memory["notes"][0].as_str().unwrap();
    assert!(note.contains("is a ramfs, so no disk was timed"), "{note}");
}

#[track_caller]
fn eventually(mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < Duration::from_secs(30));
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn children(parent: &Child) -> Vec<u32> {
    let names = fs::read_dir("/proc").unwrap().flatten();
    let pids = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(|&pid| parent_if_running(pid) == Some(parent.id()))
        .collect()
}

fn parent_if_running(pid: u32) -> Option<u32> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    fields.next().filter(|&state| state != "Z")?;
    fields.next()?.parse().ok()
}
