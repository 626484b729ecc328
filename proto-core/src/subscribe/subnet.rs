//! A range of addresses that may subscribe.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

/// A range of IP addresses in CIDR notation, such as `10.0.0.0/8` or `fd00::/8`. An address with
/// no prefix length stands for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subnet(IpNet);

/// Text that is no [`Subnet`].
#[derive(Debug, thiserror::Error)]
#[error("write an address or a range, like 10.0.0.7, 10.0.0.0/8 or fd00::/8")]
#[non_exhaustive]
pub struct SubnetError;

impl Subnet {
    /// Whether `address` is in the range.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl FromStr for Subnet {
    type Err = SubnetError;

    fn from_str(text: &str) -> Result<Self, SubnetError> {
        let text = text.trim();
        let range = match text.parse::<IpAddr>() {
            Ok(address) => address.into(),
            Err(_) => text.parse::<IpNet>().map_err(|_| SubnetError)?,
        };
        // IPv4 subscribers are known by their plain addresses, and never as ::ffff:a.b.c.d.
        let unmapped = match (range.addr().to_canonical(), range) {
            (IpAddr::V4(plain), IpNet::V6(mapped)) => (mapped.prefix_len().checked_sub(96))
                .and_then(|prefix| IpNet::new(plain.into(), prefix).ok()),
            _ => None,
        };
        Ok(Subnet(unmapped.unwrap_or(range).trunc()))
    }
}

impl fmt::Display for Subnet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
