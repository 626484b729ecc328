//! How much memory this process can still take, for the memory limits of senders and receivers.

use std::fmt;
use std::io;
use std::path::Path;

/// The tightest bound on this process's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Headroom {
    /// The bytes that are left under it.
    pub bytes: usize,
    bound: Bound,
}

/// A sender's or receiver's memory limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    /// The limit.
    pub bytes: usize,
    /// What has made it lower than it would be, if anything has.
    pub lowered_by: Option<Headroom>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Bound {
    Cgroup,
    AddressSpace,
    Data,
    Ram,
}

impl Limit {
    /// The limit that the owner has `requested`, or else the default, as far as the host allows.
    pub fn new(requested: Option<usize>) -> Self {
        Self::within(requested, bounds(Path::new("/")))
    }

    fn within(requested: Option<usize>, bounds: impl Iterator<Item = Headroom>) -> Self {
        // Whoever asks for more than the free RAM may have swap in mind.
        let tightest = bounds.filter(|it| requested.is_none() || it.bound != Bound::Ram);
        let (tightest, wanted) = (tightest.min(), requested.unwrap_or(DEFAULT));
        // The rest is for stacks, the socket's buffer, the page cache and other programs.
        let allowed = tightest.map_or(usize::MAX, |Headroom { bytes, .. }| match requested {
            Some(_) => bytes / 4 * 3,
            None => (bytes / 2).max((bytes / 4 * 3).min(COMFORTABLE)),
        });
        Limit {
            bytes: wanted.min(allowed),
            lowered_by: tightest.filter(|_| allowed < wanted),
        }
    }
}

impl Headroom {
    /// The error for a memory limit that cannot be raised to the `needed` bytes.
    pub fn too_little(self, needed: usize) -> io::Error {
        let needed = (needed / 3 * 4).div_ceil(1 << 20);
        let message = format!("it needs at least {needed} MiB of memory, and {self}");
        io::Error::new(io::ErrorKind::OutOfMemory, message)
    }
}

/// Says what is left, and how to get more.
impl fmt::Display for Headroom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (whose, cure) = match self.bound {
            Bound::Cgroup => (
                "the cgroup's limit leaves",
                "raise the container's limit or the unit's MemoryMax",
            ),
            Bound::AddressSpace => ("the limit on address space leaves", "raise it (ulimit -v)"),
            Bound::Data => ("the limit on data leaves", "raise it (ulimit -d)"),
            Bound::Ram => (
                "this host has",
                "free some, or set a memory limit that counts on swap",
            ),
        };
        write!(f, "{whose} only {} MiB free; {cure}", self.bytes >> 20)
    }
}

/// The socket buffer to ask for. Linux lets twice that fill, and charges it to the cgroup.
pub(crate) fn socket_buffer(wanted: usize) -> usize {
    cgroup(Path::new("/")).map_or(wanted, |left| wanted.min(left / 16))
}

const DEFAULT: usize = 1 << 30;
/// Enough for a file of any size. Below it, the default takes more than half of what is free.
const COMFORTABLE: usize = 64 << 20;

/// Every bound that can be found. `root` is where `proc` and `sys` are.
fn bounds(root: &Path) -> impl Iterator<Item = Headroom> {
    let kibibytes = |file: &str, name| Some(field(&root.join(file), name)?.saturating_mul(1024));
    let under = |limit: Option<usize>, used| {
        Some(limit?.saturating_sub(kibibytes("proc/self/status", used).unwrap_or(0)))
    };
    let (address_space, data) = crate::sys::memory_limits();
    let ram = kibibytes("proc/meminfo", "MemAvailable:").or_else(crate::sys::physical_memory);
    let all = [
        (cgroup(root), Bound::Cgroup),
        (under(address_space, "VmSize:"), Bound::AddressSpace),
        (under(data, "VmData:"), Bound::Data),
        (ram, Bound::Ram),
    ];
    (all.into_iter()).filter_map(|(bytes, bound)| {
        Some(Headroom {
            bytes: bytes?,
            bound,
        })
    })
}

/// The least that this process's cgroup or any above it has left, in either version of cgroups.
/// Cached files can be dropped, so they do not count as used.
fn cgroup(root: &Path) -> Option<usize> {
    let memberships = std::fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let left = memberships.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (mount, limits, used): (_, &[_], _) = match controllers {
            "" => ("", &["memory.max", "memory.high"], ["anon", "shmem"]),
            _ if controllers.split(',').any(|it| it == "memory") => (
                "memory",
                &["memory.limit_in_bytes"],
                ["total_rss", "total_shmem"],
            ),
            _ => return None,
        };
        // A container may be shown the host's path, and have its own cgroup at the mount's top.
        let levels = Path::new(path.trim_start_matches('/')).ancestors();
        let left = levels.filter_map(|level| {
            let folder = root.join("sys/fs/cgroup").join(mount).join(level);
            let read = |name| {
                std::fs::read_to_string(folder.join(name))
                    .ok()?
                    .trim()
                    .parse()
                    .ok()
            };
            let limit: usize = limits.iter().filter_map(read).min()?;
            let used = used
                .iter()
                .filter_map(|name| field(&folder.join("memory.stat"), name));
            Some(limit.saturating_sub(used.sum()))
        });
        left.min()
    });
    left.min()
}

/// The number after `name`, in a file with a name and a number on each line.
fn field(path: &Path, name: &str) -> Option<usize> {
    let text = std::fs::read_to_string(path).ok()?;
    let mut lines = text.lines().map(str::split_whitespace);
    let number = lines.find_map(|mut words| (words.next()? == name).then(|| words.next())?);
    number?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn host(files: &[(&str, &str)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        root
    }

    #[test]
    fn the_tightest_cgroup_above_counts_less_what_cannot_be_dropped() {
        let root = host(&[
            ("proc/self/cgroup", "0::/lab.slice/recv.service\n"),
            ("sys/fs/cgroup/lab.slice/recv.service/memory.max", "max\n"),
            ("sys/fs/cgroup/lab.slice/recv.service/memory.high", "9000\n"),
            ("sys/fs/cgroup/lab.slice/memory.max", "8000\n"),
            (
                "sys/fs/cgroup/lab.slice/memory.stat",
                "anon_thp 1\nanon 500\nfile 7000\nshmem 20\n",
            ),
        ]);
        assert_eq!(cgroup(root.path()), Some(7480));
    }

    #[test]
    fn a_container_on_cgroups_version_1_finds_its_limit_at_the_top() {
        let root = host(&[
            (
                "proc/self/cgroup",
                "5:cpu,cpuacct:/docker/1f\n4:memory:/docker/1f\n0::/\n",
            ),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "8000\n"),
            (
                "sys/fs/cgroup/memory/memory.stat",
                "rss 1\ntotal_rss 1000\n",
            ),
        ]);
        assert_eq!(cgroup(root.path()), Some(7000));
        assert_eq!(cgroup(host(&[]).path()), None);
    }

    #[test]
    fn free_ram_is_read_in_kibibytes() {
        let root = host(&[(
            "proc/meminfo",
            "MemTotal:  999999 kB\nMemAvailable:    2048 kB\n",
        )]);
        let (bytes, bound) = (2 * MIB, Bound::Ram);
        assert_eq!(bounds(root.path()).min(), Some(Headroom { bytes, bound }));
    }

    #[test]
    fn a_limit_leaves_room_beside_it() {
        for (requested, free, bound, expected) in [
            (None, 8000, Bound::Ram, 1024),
            (None, 256, Bound::Ram, 128),
            (None, 100, Bound::Cgroup, 64),
            (None, 40, Bound::Data, 30),
            (Some(2000), 256, Bound::Ram, 2000),
            (Some(2000), 256, Bound::Cgroup, 192),
            (Some(150), 256, Bound::AddressSpace, 150),
        ] {
            let (bytes, wanted) = (free * MIB, requested.unwrap_or(1024));
            let bounds = [Headroom { bytes, bound }].into_iter();
            let limit = Limit::within(requested.map(|it| it * MIB), bounds);
            assert_eq!(limit.bytes, expected * MIB);
            assert_eq!(limit.lowered_by.is_some(), expected < wanted);
        }
    }
}
