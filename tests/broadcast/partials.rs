//! Listing and clearing unfinished transfers.
