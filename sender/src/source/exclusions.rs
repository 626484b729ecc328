//! The patterns that keep files out of a transfer.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::SetupError;

/// Patterns in the syntax of `.gitignore`, of which the last that matches decides.
#[derive(Default)]
pub(crate) struct Exclusions(Option<Gitignore>);

impl Exclusions {
    pub(crate) fn new(patterns: &[String]) -> Result<Self, SetupError> {
        if patterns.is_empty() {
            return Ok(Self(None));
        }
        let invalid =
            |error| SetupError::Invalid(format!("cannot exclude by that pattern: {error}"));
        // With this root, paths are matched as they are given.
        let mut builder = GitignoreBuilder::new(".");
        for pattern in patterns {
            builder.add_line(None, pattern).map_err(invalid)?;
        }
        builder.build().map(Some).map(Self).map_err(invalid)
    }

    /// `path` starts below the folder that the patterns are relative to.
    pub(super) fn excludes(&self, path: &[u8], is_folder: bool) -> bool {
        let matched = |all: &Gitignore| all.matched(OsStr::from_bytes(path), is_folder).is_ignore();
        self.0.as_ref().is_some_and(matched)
    }
}
