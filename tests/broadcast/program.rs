//! The program as a process: signals, output, the demo and the manual.

use std::fs;
use std::process::Stdio;

use rustix::process::Signal;

use crate::support::{MB, Process, Scene, assert_mentions};

#[test]
fn a_signal_stops_each_command_with_130() {
    let scene = Scene::new();
    scene.file("image", 5 * MB);
    for signal in [Signal::INT, Signal::TERM] {
        let (mut receiver, mut listener) = (scene.recv("--out out"), scene.listen(""));
        let mut sender = scene.send("image --rate 1mbit");
        receiver.wait_for_bytes(1);
        assert_mentions(&receiver.signal(signal).fails(130), &["resume"]);
        listener.signal(signal).fails(130);
        sender.signal(signal).fails(130);
        assert_eq!(sender.last("finished")["ending"], "stopped");
    }
}

#[test]
fn closed_output_disturbs_no_transfer() {
    let scene = Scene::new();
    let data = scene.file("image", MB);
    let unheard = |verb, line| {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = scene.command(&scene.on_loopback(verb, line));
        command
            .stdin(Stdio::null())
            .stdout(writer.try_clone().unwrap());
        command.stderr(writer).spawn().unwrap()
    };
    let both = [
        unheard("recv", "--out out -v"),
        unheard("send", "image --receivers 1 -v"),
    ];
    let codes = both.map(|mut child| child.wait().unwrap().code());
    assert_eq!(codes, [Some(0); 2]);
    scene.assert_holds("out/image", &data);
    assert_eq!(unheard("send", "absent").wait().unwrap().code(), Some(1));
}

#[test]
fn people_get_a_few_plain_lines_on_stderr_and_more_or_less_on_request() {
    let scene = Scene::new();
    scene.file("image", 100_000);
    let _sender = scene.send("image --rate 5mbit");
    let said = |flags: &str| {
        let line = format!(
            "recv -i 127.0.0.1 --group {} --timeout 60s {flags}",
            scene.group
        );
        let output = scene.command(&line).output().unwrap();
        assert!(
            output.status.success() && output.stdout.is_empty(),
            "{output:?}"
        );
        String::from_utf8(output.stderr).unwrap()
    };
    let plain = said("--out a");
    assert_mentions(
        &plain,
        &["listening", "receiving image (100 kB)", "verified a/image"],
    );
    assert!(
        !plain.contains(['\r', '\x1b']) && !plain.contains("DEBUG"),
        "{plain}"
    );
    assert!(!said("--out b -q").contains("image"));
    assert_mentions(&said("--out c -v"), &["DEBUG"]);
}

#[test]
#[cfg(all(target_os = "linux", not(feature = "portable")))]
fn an_idle_receiver_sleeps_for_seconds_at_a_time() {
    // In a namespace, since a change to any of the host's links wakes it, and should.
    let scene = Scene::new();
    let Some((_switch, host)) = crate::support::Host::pair(&scene) else {
        return;
    };
    let mut receiver = host.recv("--out out --follow");
    receiver.wait_for_advice("silence");
    let switches = || -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", receiver.id())).unwrap();
        let status = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("status"));
        let all: String = threads.map(|t| status(t.unwrap()).unwrap()).collect();
        all.lines()
            .filter(|line| line.contains("ctxt"))
            .map(Into::into)
            .collect()
    };
    // It wakes every five seconds to join again, so one quiet spell in a few will do.
    let is_quiet = |_| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        let before = switches();
        std::thread::sleep(std::time::Duration::from_millis(1500));
        before == switches()
    };
    assert!((0..8).any(is_quiet));
}

#[test]
fn two_demos_run_at_once_and_leave_nothing() {
    let scene = Scene::new();
    scene.file("tree/image", 2 * MB);
    fs::create_dir(scene.path("tmp")).unwrap();
    let demos = [
        ("", 3, 0.1),
        ("tree --receivers 2 --loss 30% --code lt", 2, 0.3),
    ];
    let demos = demos.map(|(line, copies, loss)| {
        let mut command = scene.command(&format!("demo {line} --json"));
        command.env("TMPDIR", scene.path("tmp"));
        (Process::spawn(command), copies, loss)
    });
    for (mut demo, copies, loss) in demos {
        assert_eq!(demo.exits(0).last("verified")["copies"], copies);
        assert_eq!(demo.all("copy").len(), copies);
        for copy in demo.all("copy") {
            assert!(copy.number("loss") > loss * 0.7, "{copy:?}");
            assert!(copy.number("packets") >= copy.number("source_symbols"));
        }
        assert_mentions(&demo.text, &["packets needed", "identical"]);
    }
    assert!(scene.list("tmp").is_empty());
}

#[test]
fn completions_and_manual_pages_cover_the_flags() {
    let scene = Scene::new();
    for shell in ["bash", "zsh", "fish"] {
        let mut process = scene.run(&format!("completions {shell}"));
        assert_mentions(
            &process.exits(0).text,
            &["keep-shard", "receivers", "repairable"],
        );
    }
    assert_mentions(&scene.run("man").exits(0).text, &[".TH", "Exit codes"]);
    assert_mentions(&scene.run("man recv").exits(0).text, &["overwrite"]);
    scene.run("man absent").exits(2);
    scene.run("man --out man1").exits(0);
    assert_mentions(&scene.text("man1/ripplecast-send.1"), &["overhead"]);
}
