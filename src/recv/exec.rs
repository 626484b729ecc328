//! `recv --exec`. A sender chooses the names, so they never become part of the shell's line.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Stdio;

use ripplecast_receiver::Received;
use serde_json::json;

use crate::console::Console;
use crate::exit::{Exit, Failure};
use crate::signals::Signals;
use crate::words;

pub(super) async fn run(
    command: &OsStr,
    received: &Received,
    console: &Console,
    signals: Signals,
) -> Result<(), Failure> {
    let offer = &received.offer;
    // Absolute, so that no name can pass for an option, and a script may change its folder.
    let absolute = |path| std::path::absolute(path).unwrap_or_else(|_| Path::to_owned(path));
    let paths: Vec<_> = received
        .paths
        .iter()
        .map(|path| absolute(path.as_path()))
        .collect();
    let hash = words::file_hash(offer.manifest().map(|manifest| &**manifest));
    let bytes = offer.size().unwrap_or(received.progress.verified);
    let signer = offer.signer().map(|key| key.fingerprint());
    let (line, program) = shell_line(command);
    let running = tokio::process::Command::new("/bin/sh")
        .arg("-c")
        .args([&line, program])
        .args(&paths)
        .env(
            "RIPPLECAST_PATH",
            paths.first().cloned().unwrap_or_default(),
        )
        .env("RIPPLECAST_NAME", OsStr::from_bytes(offer.name()))
        .env("RIPPLECAST_ID", offer.id().to_string())
        .env("RIPPLECAST_BYTES", bytes.to_string())
        .env("RIPPLECAST_HASH", hash.unwrap_or_default())
        .env("RIPPLECAST_SIGNER", signer.unwrap_or_default())
        .env(
            "RIPPLECAST_ALREADY_THERE",
            if received.already_there { "1" } else { "0" },
        )
        .stdin(Stdio::null())
        // Stdout is for events.
        .stdout(io::stderr())
        .status();
    // An installer that is cut short does more harm than a slow stop.
    let status = signals.protect(running).await;
    let code = status.as_ref().ok().and_then(|status| status.code());
    console.event(json!({"event": "exec", "id": offer.id().to_string(), "status": code}));
    let cause = match status {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    let name = ripplecast_receiver::escape(offer.name());
    Err(Exit::Failed.because(format!("{name} was received, but --exec failed: {cause}")))
}

/// The shell's line, and its `$0`. A lone program gets the paths as arguments. Nothing is added
/// to a longer line, where `rm lock` would also remove what was received.
fn shell_line(command: &OsStr) -> (OsString, &OsStr) {
    let word = command.as_bytes().trim_ascii();
    let is_syntax = |byte: &u8| byte.is_ascii_whitespace() || b";&|<>()".contains(byte);
    let mut line = OsStr::from_bytes(word).to_owned();
    if !word.is_empty() && !word.iter().any(is_syntax) {
        line.push(r#" "$@""#);
    } else if word.contains(&b'/') && Path::new(command).is_file() {
        return (r#""$0" "$@""#.into(), command);
    }
    (line, "ripplecast".as_ref())
}
