//! A bridge and its hosts, inside namespaces that no other process can see.
//!
//! One process, `cat` on a pipe of ours, holds a fresh network and mount namespace. The bridge is
//! made in it, and the hosts' namespaces are named only in its private `/run/netns`. The kernel
//! frees them all once their processes end, so even SIGKILL leaves no interface behind.

use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::process::Process;
use super::{quoted, words};
use crate::Watch;
use crate::error::{Context, Error, Result};

/// The hosts share one /24.
const MAX_RECEIVERS: usize = 250;
const NEEDS: &str = "The lab's LAN needs Linux, iproute2, util-linux, and root or user namespaces";

pub(super) const SENDER: &str = "tx";

/// Receivers count from 1.
pub(super) fn receiver(number: usize) -> String {
    format!("rx{number}")
}

/// The last byte of a receiver's address in 10.77.0.0/24. The sender's is 1.
pub(super) fn host_byte(number: usize) -> usize {
    number + 1
}

/// The commands that make a sender and `receivers` hosts, each with an `eth0` on one bridge.
///
/// With `offload`, a sender's UDP batch crosses the bridge, and is lost, as one packet.
pub(super) fn layout(receivers: usize, offload: bool) -> Result<Vec<Vec<String>>> {
    if !(1..=MAX_RECEIVERS).contains(&receivers) {
        return Err(Error::Invalid(format!(
            "the LAN holds 1 to {MAX_RECEIVERS} receivers, not {receivers}. lab sweep simulates more"
        )));
    }
    // Mount over /run/netns if it exists, and otherwise over /run. Creating the folder would need
    // root, and would change the host.
    let private = match Path::new("/run/netns").is_dir() {
        true => "/run/netns",
        false => "/run",
    };
    let mut lines = vec![
        format!("mount -n -t tmpfs none {private}"),
        "ip link add name lan up type bridge mcast_snooping 0".into(),
    ];
    let others = (1..=receivers).map(|number| (receiver(number), host_byte(number)));
    for (host, byte) in [(SENDER.into(), 1)].into_iter().chain(others) {
        lines.extend([
            format!("ip netns add {host}"),
            format!(
                "ip link add name to-{host} up master lan type veth peer name eth0 netns {host}"
            ),
            format!("ip -n {host} address add 10.77.0.{byte}/24 brd + dev eth0"),
            format!("ip -n {host} link set lo up"),
            format!("ip -n {host} link set eth0 up"),
            format!("ip -n {host} route add 224.0.0.0/4 dev eth0"),
        ]);
    }
    if !offload {
        lines.push(format!("ip -n {SENDER} link set eth0 gso_max_segs 1"));
    }
    Ok(lines.iter().map(|line| words(line)).collect())
}

/// The start of a command that runs in namespaces of its own.
pub(super) fn unshare() -> Vec<String> {
    match is_root() {
        true => words("unshare --net --mount"),
        false => words("unshare --user --map-root-user --net --mount"),
    }
}

pub(super) fn on_host(host: &str, command: &[String]) -> Vec<String> {
    [&words(&format!("ip netns exec {host}")), command].concat()
}

pub(super) fn is_installed(program: &str) -> bool {
    std::env::split_paths(&search_path()).any(|folder| folder.join(program).is_file())
}

pub(super) struct Lan {
    holder: Child,
}

impl Lan {
    pub(super) fn build(commands: &[Vec<String>], watch: &Watch) -> Result<Self> {
        let lan = Self::empty().map_err(|cause| {
            Error::Failed(format!("cannot make a network namespace: {cause}. {NEEDS}"))
        })?;
        for command in commands {
            watch.check()?;
            lan.run(command)
                .map_err(|error| Error::Failed(format!("{error}. {NEEDS}")))?;
        }
        Ok(lan)
    }

    /// Runs a command in the bridge's namespace, and returns what it printed.
    pub(super) fn run(&self, command: &[String]) -> Result<String> {
        let what = format!("run `{}`", quoted(command));
        let output = self.enter(command).output().cannot(&what)?;
        match output.status.success() {
            true => Ok(String::from_utf8_lossy(&output.stdout).into()),
            false => Err(error_text(&output.stderr)).cannot(what),
        }
    }

    /// Readies `command` on a host. It starts at [`Process::release`].
    pub(super) fn prepare(&self, host: &str, command: &[String]) -> Result<Process> {
        let gated = self.enter(&on_host(host, &Process::gated(command)));
        Process::spawn(gated).cannot(format!("start `{}` on {host}", quoted(command)))
    }

    /// Bytes that the sender has put on the wire, Ethernet headers included.
    pub(super) fn bytes_sent(&self) -> Result<u64> {
        let path = format!("/proc/{}/net/dev", self.holder.id());
        let table = std::fs::read_to_string(&path).cannot(format!("read {path}"))?;
        let port = table.split_once(&format!("to-{SENDER}:"));
        let bytes = port.and_then(|(_, counts)| counts.split_whitespace().next()?.parse().ok());
        bytes.ok_or("no byte count").cannot(format!("read {path}"))
    }

    fn empty() -> std::io::Result<Self> {
        let mut command = isolated(&[unshare(), words("cat")].concat());
        let pipe = Stdio::piped;
        let holder = command.stdin(pipe()).stdout(pipe()).stderr(pipe());
        let mut lan = Self {
            holder: holder.spawn()?,
        };
        // Wait for `cat` to echo a line, which proves that unshare has finished. Running nsenter
        // any sooner would enter the host's network.
        let holder = &mut lan.holder;
        if let (Some(stdin), Some(stdout)) = (&mut holder.stdin, &mut holder.stdout)
            && stdin.write_all(b"\n").is_ok()
            && stdout.read_exact(&mut [0]).is_ok()
        {
            return Ok(lan);
        }
        let mut error_message = Vec::new();
        if let Some(stderr) = &mut holder.stderr {
            stderr.read_to_end(&mut error_message)?;
        }
        Err(std::io::Error::other(error_text(&error_message)))
    }

    fn enter(&self, command: &[String]) -> Command {
        let user = match is_root() {
            true => "",
            false => "--user --preserve-credentials",
        };
        let holder = self.holder.id();
        let enter = format!("nsenter --target {holder} {user} --net --mount --wd --");
        isolated(&[&words(&enter), command].concat())
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        let _ = self.holder.kill();
        let _ = self.holder.wait();
    }
}

/// A command in a process group of its own, so that Ctrl-C reaches only the lab, which then stops
/// its children in order.
fn isolated(line: &[String]) -> Command {
    let mut command = Command::new(&line[0]);
    command.args(&line[1..]).env("PATH", search_path());
    command.stdin(Stdio::null()).process_group(0);
    command
}

/// ip, tc, nft and the peers live in sbin, which is not on an ordinary user's path.
fn search_path() -> std::ffi::OsString {
    let mut path = std::env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    path.push(":/usr/sbin:/sbin");
    path
}

fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

fn error_text(stderr: &[u8]) -> String {
    let text = String::from_utf8_lossy(stderr);
    text.trim().trim_end_matches('.').into()
}
