//! A folder and a group for each test, and the program run inside them.

#[cfg(target_os = "linux")]
mod disk;
mod host;
mod process;
mod relay;
mod skip;

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

#[cfg(target_os = "linux")]
pub(crate) use disk::{DIRT, Disk};
pub(crate) use host::Host;
pub(crate) use process::{Event, Process};
pub(crate) use relay::Relay;
pub(crate) use skip::skip;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_ripplecast");
pub(crate) const MB: usize = 1_000_000;
/// The size of a block, for files of up to 4 GiB.
pub(crate) const BLOCK: usize = 4 << 20;

pub(crate) struct Scene {
    folder: tempfile::TempDir,
    pub(crate) group: SocketAddr,
}

impl Scene {
    pub(crate) fn new() -> Self {
        Self::within(&std::env::temp_dir())
    }

    /// In memory where there is room, since some disks take minutes to delete much that was synced.
    pub(crate) fn bulky() -> Self {
        let memory = Path::new("/dev/shm");
        match rustix::fs::statvfs(memory) {
            Ok(space) if space.f_bavail * space.f_frsize > 2 << 30 => Self::within(memory),
            _ => Self::new(),
        }
    }

    fn within(parent: &Path) -> Self {
        static NEXT: AtomicU16 = AtomicU16::new(0);
        // The address tells runs apart, and the port tests. The ports are below ephemeral ones.
        let [.., high, low] = std::process::id().to_be_bytes();
        let port = 21_000 + NEXT.fetch_add(1, Ordering::Relaxed);
        Self {
            folder: tempfile::tempdir_in(parent).unwrap(),
            group: (Ipv4Addr::new(239, 193, high, low), port).into(),
        }
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file of bytes that depend on its name.
    pub(crate) fn file(&self, name: &str, len: usize) -> Vec<u8> {
        let data = noise(name, len);
        self.write(name, &data);
        data
    }

    pub(crate) fn write(&self, name: impl AsRef<Path>, data: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, data).unwrap();
    }

    pub(crate) fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Waits for another process to make a file.
    #[track_caller]
    pub(crate) fn wait_for_file(&self, name: &str) {
        let deadline = Instant::now() + process::DEADLINE;
        while !self.path(name).exists() {
            assert!(Instant::now() < deadline, "{name} never came");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    #[track_caller]
    pub(crate) fn assert_holds(&self, name: impl AsRef<Path>, data: &[u8]) {
        let path = self.path(name);
        assert!(fs::read(&path).unwrap() == data, "{path:?} differs");
    }

    /// The names in a folder, hidden ones too, in order.
    pub(crate) fn list(&self, folder: impl AsRef<Path>) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        let mut names: Vec<_> = entries.map(Result::unwrap).map(name).collect();
        names.sort();
        names
    }

    /// The program with exactly these arguments, in which single quotes keep words together.
    pub(crate) fn command(&self, line: &str) -> Command {
        self.complete(Command::new(PROGRAM), line)
    }

    pub(crate) fn run(&self, line: &str) -> Process {
        Process::spawn(self.command(line))
    }

    pub(crate) fn send(&self, line: &str) -> Process {
        self.run(&self.on_loopback("send", line))
    }

    /// Returns once it has joined the group.
    pub(crate) fn recv(&self, line: &str) -> Process {
        self.run(&self.on_loopback("recv", line)).listening()
    }

    pub(crate) fn listen(&self, line: &str) -> Process {
        self.run(&self.on_loopback("listen", line)).listening()
    }

    /// An address on the loopback interface that no other test has, to take subscriptions on.
    pub(crate) fn address(&self, number: u8) -> SocketAddr {
        let [.., high, low] = std::process::id().to_be_bytes();
        (Ipv4Addr::new(127, 1 + number, high, low), self.group.port()).into()
    }

    /// A sender that serves only subscribers, at the first [`Scene::address`].
    pub(crate) fn serve(&self, line: &str) -> Process {
        self.send(&format!(
            "{line} --listen {} --no-multicast",
            self.address(0)
        ))
    }

    /// Returns once its sockets are open.
    pub(crate) fn relay(&self, line: &str) -> Process {
        self.run(&format!("relay {line} --json")).relaying()
    }

    pub(crate) fn on_loopback(&self, verb: &str, line: &str) -> String {
        self.line(verb, &format!("{line} --interface 127.0.0.1"))
    }

    /// Adds the group, JSON, and an end that holds even if the tests themselves are killed.
    fn line(&self, verb: &str, line: &str) -> String {
        let mut line = format!("{verb} {line} --json");
        let end = if verb == "recv" {
            "--timeout"
        } else {
            "--duration"
        };
        for (flag, value) in [("--group", self.group.to_string()), (end, "100s".into())] {
            if !line.contains(flag) {
                line += &format!(" {flag} {value}");
            }
        }
        line
    }

    fn complete(&self, mut command: Command, line: &str) -> Command {
        for (at, part) in line.split('\'').enumerate() {
            match at % 2 {
                0 => command.args(part.split_whitespace()),
                _ => command.arg(part),
            };
        }
        command.current_dir(self.path(""));
        command
    }
}

pub(crate) fn noise(seed: &str, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    let mut hasher = blake3::Hasher::new();
    hasher
        .update(seed.as_bytes())
        .finalize_xof()
        .fill(&mut data);
    data
}

/// Bytes that compress to about half.
pub(crate) fn half_noise(seed: &str, len: usize) -> Vec<u8> {
    let mut data = noise(seed, len);
    data.chunks_exact_mut(2000)
        .for_each(|it| it[1000..].fill(b' '));
    data
}

#[track_caller]
pub(crate) fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
