//! Which of the host's interfaces a receiver wants.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};

use crate::error::NetError;
use crate::interface::{Interface, Interfaces};
use crate::{group, sys};

#[derive(Debug)]
pub(crate) struct Selection {
    group: IpAddr,
    /// If there are none, every interface that suits the group is taken.
    choices: Vec<Choice>,
}

/// An interface that was asked for.
#[derive(Debug)]
struct Choice {
    key: Key,
    /// The interface that last answered to the key. It stands while no other does.
    name: Option<String>,
}

#[derive(Debug)]
enum Key {
    NameOrAddress(String),
    /// The scope of an IPv6 group.
    Index(u32),
}

impl Selection {
    /// With `wait`, an interface that is missing is no error, unless none could have its name.
    pub(crate) fn new(
        group: SocketAddr,
        asked: &[String],
        all: &Interfaces,
        wait: bool,
    ) -> Result<Self, NetError> {
        let keys = asked.iter().cloned().map(Key::NameOrAddress);
        let mut choices = Vec::new();
        for key in keys.chain(group::scope(group).map(Key::Index)) {
            let name = match key.find(all) {
                Ok(interface) => Some(interface.name.clone()),
                Err(_) if wait && key.is_possible() => None,
                Err(error) => return Err(error),
            };
            choices.push(Choice { key, name });
        }
        let group = group.ip();
        Ok(Self { group, choices })
    }

    /// Whether it takes every interface that suits.
    pub(crate) fn is_open(&self) -> bool {
        self.choices.is_empty()
    }

    /// What was asked for and has never been there, in words.
    pub(crate) fn missing(&self) -> Vec<String> {
        let missing = self.choices.iter().filter(|choice| choice.name.is_none());
        missing.map(|choice| choice.key.describe()).collect()
    }

    /// The interfaces to listen on now. `is_member` tells those that it listens on already.
    pub(crate) fn pick<'a>(
        &mut self,
        all: &'a Interfaces,
        is_member: impl Fn(&Interface) -> bool,
    ) -> Vec<&'a Interface> {
        for choice in &mut self.choices {
            // An interface that is made anew keeps its name, but not its index.
            let is_settled = matches!(choice.key, Key::Index(_)) && choice.name.is_some();
            if let (false, Ok(interface)) = (is_settled, choice.key.find(all)) {
                choice.name = Some(interface.name.clone());
            }
        }
        if !self.is_open() {
            let names: HashSet<_> = self.choices.iter().flat_map(|it| &it.name).collect();
            return all.0.iter().filter(|it| names.contains(&it.name)).collect();
        }
        let (group, stacking) = (self.group, sys::stacking());
        let is_held = all.holding(group).is_some();
        let suits = |it: &Interface| {
            // The interface above gets these packets: instead of a port, or as well as a parent.
            let is_below = stacking.ports.contains(&it.index)
                || (stacking.parents.contains(&it.index) && it.address_for(group).is_none());
            match group {
                _ if group.is_multicast() => (it.can_multicast || it.is_loopback) && !is_below,
                _ if group.is_loopback() => it.is_loopback,
                _ if group.is_unspecified() => it.address_for(group).is_some() || is_member(it),
                _ => it.has_address(group) || (is_member(it) && !is_held),
            }
        };
        // A membership outlasts its link being down.
        let wanted = |it: &&Interface| suits(it) && (it.is_up || is_member(it));
        all.0.iter().filter(wanted).collect()
    }
}

impl Key {
    fn find<'a>(&self, all: &'a Interfaces) -> Result<&'a Interface, NetError> {
        match self {
            Self::NameOrAddress(text) => all.find(text),
            Self::Index(index) => all.numbered(*index),
        }
    }

    fn is_possible(&self) -> bool {
        let Self::NameOrAddress(text) = self else {
            return true;
        };
        match text.parse::<IpAddr>() {
            Ok(address) => !address.is_multicast() && !address.is_unspecified(),
            Err(_) => (1..libc::IFNAMSIZ).contains(&text.len()) && !text.contains(['/', ':', ' ']),
        }
    }

    fn describe(&self) -> String {
        match self {
            Self::NameOrAddress(text) if text.parse::<IpAddr>().is_ok() => {
                format!("address {text}")
            }
            Self::NameOrAddress(name) => format!("interface {name}"),
            Self::Index(index) => format!("interface %{index}"),
        }
    }
}
