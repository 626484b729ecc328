//! The `recv` command that matches a sender.

use std::net::{IpAddr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ripplecast_sender::{DEFAULT_GROUP, Route};

use super::Args;
use crate::keys::public_path;
use crate::subscribers;
use crate::words::quote;

/// The command that receives this transfer. It will run on another host, so it names none of this
/// host's interfaces, by name or by index.
pub(super) fn command(args: &Args, route: &Route) -> String {
    let mut command = String::from("ripplecast recv");
    let group = SocketAddr::new(route.group.ip(), route.group.port());
    command.extend(route.listen.map(subscribers::from_flag));
    if route.multicast && group != DEFAULT_GROUP {
        command += &format!(" --group {}", quote(group.to_string().as_bytes()));
    }
    let source = args.interface.as_ref().and_then(|text| text.parse().ok());
    if let Some(source) = source.filter(|&source| wants_source(group.ip(), source)) {
        command += &format!(" --source {source}");
    }
    if let Some(key) = &args.key {
        command += &format!(" --key {}", key_file(key, key));
    }
    if let Some(key) = &args.sign {
        command += &format!(" --trust {}", key_file(key, &public_path(key)));
    }
    let has_old_name = |path: &PathBuf| {
        args.since
            .iter()
            .any(|it| it.file_name() == path.file_name())
    };
    if args.paths.iter().any(has_old_name) {
        command += " --overwrite";
    }
    if args.is_pipe() && args.name.is_none() {
        command += " --stdout";
    }
    command
}

/// Whether `--source` is needed. Routers forward a source-specific group only to receivers that
/// name the source.
fn wants_source(group: IpAddr, source: IpAddr) -> bool {
    match (group, source) {
        (IpAddr::V4(group), IpAddr::V4(_)) => group.octets()[0] == 232,
        (IpAddr::V6(group), IpAddr::V6(_)) => group.segments()[0] & 0xfff0 == 0xff30,
        _ => false,
    }
}

/// A key that came through a pipe has no name that a receiver could use.
fn key_file(given: &Path, wanted: &Path) -> String {
    match given.is_file() && !given.starts_with("/dev/fd") {
        true => quote(wanted.as_os_str().as_bytes()),
        false => "FILE".into(),
    }
}
