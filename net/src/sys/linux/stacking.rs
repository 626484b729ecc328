//! Asking the kernel which interfaces lie below others. `/sys` may show another namespace's.

use std::io::{self, Read};

use socket2::{Socket, Type};

use crate::interface::Stacking;

/// The sizes of `nlmsghdr`, `ifinfomsg` and `rtattr`.
const MESSAGE_HEADER: usize = 16;
const LINK_HEADER: usize = 16;
const ATTRIBUTE_HEADER: usize = 4;
/// The most that the kernel puts in one part of a dump.
const MAX_PART: usize = 32 << 10;

/// What the kernel does not tell counts as not stacked, which only costs needless joins.
pub(crate) fn stacking() -> Stacking {
    let mut stacking = Stacking::default();
    if let Err(error) = dump_links(|link| note(link, &mut stacking).unwrap_or(())) {
        tracing::debug!(%error, "cannot tell the ports of bridges and bonds");
    }
    stacking
}

fn dump_links(mut each: impl FnMut(&[u8])) -> io::Result<()> {
    let protocol = Some(libc::NETLINK_ROUTE.into());
    let mut socket = Socket::new(libc::AF_NETLINK.into(), Type::DGRAM.nonblocking(), protocol)?;
    let mut request = Vec::from(((MESSAGE_HEADER + LINK_HEADER) as u32).to_ne_bytes());
    request.extend(libc::RTM_GETLINK.to_ne_bytes());
    request.extend(((libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16).to_ne_bytes());
    request.resize(MESSAGE_HEADER + LINK_HEADER, 0);
    socket.send(&request)?;
    let mut part = vec![0; MAX_PART];
    loop {
        // The kernel makes each part as the one before is read, so there is never a wait.
        let len = socket.read(&mut part)?;
        let mut rest = &part[..len];
        while let Some(len) = u32_at(rest, 0) {
            let body = rest.get(MESSAGE_HEADER..len as usize);
            let Some(link) = body.filter(|_| u16_at(rest, 4) == Some(libc::RTM_NEWLINK)) else {
                return Ok(());
            };
            each(link);
            rest = after(rest, len as usize);
        }
    }
}

fn note(link: &[u8], stacking: &mut Stacking) -> Option<()> {
    let (index, attributes) = (u32_at(link, 4)?, link.get(LINK_HEADER..)?);
    let info = attribute(attributes, libc::IFLA_LINKINFO)?;
    // The members of a VRF have a master too, but take their own packets.
    if attribute(info, libc::IFLA_INFO_SLAVE_KIND).is_some_and(|kind| kind != b"vrf\0") {
        stacking.ports.insert(index);
    }
    let parent_is_here = attribute(attributes, libc::IFLA_LINK_NETNSID).is_none();
    let is_up = u32_at(link, 8)? & libc::IFF_UP as u32 != 0;
    let kind = attribute(info, libc::IFLA_INFO_KIND)?;
    if matches!(kind, b"macvlan\0" | b"ipvlan\0") && parent_is_here && is_up {
        let parent = attribute(attributes, libc::IFLA_LINK)?;
        stacking.parents.insert(u32_at(parent, 0)?);
    }
    Some(())
}

fn attribute(mut rest: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let len = usize::from(u16_at(rest, 0)?);
        let value = rest.get(ATTRIBUTE_HEADER..len)?;
        if u16_at(rest, 2)? & libc::NLA_TYPE_MASK as u16 == kind {
            return Some(value);
        }
        rest = after(rest, len);
    }
}

/// What follows a message or an attribute of `len` bytes, and its padding.
fn after(bytes: &[u8], len: usize) -> &[u8] {
    bytes.get(len.next_multiple_of(4)..).unwrap_or_default()
}

fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}
