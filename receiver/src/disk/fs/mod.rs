//! File system calls. Below an open folder no path is handed to the system whole: each step is one
//! name, opened relative to a folder handle without following links.

pub(super) mod attributes;
pub(super) mod inheritance;
pub(super) mod mounts;
pub(super) mod sparse;
pub(super) mod sync;
pub(super) mod sys;
pub(super) mod tree;
