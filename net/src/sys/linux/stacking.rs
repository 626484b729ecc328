//! Asking the kernel which interfaces lie below others. `/sys` may show another namespace's.

use super::netlink::{LINK_FLAGS, LINK_INDEX, LinkMessage, attribute, bytes_at};
use crate::interface::Stacking;

/// What the kernel does not tell counts as not stacked, which only costs needless joins.
pub(crate) fn stacking() -> Stacking {
    let mut stacking = Stacking::default();
    LinkMessage::new([0; _]).dump(libc::RTM_GETLINK, |link| {
        note(&link, &mut stacking);
    });
    stacking
}

fn note(link: &LinkMessage, stacking: &mut Stacking) -> Option<()> {
    let field = |at| bytes_at(&link.header, at).map(u32::from_ne_bytes);
    let info = link.attribute(libc::IFLA_LINKINFO)?;
    // The members of a VRF have a master too, but take their own packets.
    if attribute(info, libc::IFLA_INFO_SLAVE_KIND).is_some_and(|kind| kind != b"vrf\0") {
        stacking.ports.insert(field(LINK_INDEX)?);
    }
    let parent_is_here = link.attribute(libc::IFLA_LINK_NETNSID).is_none();
    let is_up = field(LINK_FLAGS)? & libc::IFF_UP as u32 != 0;
    let kind = attribute(info, libc::IFLA_INFO_KIND)?;
    if matches!(kind, b"macvlan\0" | b"ipvlan\0") && parent_is_here && is_up {
        stacking.parents.insert(link.number(libc::IFLA_LINK)?);
    }
    Some(())
}
