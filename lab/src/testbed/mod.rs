//! Real programs on a private LAN of network namespaces.

mod files;
mod lan;
mod netem;
mod peers;
mod process;
mod race;
mod trial;

pub use netem::{Model, Netem};
pub use peers::Tool;
pub use race::Race;

/// Splits fixed text into a command line. Arguments that may contain spaces must be pushed
/// separately.
fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(String::from).collect()
}

/// A command line as a POSIX shell would need it.
fn quoted(command: &[String]) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || "%+,-./:=@_".contains(c);
    let quote = |word: &String| match !word.is_empty() && word.chars().all(plain) {
        true => word.clone(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    };
    command.iter().map(quote).collect::<Vec<_>>().join(" ")
}
