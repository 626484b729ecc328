//! The real sender and receiver state machines against each other, through the channel model, on a
//! virtual clock.

mod auto_rate;
mod bottleneck;
mod compression;
mod feedback;
mod one_way;
mod sources_first;
mod world;
