//! `ripplecast repair` and `ripplecast extend`.

use std::io;
use std::path::PathBuf;

use ripplecast_store::{Error, Repair, Repaired};
use serde_json::json;

use super::findings;
use super::{Console, failure};
use crate::exit::Failure;
use crate::units;
use crate::words::count;

#[derive(clap::Args)]
#[command(after_help = "If the only faults in sight are missing shards, \
    only what rebuilds them is read. Otherwise every piece is checked first.")]
pub(crate) struct Args {
    /// The folders that hold the shards, or shard files
    #[arg(value_name = "DIR", required = true)]
    paths: Vec<PathBuf>,
    /// Rebuild only these shards. Their repair sets are all that has to be present
    #[arg(long, value_name = "N", value_delimiter = ',')]
    shard: Vec<usize>,
    /// Check every piece for rot, whatever faults are in sight
    #[arg(long)]
    scrub: bool,
    /// Put missing shards here, and damaged ones whose own disk takes no writes
    #[arg(long, short, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Write one JSON event per line to stdout
    #[arg(long)]
    pub(super) json: bool,
}

#[derive(clap::Args)]
pub(crate) struct ExtendArgs {
    /// The folders that hold the shards, or shard files
    #[arg(value_name = "DIR", required = true)]
    paths: Vec<PathBuf>,
    /// How many parity shards to add
    #[arg(long, value_name = "COUNT")]
    add: usize,
    /// Put the new shards here instead of beside the others
    #[arg(long, short, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Write one JSON event per line to stdout
    #[arg(long)]
    pub(super) json: bool,
}

pub(super) fn run(args: Args, console: &mut Console) -> Result<(), Failure> {
    let set = findings::open(&args.paths, console)?;
    let mut request = Repair::new().scrub(args.scrub);
    for &shard in &args.shard {
        request = request.shard(shard);
    }
    if let Some(out) = &args.out {
        request = request.out(out);
    }
    let report = set.repair(&request, |p| console.progress(p));
    let report = report.map_err(|error| with_what_is_possible(error, &args))?;
    for rebuilt in &report.rebuilt {
        findings::show(&rebuilt.was, console);
    }
    show(&report, "rebuilt", "repaired", console);
    if report.unchecked > 0 && args.shard.is_empty() {
        console.say(format!(
            "{} went unread; --scrub or `ripplecast verify` checks them for rot",
            count(report.unchecked, "shard")
        ));
    }
    Ok(())
}

pub(super) fn extend(args: ExtendArgs, console: &mut Console) -> Result<(), Failure> {
    let set = findings::open(&args.paths, console)?;
    let report = set.extend(args.add, args.out.as_deref(), |p| console.progress(p));
    show(&report.map_err(failure)?, "added", "extended", console);
    Ok(())
}

fn show(report: &Repaired, verb: &str, event: &str, console: &mut Console) {
    for fault in &report.remaining {
        findings::show(fault, console);
    }
    for rebuilt in &report.rebuilt {
        let path = rebuilt.path.to_string_lossy();
        let aside = rebuilt.set_aside.as_ref().map(|p| p.to_string_lossy());
        console.say(match &aside {
            Some(aside) => format!("{path}: {verb}; what had that name is now {aside}"),
            None => format!("{path}: {verb}"),
        });
        console.event(json!({
            "event": "written", "shard": rebuilt.was.shard, "path": path, "set_aside": aside,
            "not_replaced": rebuilt.not_replaced,
        }));
        if let (Some(damaged), Some(cause)) = (&rebuilt.was.path, &rebuilt.not_replaced) {
            console.warn(format!(
                "{} cannot be replaced ({cause}) and stays damaged. Use {path} in its place",
                damaged.display()
            ));
        }
    }
    let read = units::size(report.bytes_read);
    let work = match report.rebuilt.len() {
        0 => "nothing to rebuild".into(),
        shards => format!(
            "{verb} {} from {} by {}",
            count(shards, "shard"),
            count(report.read_from.len(), "shard"),
            match report.local {
                true => "local repair",
                false => "global decode",
            }
        ),
    };
    console.say(match report.bytes_checked {
        0 => format!("{work}; read {read}"),
        checked => format!(
            "{work}; read {read}, {} of it to look for rot",
            units::size(checked)
        ),
    });
    let shards: Vec<_> = report.rebuilt.iter().map(|r| r.was.shard).collect();
    console.event(json!({
        "event": event, "shards": shards, "read_from": report.read_from, "local": report.local,
        "bytes_read": report.bytes_read, "bytes_checked": report.bytes_checked,
        "unchecked": report.unchecked,
    }));
}

fn with_what_is_possible(error: Error, args: &Args) -> Failure {
    let hint = match &error {
        Error::TooFew { repairable, .. } if !repairable.is_empty() => {
            let numbers: Vec<_> = repairable.iter().map(usize::to_string).collect();
            format!(
                ", or rebuild what can be with --shard {}",
                numbers.join(",")
            )
        }
        Error::Io { source, .. } if args.out.is_none() && refuses_writes(source) => {
            ". Add --out DIR to rebuild on another disk".into()
        }
        _ => String::new(),
    };
    let mut failure = failure(error);
    failure.message += &hint;
    failure
}

fn refuses_writes(error: &io::Error) -> bool {
    use io::ErrorKind::{PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(
        error.kind(),
        PermissionDenied | QuotaExceeded | ReadOnlyFilesystem | StorageFull
    )
}
