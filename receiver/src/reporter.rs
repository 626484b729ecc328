//! Sends reports, and puts into words why this host will not let them out.

use std::io::ErrorKind;
use std::mem;
use std::net::SocketAddr;

use ripplecast_net::ReplySocket;

pub(crate) struct Reporter {
    socket: ReplySocket,
    told_firewall: bool,
    told_route: bool,
}

impl Reporter {
    pub(crate) fn new(socket: ReplySocket) -> Self {
        Self {
            socket,
            told_firewall: false,
            told_route: false,
        }
    }

    /// Returns a warning the first time that a report meets each lasting obstacle.
    pub(crate) fn send(&mut self, report: &[u8], to: SocketAddr) -> Option<String> {
        let error = self.socket.try_send_to(report, to).err()?;
        let (ip, port) = (to.ip(), to.port());
        let is_firewall = error.raw_os_error() == Some(rustix::io::Errno::PERM.raw_os_error());
        let (told, cause) = match error.kind() {
            _ if is_firewall => (
                &mut self.told_firewall,
                format!(
                    "this host's firewall refuses them; allow outgoing UDP to {ip} port {port}"
                ),
            ),
            // The last two are the answers of `prohibit` and `blackhole` routes.
            ErrorKind::NetworkUnreachable
            | ErrorKind::HostUnreachable
            | ErrorKind::AddrNotAvailable
            | ErrorKind::PermissionDenied
            | ErrorKind::InvalidInput => (
                &mut self.told_route,
                format!(
                    "this host has no route to {ip}; add one, or an address on the sender's subnet"
                ),
            ),
            // A full buffer passes, and the sender asks again.
            _ => return None,
        };
        (!mem::replace(told, true)).then(|| format!("reports cannot reach the sender: {cause}"))
    }
}
