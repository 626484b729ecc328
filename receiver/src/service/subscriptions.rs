//! Keeps the subscriptions alive, and tells the owner how they stand.

use ripplecast_proto::wire::Interest;

use super::state::Service;
use crate::event::Event;

impl Service {
    pub(super) fn renew_subscriptions(&mut self) {
        if self.upstream.is_empty() {
            return;
        }
        let now = self.now();
        let changes =
            self.upstream
                .renew(now, |address| match self.engine.is_resting(Some(address)) {
                    true => Interest::Rest,
                    false => self.interest,
                });
        (self.engine).set_mirrors(now, &Vec::from_iter(self.upstream.addresses()));
        if changes.is_empty() {
            return;
        }
        self.status.subscriptions = self.upstream.statuses();
        self.publish_status();
        // A follower outlasts a sender that refuses it, as it outlasts any other failure.
        match self.upstream.refusal().filter(|_| !self.policy.follow) {
            Some(refusal) => self.end(Err(refusal.into())),
            None => (changes.into_iter())
                .for_each(|it| self.events.send_if_room(Event::Subscription(it))),
        }
    }
}
