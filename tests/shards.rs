//! The shard commands as a script sees them: exit codes, events and files.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

struct Shell {
    folder: tempfile::TempDir,
    data: Vec<u8>,
}

struct Outcome {
    stdout: Vec<u8>,
    stderr: String,
}

impl Shell {
    /// A scratch folder that holds `file`.
    fn new() -> Self {
        let mut data = vec![0; 1_000_000];
        blake3::Hasher::new().finalize_xof().fill(&mut data);
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("file"), &data).unwrap();
        Self { folder, data }
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ripplecast"));
        command.args(line.split(' ')).current_dir(&self.folder);
        command
    }

    #[track_caller]
    fn run(&self, line: &str, exit: i32) -> Outcome {
        let output = self.command(line).output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(exit), "{line}: {stderr}");
        let stdout = output.stdout;
        Outcome { stdout, stderr }
    }

    /// Runs it after `ulimit` with these options, and returns its exit code too.
    fn run_limited(&self, limit: &str, line: &str) -> (i32, Outcome) {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("ulimit {limit} && exec \"$0\" {line}")]);
        shell.arg(env!("CARGO_BIN_EXE_ripplecast"));
        let output = shell.current_dir(&self.folder).output().unwrap();
        let (stdout, stderr) = (output.stdout, String::from_utf8(output.stderr).unwrap());
        (output.status.code().unwrap(), Outcome { stdout, stderr })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let mut names: Vec<_> = names.collect();
        names.sort();
        names
    }

    fn remove(&self, shards: impl IntoIterator<Item = usize>) {
        for shard in shards {
            fs::remove_file(self.path(&format!("s/shard-{shard:02}"))).unwrap();
        }
    }
}

impl Outcome {
    /// The events of one kind. Every line must be an event.
    fn events(&self, kind: &str) -> Vec<Value> {
        let lines = self.stdout.lines().map(Result::unwrap);
        let events = lines.map(|line| serde_json::from_str::<Value>(&line).unwrap());
        events
            .filter(|e| e["event"].as_str().unwrap() == kind)
            .collect()
    }

    #[track_caller]
    fn says(&self, words: &str) -> &Self {
        assert!(self.stderr.contains(words), "{}", self.stderr);
        self
    }
}

#[test]
fn damage_is_named_repaired_and_survived() {
    let shell = Shell::new();
    assert!(
        shell
            .run("shard file --out s", 0)
            .says("azure")
            .stdout
            .is_empty()
    );
    let names: Vec<_> = (0..16).map(|shard| format!("shard-{shard:02}")).collect();
    assert_eq!(shell.list("s"), names);
    shell.run("verify s", 0).says("all 16 shards are intact");

    shell.remove([0]);
    shell.run("verify s", 3).says("shard-00: missing");
    fs::write(
        shell.path("s/shard-07"),
        &shell.read("s/shard-07")[..70_000],
    )
    .unwrap();
    let mut rotten = shell.read("s/shard-01");
    rotten[5000] ^= 1;
    fs::write(shell.path("s/shard-01"), rotten).unwrap();
    shell.run("shard file --layout rs:16,12 --out other", 0);
    fs::copy(shell.path("other/shard-15"), shell.path("s/shard-15")).unwrap();

    let verify = shell.run("verify s --json", 4);
    verify.says("s/shard-07: truncated, 1 of 2 pieces lost");
    verify
        .says("s/shard-01: corrupt")
        .says("s/shard-15: foreign");
    assert_eq!(verify.events("shard").len(), 16);
    assert_eq!(verify.events("stray")[0]["kind"], "foreign");
    assert_eq!(verify.events("verified")[0]["restorable"], true);

    shell.run("restore s --out copy", 0);
    assert!(shell.read("copy") == shell.data);
    let repair = shell.run("repair s --json", 0);
    assert_eq!(repair.events("repaired")[0]["shards"], json!([0, 1, 7, 15]));
    assert!(shell.read("s/shard-15.foreign") == shell.read("other/shard-15"));
    shell.run("verify s", 0);
}

#[test]
fn repair_reports_the_bytes_read_and_needs_only_the_repair_set() {
    let shell = Shell::new();
    shell.run("shard file --layout azure --out s", 0);
    let original = shell.read("s/shard-03");
    shell.remove([3]);
    let repair = shell.run("repair s --json", 0);
    repair.says("from 6 shards by local repair; read 500.2 kB");
    assert_eq!(repair.events("repaired")[0]["bytes_read"], 500_196);
    assert_eq!(repair.events("progress").last().unwrap()["done"], 1_000_000);

    shell.remove([3, 6, 7, 8, 9, 10, 11, 13, 14, 15]);
    let before = (shell.list("."), shell.list("s"));
    shell
        .run("repair s", 3)
        .says("too few shards")
        .says("--shard 3");
    let restore = shell.run("restore s --out copy --json", 3);
    assert_eq!(restore.events("error")[0]["exit"], 3);
    shell.run("verify s", 3).says("Too few are left");
    assert_eq!((shell.list("."), shell.list("s")), before);
    shell.run("repair s --shard 03", 0);
    assert!(shell.read("s/shard-03") == original);
}

#[test]
fn shards_spread_over_folders_outlive_one() {
    let shell = Shell::new();
    let spread = shell.run("shard file --layout lrc:6,4,2 -o a -o b -o c", 0);
    assert!(!spread.stderr.contains("warning"));
    fs::remove_dir_all(shell.path("b")).unwrap();
    assert!(shell.run("restore a b c --out -", 0).stdout == shell.data);
    shell.run("repair a c --out d", 0);
    assert_eq!(shell.list("d"), ["shard-01", "shard-04"]);
    shell.run("verify a c d/shard-01 d/shard-04", 0);
    shell
        .run("shard file -o x -o y", 0)
        .says("losing one can lose the file");
}

#[test]
fn shard_says_what_the_set_takes_and_survives() {
    let shell = Shell::new();
    let made = shell.run("shard file --out s --json", 0);
    made.says("survives the loss of any 3 of its 16 shards");
    let sizes = shell
        .list("s")
        .into_iter()
        .map(|name| shell.read(&format!("s/{name}")).len());
    let total = json!(sizes.sum::<usize>());
    let one = shell.run("shard file --out one --shard 2 --json", 0);
    for event in [&made.events("sharded")[0], &one.events("sharded")[0]] {
        assert_eq!(
            (&event["total_bytes"], &event["losses_survived"]),
            (&total, &json!(3))
        );
    }
}

#[test]
fn a_wide_layout_works_under_a_low_soft_limit_on_open_files() {
    let shell = Shell::new();
    let succeeds = |line| {
        let (exit, outcome) = shell.run_limited("-Sn 16", line);
        assert_eq!(exit, 0, "{line}: {}", outcome.stderr);
    };
    succeeds("shard file --layout rs:40,30 --out s");
    shell.remove(0..10);
    succeeds("restore s --out copy");
    succeeds("repair s");
    succeeds("verify s");
    assert!(shell.read("copy") == shell.data);
}

#[test]
fn a_low_hard_limit_on_open_files_is_named_and_blames_no_shard() {
    let shell = Shell::new();
    fs::write(shell.path("file"), "small").unwrap();
    shell.run("shard file --layout rs:12,8 --out s", 0);
    let whole = shell.list("s");
    shell.remove([0, 1]);
    let lines = [
        "restore s --out copy",
        "repair s",
        "verify s",
        "shard file --layout rs:12,8 --out s",
        "shard file --layout rs:12,8 --out new",
    ];
    for line in lines {
        let before = (shell.list("."), shell.list("s"));
        // Every limit in turn, so that each call that opens a file is at some time the one to fail.
        let enough = (14..=44).find(|limit| {
            let (exit, outcome) = shell.run_limited(&format!("-n {limit}"), line);
            if exit != 0 {
                outcome.says("Too many open files").says("ulimit");
                assert!(
                    exit == 1 && !outcome.stderr.contains("missing"),
                    "{}",
                    outcome.stderr
                );
                assert_eq!((shell.list("."), shell.list("s")), before, "{line}");
            }
            exit == 0
        });
        assert!(enough > Some(14), "{line}: {enough:?}");
    }
    assert_eq!([shell.list("s"), shell.list("new")], [whole.clone(), whole]);
}

#[test]
fn a_fountain_is_extended() {
    let shell = Shell::new();
    shell.run("shard file --layout fountain:8,10 --out s", 0);
    let extend = shell.run("extend s --add 3 --out more --json", 0);
    assert_eq!(extend.events("extended")[0]["shards"], json!([10, 11, 12]));
    shell.remove(0..4);
    shell.run("restore s --out copy", 3);
    shell.run("restore s more --out copy", 0);
    assert!(shell.read("copy") == shell.data);
}

#[test]
fn mistakes_get_their_cause_and_cure() {
    let shell = Shell::new();
    let layout = shell.run("shard file --layout lrc:7,4,2 --out s", 2);
    layout.says("r+1 must divide n").says("lrc:6,4,2");
    shell.run("shard absent --out s", 1).says("absent");
    shell.run("shard . --out s", 2).says("not a regular file");
    shell.run("verify absent", 1).says("absent");
    shell.run("restore . --out copy", 3).says("no shards in .");
    assert_eq!(shell.list("."), ["file"]);

    shell.run("shard file --out s", 0);
    shell
        .run("shard file --layout binary --out s", 1)
        .says("--overwrite");
    shell.run("repair s --shard 16", 2).says("0 to 15");
    shell.run("extend s --add 1", 2).says("fountain");
    shell.run("restore s --out - --json", 2).says("stdout");
    fs::write(shell.path("precious"), "mine").unwrap();
    shell.run("restore s --out precious", 1).says("--overwrite");
    assert_eq!(shell.read("precious"), b"mine");
}

#[test]
fn layouts_prints_measurements_beside_the_bound() {
    let shell = Shell::new();
    let table = String::from_utf8(shell.run("layouts", 0).stdout).unwrap();
    let row = table.lines().find(|line| line.starts_with("xorbas"));
    let row: Vec<_> = row.unwrap().split_whitespace().collect();
    assert_eq!(row, ["xorbas", "16", "0.625", "5", "1", "5", "6", "50%"]);
    assert!(table.contains("graph:k[,parts]"));
    let expected = json!({
        "event": "layout", "layout": "azure", "shards": 16, "rate": 0.75, "locality": 6,
        "all_shard_locality": 12, "availability": 1, "distance": 4, "distance_measured": true,
        "distance_bound": 4, "repair_traffic": 0.5,
    });
    assert_eq!(
        shell.run("layouts azure --json", 0).events("layout"),
        [expected]
    );
}

#[test]
fn an_interrupt_leaves_nothing_behind() {
    let shell = Shell::new();
    // Sparse, and far too long to finish before the signal arrives.
    let huge = fs::File::create(shell.path("file")).unwrap();
    huge.set_len(8 << 30).unwrap();
    let mut command = shell.command("shard file --out s --json");
    command.stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().unwrap();
    let mut events = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(events.next().unwrap().unwrap().contains("progress"));

    let kill = format!("kill -INT {}", child.id());
    Command::new("sh").args(["-c", &kill]).status().unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert_eq!(shell.list("."), ["file"]);
}
