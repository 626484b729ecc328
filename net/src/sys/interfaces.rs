//! Listing interfaces with `getifaddrs`, which also gives their flags and those with no address.

use std::collections::HashMap;
use std::ffi::CStr;
use std::net::IpAddr;
use std::path::Path;
use std::{io, ptr};

use libc::c_int;

use super::{checked, ipv4, ipv6};
use crate::interface::{Interface, Subnet};

/// Linux sets `IFF_RUNNING` up to a second after the carrier comes.
const CARRIER: c_int = cfg_select! {
    target_os = "linux" => libc::IFF_LOWER_UP,
    _ => libc::IFF_RUNNING,
};

pub(crate) fn interfaces() -> io::Result<Vec<Interface>> {
    let mut head = ptr::null_mut();
    // SAFETY: `head` is a place for the list's address.
    checked(unsafe { libc::getifaddrs(&mut head) })?;
    let (mut list, mut places) = (Vec::<Interface>::new(), HashMap::new());
    let mut next = head;
    // SAFETY: each link is null or points to an entry, which lives until the list is freed.
    while let Some(entry) = unsafe { next.as_ref() } {
        next = entry.ifa_next;
        // SAFETY: every entry has a name, ended by a zero.
        let label = unsafe { CStr::from_ptr(entry.ifa_name) };
        // An address with a label is listed under a name like `eth0:1`.
        let name = label.to_string_lossy();
        let name = name.split(':').next().unwrap_or_default();
        if !places.contains_key(name)
            && let Some(interface) = describe(name, label, entry.ifa_flags as c_int)
        {
            places.insert(name.to_owned(), list.len());
            list.push(interface);
        }
        if let Some(interface) = places.get(name).map(|&at| &mut list[at]) {
            // SAFETY: the entry is from `getifaddrs`, and the list is not yet freed.
            interface.subnets.extend(unsafe { subnet(entry) });
            // SAFETY: as above.
            interface.mac = interface.mac.or(unsafe { mac(entry) });
        }
    }
    // SAFETY: the list came from `getifaddrs`, and nothing borrowed from it is left.
    unsafe { libc::freeifaddrs(head) };
    Ok(list)
}

/// Gives `None` if the interface has just gone.
fn describe(name: &str, label: &CStr, flags: c_int) -> Option<Interface> {
    // SAFETY: the label ends with a zero.
    let index = unsafe { libc::if_nametoindex(label.as_ptr()) };
    let in_sysfs = |entry| Path::new("/sys/class/net").join(name).join(entry).exists();
    (index != 0).then(|| Interface {
        name: name.to_owned(),
        index,
        mtu: mtu(label).unwrap_or(1500),
        is_loopback: flags & libc::IFF_LOOPBACK != 0,
        is_wireless: in_sysfs("phy80211") || in_sysfs("wireless"),
        mac: None,
        is_up: flags & libc::IFF_UP != 0,
        has_carrier: flags & CARRIER != 0,
        can_multicast: flags & libc::IFF_MULTICAST != 0,
        subnets: Vec::new(),
    })
}

/// # Safety
/// The entry must belong to a live list from `getifaddrs`.
unsafe fn subnet(entry: &libc::ifaddrs) -> Option<Subnet> {
    // SAFETY: the address is null or valid.
    let family = c_int::from(unsafe { entry.ifa_addr.as_ref() }?.sa_family);
    let read = |address: *mut libc::sockaddr| match family {
        _ if address.is_null() => None,
        // SAFETY: the address and the mask both have the layout of the address's family.
        libc::AF_INET => Some(IpAddr::from(ipv4(unsafe {
            address
                .cast::<libc::sockaddr_in>()
                .read_unaligned()
                .sin_addr
        }))),
        // SAFETY: as above.
        libc::AF_INET6 => Some(IpAddr::from(ipv6(unsafe {
            address
                .cast::<libc::sockaddr_in6>()
                .read_unaligned()
                .sin6_addr
        }))),
        _ => None,
    };
    Some(Subnet {
        address: read(entry.ifa_addr)?,
        mask: read(entry.ifa_netmask)?,
    })
}

/// # Safety
/// The entry must belong to a live list from `getifaddrs`.
unsafe fn mac(entry: &libc::ifaddrs) -> Option<[u8; 6]> {
    // SAFETY: the address is null or valid.
    let family = c_int::from(unsafe { entry.ifa_addr.as_ref() }?.sa_family);
    cfg_select! {
        any(target_os = "linux", target_os = "android") => {
            if family != libc::AF_PACKET {
                return None;
            }
            // SAFETY: an address of this family has this layout.
            let link = unsafe { entry.ifa_addr.cast::<libc::sockaddr_ll>().read_unaligned() };
            link.sll_addr.get(..link.sll_halen.into())?.try_into().ok()
        }
        _ => {
            if family != libc::AF_LINK {
                return None;
            }
            let link = entry.ifa_addr.cast::<libc::sockaddr_dl>();
            // SAFETY: an address of this family has this layout. Its data is the interface's name
            // and then its address, and may run past the declared array.
            unsafe {
                let data = (&raw const (*link).sdl_data).cast::<u8>();
                let address = data.add((*link).sdl_nlen.into()).cast::<[u8; 6]>();
                ((*link).sdl_alen == 6).then(|| address.read())
            }
        }
    }
}

#[cfg(any(target_os = "linux", target_vendor = "apple"))]
fn mtu(name: &CStr) -> Option<u32> {
    use socket2::{Domain, Socket, Type};
    use std::os::fd::AsRawFd;

    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    // SAFETY: all zeros is a valid request.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let field = &mut request.ifr_name[..libc::IFNAMSIZ - 1];
    for (place, &byte) in field.iter_mut().zip(name.to_bytes()) {
        *place = byte as libc::c_char;
    }
    // SAFETY: this call takes an `ifreq`, and writes only within it.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFMTU as _, &mut request) })
        .ok()?;
    // SAFETY: the call has set this member of the union.
    unsafe { request.ifr_ifru.ifru_mtu }.try_into().ok()
}

#[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
fn mtu(_: &CStr) -> Option<u32> {
    None
}
