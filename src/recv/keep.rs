//! `recv --keep-shard`: receives the file out of sight, and keeps one shard of it.

use std::fs;
use std::io::ErrorKind;
use std::ops::ControlFlow;
use std::path::PathBuf;

use ripplecast_receiver::{Builder, EntryKind, FailReason, Offer, Received, Receiver};
use ripplecast_store::{Error, Progress, Sharder, shard_name};

use super::args::Args;
use crate::console::{Console, Row};
use crate::exit::{Exit, Failure};
use crate::signals::Signals;
use crate::{shards, units, words};

pub(super) struct ShardWriter {
    sharder: Sharder,
    out: PathBuf,
    /// Holds the whole file meanwhile. Its name is fixed, so that a later run resumes.
    whole: PathBuf,
}

impl ShardWriter {
    pub(super) fn new(args: &Args) -> Result<Option<Self>, Failure> {
        let (Some(shard), layout) = (args.keep_shard, &args.layout) else {
            return Ok(None);
        };
        if shard >= layout.shards() {
            return Err(Exit::Usage.because(format!(
                "layout {layout} has no shard {shard}; give --keep-shard from 0 to {}",
                layout.shards() - 1
            )));
        }
        Ok(Some(Self {
            sharder: Sharder::new(layout.clone())
                .only(shard)
                .overwrite(args.overwrite),
            out: args.out.clone(),
            whole: args.out.join(format!(".ripplecast-{}", shard_name(shard))),
        }))
    }

    pub(super) fn direct(&self, builder: Builder) -> Builder {
        let sharder = self.sharder.clone();
        let builder = builder.folder(&self.whole).overwrite(true).accept(suits);
        builder.owner_confirms(move |manifest| {
            sharder.shard_len(&String::from_utf8_lossy(manifest.name()), manifest.size())
        })
    }

    /// Writes and syncs the shard, removes the whole file, and returns the shard's path. Only then
    /// may the sender hear that the transfer is stored.
    pub(super) fn shard(
        &self,
        received: &Received,
        receiver: &Receiver,
        console: &mut Console,
        signals: &Signals,
    ) -> Result<Vec<PathBuf>, Failure> {
        let mut progress = |progress: Progress| {
            console.progress(&[Row::Bar {
                label: "sharding".into(),
                fraction: progress.done as f64 / progress.total as f64,
                text: units::size(progress.done),
            }]);
            match signals.came() {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        };
        let (id, mut kept) = (received.offer.id(), Vec::new());
        for file in &received.paths {
            let made = self.sharder.write(file, &[&self.out], &mut progress);
            // The file must be gone before the receiver is let go on, and may publish another.
            let removed = made.is_ok().then(|| fs::remove_file(file));
            receiver.confirm(id, made.as_ref().map(drop).map_err(reason));
            let made = made.map_err(shards::failure).map_err(|failure| {
                let (cause, file) = (failure.message, words::path(file));
                failure
                    .exit
                    .because(format!("{cause}. The whole file waits in {file}"))
            })?;
            kept.extend(made.shards.into_iter().map(|(_, path)| path));
            removed.transpose().map_err(|error| {
                Exit::Failed.because(format!("cannot remove {}: {error}", words::path(file)))
            })?;
        }
        Ok(kept)
    }
}

impl Drop for ShardWriter {
    fn drop(&mut self) {
        // It fails, rightly, while the folder holds something to resume from.
        let _ = fs::remove_dir(&self.whole);
    }
}

/// Whether the transfer is a stream or a single file.
pub(super) fn suits(offer: &Offer) -> bool {
    let entries = offer.manifest().map(|manifest| manifest.entries());
    entries.is_none_or(|all| matches!(all, [entry] if entry.kind() == EntryKind::File))
}

/// What the sender is told when no shard could be written.
fn reason(error: &Error) -> FailReason {
    match error {
        Error::Interrupted => FailReason::Interrupted,
        Error::Exists { .. } => FailReason::Exists,
        Error::Io { source, .. }
            if matches!(
                source.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded
            ) =>
        {
            FailReason::DiskFull
        }
        _ => FailReason::CannotWrite,
    }
}
