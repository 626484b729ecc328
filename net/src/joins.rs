//! The kernel's memberships of one group, and the sockets that hold them.
//!
//! Linux allows a socket 20 memberships in IPv4, and as many as fit `optmem_max` in IPv6. The
//! socket that is read holds the first. The rest go to extra sockets that are never bound or read.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, InterfaceIndexOrAddress::Index, Socket, Type};

use crate::interface::Interface;
use crate::sys;

/// Enough for 5,000 interfaces.
const MAX_EXTRA_SOCKETS: usize = 256;
/// The extra sockets take at most one in this many of the files that the process may open.
const SHARE_OF_FILES: usize = 8;

#[derive(Debug)]
pub(crate) struct Joins {
    pub(crate) group: IpAddr,
    pub(crate) source: Option<IpAddr>,
    extra: Vec<Socket>,
    /// For each interface's index, the extra socket that holds its membership, or else the reader.
    holders: HashMap<u32, Option<usize>>,
}

impl Joins {
    pub(crate) fn new(group: IpAddr, source: Option<IpAddr>) -> Self {
        Self {
            group,
            source,
            extra: Vec::new(),
            holders: HashMap::new(),
        }
    }

    pub(crate) fn uses_extra_sockets(&self) -> bool {
        self.holders.values().any(Option::is_some)
    }

    /// Joins on the first socket that has room, unless it has joined there already.
    pub(crate) fn join(&mut self, reader: &Socket, interface: &Interface) -> io::Result<()> {
        if !self.group.is_multicast() || self.holders.contains_key(&interface.index) {
            return Ok(());
        }
        let mut holder = None;
        while let Err(error) = self.enter(self.socket(reader, holder), interface) {
            let next = holder.map_or(0, |at| at + 1);
            if !is_full(&error) {
                return Err(error);
            } else if next == self.extra.len() {
                if next >= MAX_EXTRA_SOCKETS.min(sys::max_open_files() / SHARE_OF_FILES) {
                    return Err(error);
                }
                let domain = Domain::for_address(SocketAddr::new(self.group, 0));
                let socket = Socket::new(domain, Type::DGRAM, None)?;
                self.enter(&socket, interface)?;
                self.extra.push(socket);
                holder = Some(next);
                break;
            }
            holder = Some(next);
        }
        self.holders.insert(interface.index, holder);
        Ok(())
    }

    /// Also for an interface that is gone, whose membership would go on taking room.
    pub(crate) fn leave(&mut self, reader: &Socket, index: u32) {
        if let Some(holder) = self.holders.remove(&index) {
            self.exit(self.socket(reader, holder), index);
        }
    }

    /// Leaves and joins with nothing in between. In IGMPv3 and MLDv2 the join then cancels the
    /// leave message before that is sent. If the join fails, the interface is left.
    pub(crate) fn renew(&mut self, reader: &Socket, interface: &Interface) {
        if let Some(&holder) = self.holders.get(&interface.index) {
            let socket = self.socket(reader, holder);
            self.exit(socket, interface.index);
            if self.enter(socket, interface).is_err() {
                self.holders.remove(&interface.index);
            }
        }
    }

    /// The cause of a failed join, with its cure if there is one.
    pub(crate) fn explain(&self, error: io::Error) -> io::Error {
        let cure = match (error.raw_os_error(), self.group) {
            (Some(libc::EMFILE), _) => "name fewer interfaces, or raise `ulimit -n`",
            (_, IpAddr::V4(_)) if is_full(&error) => {
                "name fewer interfaces, or raise net.ipv4.igmp_max_memberships or `ulimit -n`"
            }
            _ if is_full(&error) => {
                "name fewer interfaces, or raise net.core.optmem_max or `ulimit -n`"
            }
            (Some(libc::EINVAL), IpAddr::V6(_)) => "IPv6 needs an MTU of 1280 or more there",
            _ => return error,
        };
        io::Error::new(error.kind(), format!("{error}; {cure}"))
    }

    fn socket<'a>(&'a self, reader: &'a Socket, holder: Option<usize>) -> &'a Socket {
        holder.map_or(reader, |at| &self.extra[at])
    }

    fn enter(&self, socket: &Socket, interface: &Interface) -> io::Result<()> {
        match (self.group, self.source) {
            // The kernel may join the group and then find no room for the source.
            (group, Some(source)) => sys::join_source(socket, group, source, interface)
                .inspect_err(|_| self.exit(socket, interface.index)),
            (IpAddr::V4(group), _) => socket.join_multicast_v4_n(&group, &Index(interface.index)),
            (IpAddr::V6(group), _) => socket.join_multicast_v6(&group, interface.index),
        }
    }

    fn exit(&self, socket: &Socket, index: u32) {
        // It fails only if there is no such membership.
        let _ = match self.group {
            IpAddr::V4(group) => socket.leave_multicast_v4_n(&group, &Index(index)),
            IpAddr::V6(group) => socket.leave_multicast_v6(&group, index),
        };
    }
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::ENOMEM))
}
