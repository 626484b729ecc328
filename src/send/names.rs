//! Lists of names that stay short, however many there are.

use std::fmt::Display;

pub(super) const MAX_NAMED: usize = 20;

/// The first few `names`, and a count of the rest of `total`.
pub(super) fn list(names: impl IntoIterator<Item = impl Display>, total: usize) -> String {
    let names = names.into_iter().take(MAX_NAMED);
    let names: Vec<_> = names.map(|name| name.to_string()).collect();
    match total - names.len() {
        0 => names.join(", "),
        more => format!("{} and {more} more", names.join(", ")),
    }
}
