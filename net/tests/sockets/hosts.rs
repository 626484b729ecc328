//! Hosts made of network namespaces, which end with the test.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;

use crate::skip::skip;

const INSIDE: &str = "RIPPLECAST_TEST_IN_NAMESPACE";

pub(crate) struct Host(File);

/// Runs the calling test again as root of a user namespace, where it may make hosts.
pub(crate) fn in_namespace(test: impl Future<Output = ()>) {
    if std::env::var_os(INSIDE).is_some() {
        return super::run(test);
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--net"]);
        command
    };
    let trial = unshare().args("ip link add type veth".split(' ')).output();
    if !trial.is_ok_and(|trial| trial.status.success()) {
        return skip("unshare, ip, veth and user namespaces");
    }
    let mut again = unshare();
    again.arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
    let output = again.args(["--exact", &name]).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(text.contains("ok. 1 passed"), "{text}");
}

impl Host {
    pub(crate) fn new() -> Self {
        // SAFETY: the call touches no memory, and moves only this thread.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
        let host = Self(File::open("/proc/thread-self/ns/net").unwrap());
        host.set("ipv6/conf/default/accept_dad", "0");
        host.run("ip link set lo up");
        host
    }

    /// Moves this thread to the host. Sockets stay on the host where they were opened.
    pub(crate) fn enter(&self) {
        // SAFETY: the call touches no memory, and moves only this thread.
        assert_eq!(unsafe { libc::setns(self.0.as_raw_fd(), 0) }, 0);
    }

    /// Runs commands that are separated by semicolons.
    pub(crate) fn run(&self, commands: &str) {
        self.enter();
        let output = Command::new("sh").args(["-ec", commands]).output().unwrap();
        assert!(output.status.success(), "{commands}: {output:?}");
    }

    pub(crate) fn set(&self, setting: &str, value: &str) {
        self.enter();
        std::fs::write(format!("/proc/sys/net/{setting}"), value).unwrap();
    }

    /// Joins two hosts by `ethN`. This one is 10.0.N.1 and fdNN::1; the other ends in 2.
    pub(crate) fn connect(&self, other: &Self, n: u8) {
        let there = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        self.run(&format!(
            "ip link add eth{n} type veth peer name eth{n} netns {there}"
        ));
        for (host, end) in [(self, 1), (other, 2)] {
            host.run(&format!(
                "ip addr add 10.0.{n}.{end}/24 dev eth{n}; ip link set eth{n} up;
                 ip addr add fd{n:02}::{end}/64 dev eth{n}; ip addr add fe80::{end}/64 dev eth{n}"
            ));
        }
        // Asking for a link makes the kernel act on its new carrier now.
        for host in [self, other] {
            host.run(&format!("ip link show eth{n}"));
        }
    }
}
