//! All that a builder has been told.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::time::Duration;

use ripplecast_net::RecvOptions;
use ripplecast_proto::receive::{Offer, Settings};

use crate::output::{Storing, Target};
use crate::recording::Recording;
use crate::tap::Taps;

pub(crate) struct Options {
    pub(crate) socket: RecvOptions,
    /// Takes the place of every socket.
    pub(crate) recording: Option<Recording>,
    /// The senders and relays to subscribe to.
    pub(crate) from: Vec<String>,
    pub(crate) settings: Settings,
    pub(crate) target: Target,
    pub(crate) memory: Option<usize>,
    pub(crate) storing: Storing,
    pub(crate) base: Option<PathBuf>,
    pub(crate) thread_priorities: bool,
    pub(crate) policy: Policy,
    pub(crate) taps: Taps,
}

/// Which transfers the owner wants, and for how long.
#[derive(Default)]
pub(crate) struct Policy {
    pub(crate) names: Vec<String>,
    pub(crate) accept: Option<Accept>,
    pub(crate) follow: bool,
    pub(crate) timeout: Option<Duration>,
    /// A sender hears that a transfer is stored only once the owner has said so.
    pub(crate) owner_confirms: bool,
}

pub(crate) type Accept = Box<dyn FnMut(&Offer) -> bool + Send>;

impl Policy {
    pub(crate) fn wants(&mut self, offer: &Offer) -> bool {
        let mut others = offer
            .manifest()
            .into_iter()
            .flat_map(|manifest| manifest.top_level());
        (self.matches(offer.name()) || others.any(|entry| self.matches(entry.path())))
            && self.accept.as_mut().is_none_or(|accept| {
                catch_unwind(AssertUnwindSafe(|| accept(offer))).unwrap_or(false)
            })
    }

    /// A name such as `[draft].txt` is also its own pattern.
    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        let name = String::from_utf8_lossy(name);
        let matches = |pattern: &String| {
            *pattern == name || glob::Pattern::new(pattern).is_ok_and(|glob| glob.matches(&name))
        };
        self.names.is_empty() || self.names.iter().any(matches)
    }
}
