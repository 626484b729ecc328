//! Which receivers count as one.
