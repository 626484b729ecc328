//! From the paths on the command line to the sender's inputs.

use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use ripplecast_sender::{Builder, ReadAt, Schedule, Transfer};
use ripplecast_store::{Error, ShardSet, is_shard_set};

use super::Args;
use crate::console::Console;
use crate::exit::{Exit, Failure};
use crate::{shards, words};

/// The originals that are decoded from shards.
pub(super) struct Sources(Vec<Identity>);

/// A name and a hash.
type Identity = (String, [u8; 32]);

struct Original(ShardSet);

impl Sources {
    pub(super) fn add(
        args: &Args,
        mut builder: Builder,
        console: &Console,
    ) -> Result<(Builder, Self), Failure> {
        if args.is_pipe() {
            return Ok((add_pipe(args, builder, console)?, Self(Vec::new())));
        }
        if args.name.is_some() {
            return Err(Exit::Usage
                .because("--name is for standard input (-); a file is sent under its own name"));
        }
        // One set may be spread over several of the paths.
        let mut sets: Vec<(Identity, Vec<&PathBuf>)> = Vec::new();
        for path in &args.paths {
            if args.keep_shards || !is_shard_set(path) {
                builder = builder.path(path);
                continue;
            }
            let part = ShardSet::open(&[path]).map_err(shards::failure)?;
            let original = (part.name().to_owned(), part.hash());
            match sets.iter_mut().find(|(known, _)| *known == original) {
                Some((_, paths)) => paths.push(path),
                None => sets.push((original, vec![path])),
            }
        }
        for ((name, _), paths) in &sets {
            let set = ShardSet::open(paths).map_err(shards::failure)?;
            set.check_restorable().map_err(|error| {
                let failure = shards::failure(error);
                let hint = "or add --keep-shards to send them as they are";
                failure.exit.because(format!("{}, {hint}", failure.message))
            })?;
            console.say(format!(
                "{} holds shards of {}: sending that original (--keep-shards sends the shards)",
                words::path(paths[0]),
                words::path(name.as_ref())
            ));
            for stray in set.strays() {
                let path = words::path(&stray.path);
                console.warn(format!("skipped {path}: it {}", stray.detail));
            }
            builder = builder.reader(name.as_bytes(), Original(set));
        }
        let originals = sets.into_iter().map(|(original, _)| original);
        Ok((builder, Self(originals.collect())))
    }

    /// Fails if shards decoded to something other than the file that they describe. An original
    /// that has been left out of the transfer is no fault of its shards.
    pub(super) fn check(&self, transfer: &Transfer) -> Result<(), Failure> {
        let is_wrong = |(name, hash): &Identity| {
            let mut entries = transfer.manifest.iter().flat_map(|all| all.top_level());
            entries.any(|entry| entry.path() == name.as_bytes() && entry.hash() != Some(hash))
        };
        match self.0.iter().any(is_wrong) {
            true => Err(shards::failure(Error::Mismatch)),
            false => Ok(()),
        }
    }
}

impl ReadAt for Original {
    fn size(&self) -> u64 {
        self.0.len()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buf).map_err(io::Error::other)
    }
}

pub(super) fn is_too_few(error: &io::Error) -> bool {
    let inner = error.get_ref().and_then(|inner| inner.downcast_ref());
    matches!(inner, Some(Error::TooFew { .. }))
}

fn add_pipe(args: &Args, builder: Builder, console: &Console) -> Result<Builder, Failure> {
    if args.paths.len() > 1 {
        return Err(Exit::Usage.because("standard input (-) is sent alone; name no other path"));
    }
    if args.schedule == Some(Schedule::Interleaved) {
        return Err(Exit::Usage
            .because("a pipe is read once, so it cannot be interleaved; leave out --schedule"));
    }
    if io::stdin().is_terminal() {
        console.warn("reading from the terminal; end the input with Ctrl-D");
    }
    let name = args
        .name
        .as_ref()
        .map_or(&b"stdin"[..], |name| name.as_bytes());
    Ok(builder.stream(name, io::stdin()))
}
