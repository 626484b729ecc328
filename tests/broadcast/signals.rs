//! Signals, alone and in quick succession.
