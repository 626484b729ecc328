//! The `lab` subcommands, as a user runs them.
//!
//! What needs network namespaces, or a peer, says so where the machine has none, and fails in CI.

#[path = "broadcast/support/skip.rs"]
mod skip;

use std::fs;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::tempdir;

const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";

/// `words` are split at spaces, and each of `more` stays whole.
fn lab(folder: &Path, words: &str, more: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ripplecast"));
    command.current_dir(folder).arg("lab");
    command.args(words.split_whitespace()).args(more);
    command
}

fn run(folder: &Path, words: &str, more: &[&str]) -> Output {
    lab(folder, words, more).output().unwrap()
}

#[track_caller]
fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn json(folder: &Path, words: &str, more: &[&str]) -> Value {
    serde_json::from_str(&stdout(run(folder, &format!("{words} --json"), more))).unwrap()
}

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
fn overhead_prints_one_object_and_the_seed_decides_it() {
    let folder = tempdir().unwrap();
    let words = "overhead --code lt --k 211 --c 0.03 --delta 0.5 --neighbours lcg \
                 --decoder peeling --trials 40";
    let first = json(folder.path(), words, &[]);
    assert_eq!(first["degrees"], "robust:c=0.03,delta=0.5");
    let mean = first["mean_received"].as_f64().unwrap();
    assert!(211.0 < mean && mean < first["mean_received_high"].as_f64().unwrap());
    assert!(first["percentiles"]["p50"].as_u64() < first["percentiles"]["p99"].as_u64());
    assert!(first["symbol_operations"].as_f64().unwrap() > 211.0);
    let failure = first["failure"].as_array().unwrap();
    assert_eq!(failure[0]["probability"], 1.0);
    assert_eq!(failure.last().unwrap()["probability"], 0.0);

    assert_eq!(json(folder.path(), words, &[]), first);
    assert_ne!(
        json(folder.path(), words, &["--seed=2"])["mean_received"],
        mean
    );
}

#[test]
fn every_simulation_writes_a_table_a_csv_and_a_plot() {
    let folder = tempdir().unwrap();
    for (words, in_table, in_csv) in [
        (
            "overhead --k 50 --trials 5",
            "chance of failure",
            "probability_high",
        ),
        (
            "sweep --k 50 --loss 0%,20% --trials 2",
            "tornado",
            "time_low",
        ),
        (
            "sweep --k 20,40 --metric operations --trials 2",
            "raptor",
            "mean_overhead",
        ),
        (
            "sweep --vary code --k 30 --trials 2",
            "precode-only",
            "time",
        ),
        (
            "sweep --code lt --k 20 --receivers 1,600",
            "600",
            "receivers",
        ),
        ("ripple --k 101 --trials 3", "ideal", "ripple_high"),
        (
            "degrees --k 10000 --c 0.2 --delta 0.05",
            "spike at degree 41",
            "degree",
        ),
        ("repairable --k 16,32 --trials 5", "always 8", "uncovered"),
    ] {
        let table = stdout(run(
            folder.path(),
            words,
            &["--csv", "a.csv", "--plot", "a.svg"],
        ));
        assert!(table.contains(in_table), "{words}: {table}");
        let csv = fs::read_to_string(folder.path().join("a.csv")).unwrap();
        assert!(
            csv.lines().next().unwrap().contains(in_csv),
            "{words}: {csv}"
        );
        assert!(csv.lines().count() > 2, "{words}: {csv}");
        assert_eq!(stdout(run(folder.path(), words, &["--csv"])), csv);
        let svg = fs::read_to_string(folder.path().join("a.svg")).unwrap();
        assert!(
            svg.starts_with("<svg") && svg.contains("<polygon"),
            "{words}"
        );
    }
}

#[test]
fn a_users_table_and_trace_are_read_from_files() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("mine.txt"), "1 1\n3 3\n").unwrap();
    let degrees = json(folder.path(), "degrees --code lt --degrees mine.txt", &[]);
    assert_eq!(degrees["mean_degree"], 2.5);

    // Every other packet is lost, so 101 symbols take two turns, to within a packet.
    fs::write(folder.path().join("a b"), "ripplecast-trace 1\n1 1\n").unwrap();
    let words = "sweep --code carousel --k 101 --trials 5";
    let sweep = json(folder.path(), words, &["--impair", "loss trace 'a b'"]);
    assert!((sweep["points"][0]["time"].as_f64().unwrap() - 2.0).abs() < 0.01);
}

#[test]
fn files_read_alike_however_they_were_saved_and_a_table_goes_by_its_name() {
    let folder = tempdir().unwrap();
    let write = |name, bytes: &[u8]| fs::write(folder.path().join(name), bytes).unwrap();
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    write("clean.csv", b"1,0.1\n2,0.5\n3,0.4\n");
    write(
        "saved.csv",
        &utf16("\u{feff}sep=;\rMy table;\rGrad;Anteil\r;\r1;0,1\r2;0,5\r3;0,4\r"),
    );
    write("clean.trace", b"ripplecast-trace 1\n0 30\n2 10\n");
    write(
        "saved.trace",
        b"# B\xfcro\r\nripplecast-trace 1,\r\nlost,arrived\r\n0.0,3.0e+01\r\n2,10\r\n",
    );
    let overhead = |name: &str| {
        let words = format!("overhead --k 100 --trials 20 --degrees {name}.csv --plot {name}.svg");
        let mut result = json(
            folder.path(),
            &words,
            &["--impair", &format!("loss trace {name}.trace")],
        );
        result["impairment"].take();
        result
    };
    assert_eq!(overhead("saved"), overhead("clean"));
    let plot = fs::read_to_string(folder.path().join("saved.svg")).unwrap();
    assert!(plot.contains("raptor, saved.csv") && !plot.contains("table:"));
}

#[test]
fn what_could_be_misread_is_refused_or_noted() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("typo.csv"), "l,0.1\n2,0.5\n").unwrap();
    fs::write(folder.path().join("twice.csv"), "title\n\n2,0.1\n2,0.5\n").unwrap();
    for (words, code, cause) in [
        ("sweep --k 1,024", 2, "like 1024"),
        ("overhead --k 1,024", 2, "write 1024"),
        ("overhead --c 0,03", 2, "write 0.03"),
        ("degrees --degrees robust:c=0,03", 2, "with a point"),
        ("degrees --degrees typo.csv", 2, "typo.csv: line 1"),
        ("degrees --degrees twice.csv", 2, "listed twice"),
        ("degrees --degrees absent.csv", 2, "absent.csv is missing"),
        (
            "sweep --code raptor --trials 1 --k 2,979",
            0,
            "for one value, write 2979",
        ),
    ] {
        let output = run(folder.path(), words, &[]);
        let told = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(code) && told.contains(cause),
            "{words}: {told}"
        );
    }
}

#[test]
fn a_simulation_gives_its_loss_by_cause_and_a_limit_that_cures_the_overflow() {
    let folder = tempdir().unwrap();
    for command in ["overhead", "sweep --code raptor"] {
        let words = format!("{command} --k 10000 --trials 3 --rate 400mbit");
        let text = stdout(run(
            folder.path(),
            &words,
            &["--impair", "delay 100ms loss 10%"],
        ));
        assert!(text.contains("at its full queue"), "{text}");
        let cure = text.split('\'').find(|it| it.starts_with("limit")).unwrap();
        let cured = json(
            folder.path(),
            &words,
            &["--impair", &format!("delay 100ms loss 10% {cure}")],
        );
        let cured = cured.get("points").map_or(&cured, |points| &points[0]);
        assert_eq!(cured["lost_to_limit"], 0.0);
        assert!((cured["lost_to_model"].as_f64().unwrap() - 0.1).abs() < 0.01);
    }
}

#[test]
fn mistakes_are_named_and_change_nothing() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("old.svg"), "kept").unwrap();
    for (words, code, named) in [
        ("overhead --impair jiter", 2, "'jiter'"),
        ("overhead --k 0 --plot old.svg --csv new.csv", 2, "k is 0"),
        ("overhead --trials 0", 2, "0 trials"),
        ("overhead --code lt --delta 7", 2, "delta"),
        ("overhead --degrees idael", 2, "idael"),
        ("overhead --code lt,raptor", 2, "lab sweep"),
        ("overhead --code tornado --c 1", 2, "baseline"),
        ("overhead --json --csv", 2, "FILE"),
        ("overhead --plot a.png", 2, "a.svg"),
        ("overhead --plot no/folder.svg", 1, "no/folder.svg"),
        ("sweep --loss 100%", 2, "below 100%"),
        ("sweep --receivers 100001", 2, "100000"),
        ("ripple --code carousel", 2, "carousel"),
        ("netem missing.bin", 1, "missing.bin"),
        ("netem old.svg --receivers 251", 2, "250"),
        ("race --runs 0", 2, "runs"),
    ] {
        let output = run(folder.path(), words, &[]);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{words}: {message}");
        assert!(message.contains(named), "{words}: {message}");
    }
    assert_eq!(fs::read(folder.path().join("old.svg")).unwrap(), b"kept");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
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
