//! The id in a receiver's reports, by which a sender counts it.
//!
//! A machine that runs again must have the same id, whatever its address or destination. Clones of
//! one disk image must not, and nor must two receivers that run at once. So the id is a hash of the
//! machine, the group, the label, and the lowest number that no running receiver holds.

mod machine;
mod reservation;

use std::io;
use std::net::SocketAddr;

use ripplecast_net::NetError;

use machine::Machine;
use reservation::Reservation;

/// An id that no other receiver on this machine takes until this value is dropped.
pub(crate) struct Identity {
    id: u64,
    _reservation: Option<Reservation>,
}

impl Identity {
    /// `label` is empty unless the user gave one.
    pub(crate) fn claim(group: SocketAddr, label: &str) -> Result<Self, NetError> {
        let name = fingerprint(&Machine::this()?, group, label);
        Ok(Self::lowest_free(&name, Reservation::take))
    }

    pub(crate) fn id(&self) -> u64 {
        self.id
    }

    fn lowest_free(
        fingerprint: &[u8; 32],
        reserve: impl Fn(u64) -> io::Result<Option<Reservation>>,
    ) -> Self {
        let found = (0..MAX_AT_ONCE).find_map(|number| {
            let id = numbered(fingerprint, number);
            Some((id, reserve(id).transpose()?))
        });
        let cause = match found {
            Some((id, Ok(reservation))) => {
                return Self {
                    id,
                    _reservation: Some(reservation),
                };
            }
            Some((_, Err(error))) => error.to_string(),
            None => format!("{MAX_AT_ONCE} are running"),
        };
        // A shared id makes a sender count too few and wait. A random one could make it count one
        // copy twice, and report a success that is false.
        tracing::warn!(
            "cannot tell this receiver from others on this machine ({cause}), so a sender may \
             count them as one; give each a label"
        );
        Self {
            id: numbered(fingerprint, 0),
            _reservation: None,
        }
    }
}

/// Receivers of one group and label on one machine. It only bounds the search.
const MAX_AT_ONCE: u32 = 4096;

/// A derived key, so that no report gives away the machine id or a MAC address.
fn fingerprint(machine: &Machine, group: SocketAddr, label: &str) -> [u8; 32] {
    // The scope of an IPv6 group is an interface's index, which can change between runs.
    let group = SocketAddr::new(group.ip(), group.port()).to_string();
    let mut hasher = blake3::Hasher::new_derive_key("ripplecast 2 receiver identity");
    for part in [group.into_bytes(), label.into()]
        .iter()
        .chain(&machine.traits())
    {
        hasher.update(&(part.len() as u64).to_be_bytes());
        hasher.update(part);
    }
    hasher.finalize().into()
}

fn numbered(fingerprint: &[u8; 32], number: u32) -> u64 {
    let hash = blake3::keyed_hash(fingerprint, &number.to_be_bytes());
    u64::from_be_bytes(*hash.as_bytes().first_chunk().expect("a hash has 32 bytes"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A fingerprint that no other test, and no other run of the tests, has.
    fn unique() -> [u8; 32] {
        let mut fingerprint = [0; 32];
        getrandom::fill(&mut fingerprint).unwrap();
        fingerprint
    }

    #[test]
    fn the_lowest_free_number_is_taken_and_freed() {
        let name = unique();
        let claim = || Identity::lowest_free(&name, Reservation::take);
        let [first, second, third] = [claim(), claim(), claim()];
        let ids = [first.id(), second.id(), third.id()];
        assert_eq!(ids, [0, 1, 2].map(|number| numbered(&name, number)));
        drop(second);
        // A child that another test is starting holds a copy of every descriptor until its exec.
        let is_free = (0..500).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            claim().id() == ids[1]
        });
        assert!(is_free);
    }

    #[test]
    fn without_a_reservation_every_run_has_the_first_id() {
        let name = unique();
        let forbidden = Identity::lowest_free(&name, |_| Err(io::Error::other("forbidden")));
        let crowded = Identity::lowest_free(&name, |_| Ok(None));
        assert_eq!([forbidden.id(), crowded.id()], [numbered(&name, 0); 2]);
    }

    #[test]
    fn the_group_its_port_and_the_label_each_make_another_receiver() {
        let machine = Machine::this().unwrap();
        let of = |group: &str, label| fingerprint(&machine, group.parse().unwrap(), label);
        let plain = of("[ff02::1:5]:7", "");
        assert_eq!(plain, of("[ff02::1:5%3]:7", ""));
        assert_ne!(plain, of("[ff02::1:6]:7", ""));
        assert_ne!(plain, of("[ff02::1:5]:8", ""));
        assert_ne!(plain, of("[ff02::1:5]:7", "left"));
    }
}
