//! Sources that are unreadable, that grow, or that hold links.
