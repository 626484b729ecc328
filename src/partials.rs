//! `ripplecast partials`.

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ripplecast_receiver::{DiskError, Partial, PartialKind, PartialUsage, escape, partials};
use serde_json::{Value, json};

use crate::console::{self, Console, OutputArgs, merge, whole_percent};
use crate::exit::{Exit, Failure};
use crate::{units, words};

#[derive(clap::Args)]
#[command(
    after_help = "Run the same `recv` again to resume one. One that is untouched for 30 days \
                        is removed when the next transfer begins in its folder."
)]
pub(crate) struct Args {
    /// The folder that `recv` was given as --out, or as --state
    #[arg(value_name = "DIR", default_value = ".", value_hint = clap::ValueHint::DirPath)]
    folder: PathBuf,
    /// Remove those with these ids, or with no id all that are not in use
    #[arg(long, value_name = "ID", num_args = 0.., value_parser = parse_id)]
    clear: Option<Vec<u64>>,
    #[command(flatten)]
    output: OutputArgs,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let console = Console::new(args.output);
    let outcome = partials(&args.folder)
        .map_err(failure)
        .and_then(|all| match &args.clear {
            None => list(&all, &args, &console),
            Some(ids) => clear(&choose(all, ids, &args, &console)?, &console),
        });
    console.conclude(outcome)
}

/// Says what a receiver leaves behind in `folder`, which for a `device` is that of its state.
pub(crate) fn mention(folder: &Path, device: Option<&Path>, console: &Console) {
    let mut left = partials(folder).unwrap_or_default();
    let device = device.and_then(|path| std::path::absolute(path).ok());
    left.retain(|it| !it.in_use && (device.is_none() || it.device == device));
    let Some(first) = left.first() else {
        return;
    };
    let more = match left.len() - 1 {
        0 => String::new(),
        more => format!(", and {more} more"),
    };
    console.say(format!(
        "note: what has come of an unfinished transfer is kept for 30 days: {}{more}; \
         `ripplecast partials {}` lists it, and with --clear removes it",
        names(first),
        words::quote(folder.as_os_str().as_encoded_bytes())
    ));
}

fn list(all: &[Partial], args: &Args, console: &Console) -> Result<(), Failure> {
    let heading = [
        "id", "size", "received", "on disk", "touched", "expires", "state",
    ];
    let mut rows = vec![heading.map(String::from)];
    let mut row_names = vec!["name".to_owned()];
    for partial in all {
        match partial.usage() {
            Ok(Some(usage)) => {
                console.event(event("partial", partial, Some(&usage)));
                rows.push(row(partial, &usage));
                row_names.push(names(partial));
            }
            Ok(None) => {}
            Err(error) => console.warn(error),
        }
    }
    if all.is_empty() {
        console.say(format!(
            "no partial transfers in {}",
            words::path(&args.folder)
        ));
    }
    if rows.len() == 1 || args.output.json || args.output.quiet {
        return Ok(());
    }
    // Names stay outside the table, which would cut them short.
    let lines = console::table(1..4, &rows);
    let width = lines.iter().map(String::len).max().unwrap_or(0);
    let lines = lines
        .iter()
        .zip(row_names)
        .map(|(line, names)| format!("{line:width$}  {names}\n"));
    match io::stdout().write_all(lines.collect::<String>().as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Exit::Failed.because(format!("cannot write to stdout: {error}")))
        }
        _ => Ok(()),
    }
}

/// Those that `--clear` means. A wrong id fails here, before anything is removed.
fn choose(
    mut all: Vec<Partial>,
    ids: &[u64],
    args: &Args,
    console: &Console,
) -> Result<Vec<Partial>, Failure> {
    if let Some(id) = ids.iter().find(|&&id| all.iter().all(|it| it.id != id)) {
        let folder = words::quote(args.folder.as_os_str().as_encoded_bytes());
        return Err(Exit::Failed.because(format!(
            "there is no partial transfer {id:016x} in {folder}; `ripplecast partials {folder}` \
             lists those that there are"
        )));
    }
    all.retain(|partial| ids.is_empty() || ids.contains(&partial.id));
    for partial in all.extract_if(.., |partial| partial.in_use) {
        let busy = format!("a receiver is using {}", title(&partial));
        if !ids.is_empty() {
            return Err(Exit::Failed.because(format!("{busy}; stop that receiver first")));
        }
        console.say(format!("{busy}, so it stays"));
        console.event(event("kept", &partial, None));
    }
    Ok(all)
}

fn clear(chosen: &[Partial], console: &Console) -> Result<(), Failure> {
    if chosen.is_empty() {
        console.say("nothing to clear");
    }
    let mut errors = Vec::new();
    for partial in chosen {
        // State that cannot be measured may still be removable.
        let usage = partial.usage().ok().flatten();
        if let Err(error) = partial.remove() {
            errors.push(error);
            continue;
        }
        let freed =
            (usage.as_ref()).map(|it| format!(", which frees {}", units::size(it.disk_bytes)));
        console.say(format!(
            "cleared {}{}",
            title(partial),
            freed.unwrap_or_default()
        ));
        console.event(event("cleared", partial, usage.as_ref()));
    }
    let last = errors.pop();
    errors.into_iter().for_each(|error| console.warn(error));
    last.map_or(Ok(()), |error| Err(failure(error)))
}

fn row(partial: &Partial, usage: &PartialUsage) -> [String; 7] {
    let received = match (usage.received, usage.size) {
        (Some(received), Some(size @ 1..)) => {
            format!("{}%", whole_percent(received as f64 / size as f64))
        }
        (Some(received), _) => units::size(received),
        (None, _) => "?".into(),
    };
    let expires = match usage.expires.duration_since(SystemTime::now()) {
        _ if partial.in_use => "-".into(),
        Ok(left) => format!("in {}", roughly(left)),
        Err(_) => "expired".into(),
    };
    let state = match partial.kind {
        _ if partial.in_use => "in use",
        PartialKind::Files | PartialKind::Device => "resumable",
        PartialKind::Stream => "cut off",
        PartialKind::LaterVersion => "later version",
        _ => "damaged",
    };
    [
        format!("{:016x}", partial.id),
        usage.size.map_or("?".into(), units::size),
        received,
        units::size(usage.disk_bytes),
        format!(
            "{} ago",
            roughly(usage.touched.elapsed().unwrap_or_default())
        ),
        expires,
        state.into(),
    ]
}

fn event(event: &str, partial: &Partial, usage: Option<&PartialUsage>) -> Value {
    let kind = match partial.kind {
        PartialKind::Files => "files",
        PartialKind::Device => "device",
        PartialKind::Stream => "stream",
        PartialKind::LaterVersion => "later_version",
        _ => "damaged",
    };
    let names: Vec<_> = partial.names.iter().map(|name| escape(name)).collect();
    let described = json!({
        "event": event, "id": format!("{:016x}", partial.id), "kind": kind,
        "path": words::exact_path(&partial.path), "names": names,
        "name_count": partial.name_count, "in_use": partial.in_use,
        "device": partial.device.as_deref().map(words::exact_path),
    });
    let seconds = |time: SystemTime| time.duration_since(UNIX_EPOCH).map_or(0, |it| it.as_secs());
    let figures = usage.map(|usage| {
        json!({
            "size": usage.size, "received": usage.received, "disk_bytes": usage.disk_bytes,
            "touched": seconds(usage.touched), "expires": seconds(usage.expires),
        })
    });
    merge(described, figures.unwrap_or_default())
}

fn title(partial: &Partial) -> String {
    format!("{:016x} ({})", partial.id, names(partial))
}

fn names(partial: &Partial) -> String {
    const SHOWN: usize = 3;
    let shown: Vec<_> = partial
        .names
        .iter()
        .take(SHOWN)
        .map(|it| escape(it))
        .collect();
    let names = match partial.name_count.saturating_sub(shown.len()) {
        _ if shown.is_empty() => "unknown".into(),
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    };
    match (&partial.device, partial.kind) {
        (Some(device), _) => format!("{names} onto {}", words::path(device)),
        (None, PartialKind::Device) => format!("{names} onto a device"),
        (None, _) => names,
    }
}

/// To the nearest day, hour or minute.
fn roughly(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..60 => format!("{seconds} s"),
        seconds @ ..3600 => format!("{} min", (seconds + 30) / 60),
        seconds @ ..86_400 => format!("{} h", (seconds + 1800) / 3600),
        seconds => words::count((seconds + 43_200) / 86_400, "day"),
    }
}

fn parse_id(text: &str) -> Result<u64, &'static str> {
    let is_id = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    (u64::from_str_radix(text, 16).ok().filter(|_| is_id))
        .ok_or("an id is 16 hex digits, as listed. A folder goes before --clear")
}

fn failure(error: DiskError) -> Failure {
    Exit::Failed.because(error)
}
