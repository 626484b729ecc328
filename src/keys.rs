//! Key files: `ripplecast keygen`, and reading them back.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use ripplecast_proto::keys::{KeyError, SharedKey, SigningKey};
use serde_json::json;

use crate::console::{Console, OutputArgs};
use crate::exit::{Exit, Failure};
use crate::words;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("kind").required(true))]
pub(crate) struct Args {
    /// Write a secret that encrypts, for --key on both sides
    #[arg(long, value_name = "FILE", group = "kind")]
    shared: Option<PathBuf>,
    /// Write a secret for `send --sign`, and FILE.pub for `recv --trust`
    #[arg(long, value_name = "FILE", group = "kind")]
    signing: Option<PathBuf>,
    #[command(flatten)]
    output: OutputArgs,
}

/// Far above any real key file or table, and keeps /dev/zero from filling the memory.
const MAX_FILE: u64 = 4 << 20;

pub(crate) fn generate(args: Args) -> Result<(), Failure> {
    let console = Console::new(args.output);
    let outcome = random().and_then(|secret| match (&args.shared, &args.signing) {
        (Some(path), _) => write_shared(path, SharedKey::from_bytes(secret), &console),
        (_, Some(path)) => write_signing(path, SigningKey::from_bytes(secret), &console),
        (None, None) => unreachable!("the parser requires one"),
    });
    console.conclude(outcome)
}

pub(crate) fn load<K>(path: &Path, parse: fn(&[u8]) -> Result<K, KeyError>) -> Result<K, Failure> {
    let name = words::path(path);
    let text = read_small(path).map_err(|error| {
        Exit::Failed.because(format!(
            "cannot read the key {name}: {error}; \
             check the path, or make one with `ripplecast keygen`"
        ))
    })?;
    parse(&text).map_err(|error| Exit::Usage.because(format!("cannot use {name}: {error}")))
}

pub(crate) fn read_small(path: &Path) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    match File::open(path)?.take(MAX_FILE).read_to_end(&mut text)? as u64 {
        MAX_FILE => Err(io::Error::other("it is far too large")),
        _ => Ok(text),
    }
}

pub(crate) fn public_path(signing: &Path) -> PathBuf {
    signing.with_added_extension("pub")
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], Failure> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Exit::Failed.because(format!("the system gave no randomness: {error}")))?;
    Ok(bytes)
}

fn write_shared(path: &Path, key: SharedKey, console: &Console) -> Result<(), Failure> {
    create(path, 0o600, &key.to_text())?;
    let (fingerprint, name) = (key.fingerprint(), quote(path));
    console.say(format!(
        "wrote shared key {fingerprint}\n\
         Copy it to each machine over a safe channel, and add to send and recv: --key {name}"
    ));
    console.event(json!({
        "event": "key", "kind": "shared", "fingerprint": fingerprint,
        "path": words::exact_path(path),
    }));
    Ok(())
}

fn write_signing(path: &Path, key: SigningKey, console: &Console) -> Result<(), Failure> {
    let public = public_path(path);
    create(path, 0o600, &key.to_text())?;
    create(&public, 0o644, &key.public_key().to_text())
        .inspect_err(|_| drop(fs::remove_file(path)))?;
    let fingerprint = key.fingerprint();
    console.say(format!(
        "wrote signing key {fingerprint}\n\
         Keep the secret on the sender, and add to send: --sign {}\n\
         Copy the public half to the receivers, and add to recv: --trust {}",
        quote(path),
        quote(&public)
    ));
    console.event(json!({
        "event": "key", "kind": "signing", "fingerprint": fingerprint,
        "path": words::exact_path(path), "public_path": words::exact_path(&public),
    }));
    Ok(())
}

fn create(path: &Path, mode: u32, text: &str) -> Result<(), Failure> {
    let mut options = OpenOptions::new();
    let file = options.write(true).create_new(true).mode(mode).open(path);
    let written = file.and_then(|mut file| {
        file.write_all(text.as_bytes())
            .and_then(|()| file.sync_all())
            .inspect_err(|_| drop(fs::remove_file(path)))
    });
    let name = words::path(path);
    written.map_err(|error| {
        Exit::Failed.because(match error.kind() {
            ErrorKind::AlreadyExists => {
                format!("{name} exists, and a key is never overwritten; choose another name")
            }
            _ => format!("cannot write {name}: {error}; choose a folder that you can write to"),
        })
    })
}

fn quote(path: &Path) -> String {
    words::quote(path.as_os_str().as_bytes())
}
