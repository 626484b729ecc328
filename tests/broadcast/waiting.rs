//! Whom a sender waits for, and whom it leaves behind.
