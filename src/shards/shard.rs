//! `ripplecast shard`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use ripplecast_store::{Layout, Sharded, Sharder};
use serde_json::json;

use super::findings::hex;
use super::{Console, failure};
use crate::exit::Failure;
use crate::units;
use crate::words::count;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The file to split
    file: PathBuf,
    /// The code, such as lrc:6,4,2 or rs:16,12. `ripplecast layouts` compares them
    #[arg(long, value_name = "SPEC", default_value = "azure")]
    layout: Layout,
    /// The folder for shard-00, shard-01 and so on. Repeat it to deal them over several disks
    #[arg(long, short, value_name = "DIR", required = true)]
    out: Vec<PathBuf>,
    /// Write only this shard
    #[arg(long, value_name = "N")]
    shard: Option<usize>,
    /// Replace the shards of another file or layout
    #[arg(long)]
    overwrite: bool,
    /// Write one JSON event per line to stdout
    #[arg(long)]
    pub(super) json: bool,
}

pub(super) fn run(args: Args, console: &mut Console) -> Result<(), Failure> {
    let mut sharder = Sharder::new(args.layout.clone()).overwrite(args.overwrite);
    if let Some(shard) = args.shard {
        sharder = sharder.only(shard);
    }
    let made = sharder.write(&args.file, &args.out, |p| console.progress(p));
    let made = made.map_err(failure)?;

    for (shard, path) in &made.shards {
        let path = path.to_string_lossy();
        console.event(json!({"event": "written", "shard": shard, "path": path}));
    }
    console.say(format!(
        "split {:?}, {}, into {} of {} with layout {} in {}",
        made.name,
        units::size(made.len),
        count(made.shards.len(), "shard"),
        units::size(made.shard_len),
        args.layout,
        units::duration(console.elapsed())
    ));
    let total = made.shard_len * args.layout.shards() as u64;
    let losses = args.layout.losses_survived();
    console.say(format!(
        "the whole set takes {}, and survives the loss of any {losses} of its {} shards",
        units::size(total),
        args.layout.shards()
    ));
    warn_of_vital_folders(&args.layout, &made, console);
    console.event(json!({
        "event": "sharded", "name": made.name, "bytes": made.len, "blake3": hex(made.hash),
        "layout": args.layout.to_string(), "shards": made.shards.len(),
        "shard_bytes": made.shard_len, "total_bytes": total, "losses_survived": losses,
    }));
    Ok(())
}

/// Whoever names several folders expects to survive the loss of one.
fn warn_of_vital_folders(layout: &Layout, made: &Sharded, console: &mut Console) {
    let mut folders = BTreeMap::<_, Vec<usize>>::new();
    for (shard, path) in &made.shards {
        folders.entry(path.parent()).or_default().push(*shard);
    }
    if folders.len() > 1 && folders.values().any(|lost| !layout.survives(lost)) {
        console.warn(format!(
            "with only {} folders, losing one can lose the file. \
             Use more folders, or a layout with more parity",
            folders.len()
        ));
    }
}
