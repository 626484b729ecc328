//! End-to-end tests of the real program. No packet leaves the host: each test has a group of its
//! own on the loopback interface, or makes its own namespaces.

mod advice;
mod basics;
mod captures;
mod choosing;
mod compression;
mod counting;
#[cfg(target_os = "linux")]
mod device_updates;
#[cfg(target_os = "linux")]
mod devices;
#[cfg(target_os = "linux")]
mod diagnosis;
mod exclusions;
mod feedback;
mod files;
mod firewalls;
mod follow;
mod histories;
mod joining;
mod landing;
mod networks;
#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod next_hops;
mod old_copies;
mod partials;
mod pipes;
mod program;
mod reasons;
mod relays;
mod resends;
mod resume;
mod shards;
mod signals;
mod small_machines;
mod sources;
mod subscriptions;
mod support;
mod trust;
mod updates;
mod waiting;
