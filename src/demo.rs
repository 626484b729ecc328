//! `ripplecast demo`: one sender and a few lossy receivers, on the loopback interface.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ripplecast_lab::channel::Impairment;
use ripplecast_receiver::{EntryKind, Event, Received, Receiver};
use ripplecast_sender::{Code, Rate, Sender, Transfer};
use serde_json::json;

use crate::console::{self, Console, OutputArgs, Row, merge};
use crate::exit::{Exit, Failure};
use crate::recv::{self, Impaired};
use crate::signals::Signals;
use crate::units::{self, parse_percent, parse_rate};
use crate::{keys, send, words};

#[derive(clap::Args)]
#[command(after_help = "No packet leaves this host, and the copies are removed at the end.")]
pub(crate) struct Args {
    /// The file or folder to send [default: this program]
    path: Option<PathBuf>,
    /// How many receivers to run
    #[arg(long, value_name = "N", default_value_t = 3,
          value_parser = clap::value_parser!(u8).range(1..=32))]
    receivers: u8,
    /// The share of packets that each receiver loses, up to 95%
    #[arg(long, value_name = "PERCENT", value_parser = loss, default_value = "10%")]
    loss: f64,
    /// Another bad network in place of --loss, in netem's words, such as 'loss gemodel 1% 10%'
    #[arg(long, value_name = "SPEC", conflicts_with = "loss")]
    impair: Option<Impairment>,
    /// The fountain code
    #[arg(long, value_parser = send::code(), ignore_case = true, default_value = "raptor")]
    code: Code,
    /// The sender's rate [default: 400mbit, and less for many receivers]
    #[arg(long, short, value_parser = parse_rate)]
    rate: Option<u64>,
    /// Make the packets and the losses repeatable
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    #[command(flatten)]
    output: OutputArgs,
}

struct Member {
    receiver: Receiver,
    model: Impaired,
    folder: PathBuf,
    received: Option<Received>,
}

const LOOPBACK: &str = if cfg!(target_os = "linux") {
    "lo"
} else {
    "127.0.0.1"
};
/// One host does the work of all, so they share a rate and a memory.
const ALL_RATES: u64 = 1_200_000_000;
const ALL_MEMORY: usize = 1 << 30;
const MAX_RATE: u64 = 400_000_000;
/// Loopback carries 65,536 bytes, but a demonstration should look like Ethernet.
const MTU: u32 = 1500;
const TIMEOUT: Duration = Duration::from_secs(15);
/// It gives up after sending this many times the data, so that no --impair makes it run for ever.
const MAX_PASSES: f64 = 100.0;
const REFRESH: Duration = Duration::from_millis(20);

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    Console::new(args.output).run(async |console, signals| demo(&args, console, signals).await)
}

async fn demo(args: &Args, console: &mut Console, mut signals: Signals) -> Result<(), Failure> {
    let path = args.path.clone().map_or_else(std::env::current_exe, Ok);
    let path = path.map_err(failed("find this program; name a file to send"))?;
    let scratch = tempfile::Builder::new()
        .prefix("ripplecast-demo-")
        .tempdir();
    let scratch = scratch.map_err(failed("make a temporary folder; set TMPDIR"))?;
    let mut members = Vec::new();
    let outcome = tokio::select! {
        outcome = broadcast(args, &path, scratch.path(), &mut members, console) => outcome,
        () = signals.first() => signals.check(),
    };
    if outcome.is_err() {
        console.clear();
        explain(&members, console);
    }
    // They must be done with the folder before it is removed.
    members.iter().for_each(|member| member.receiver.stop());
    for member in members {
        member.receiver.shutdown().await;
    }
    outcome
}

async fn broadcast(
    args: &Args,
    path: &Path,
    scratch: &Path,
    members: &mut Vec<Member>,
    console: &mut Console,
) -> Result<(), Failure> {
    let group = own_group()?;
    let rate = args
        .rate
        .unwrap_or(MAX_RATE.min(ALL_RATES / u64::from(args.receivers)));
    let (mut sender, transfer) = start_sender(args, path, group, rate, console).await?;
    let channel = match &args.impair {
        Some(impairment) => format!("each behind '{impairment}'"),
        None => format!("each losing {} of the packets", words::percent(args.loss)),
    };
    console.say(format!(
        "sending {} by multicast on the loopback interface at {}\n\
         to {}, {channel}, one way, with the {} code",
        words::contents(&transfer.name, transfer.manifest.as_deref()),
        units::rate(rate),
        words::count(args.receivers, "receiver"),
        args.code
    ));
    for number in 1..=args.receivers {
        members.push(Member::start(args, group, scratch, number)?);
    }
    let bits = transfer.source_symbols as f64 * f64::from(MTU * 8);
    let limit = TIMEOUT.as_secs_f64() * 2.0 + MAX_PASSES * bits / rate as f64;
    let started = Instant::now();
    while members.iter().any(|member| member.received.is_none()) {
        if started.elapsed().as_secs_f64() > limit {
            return Err(Exit::Incomplete.because("too few packets get through; ease --impair"));
        }
        tokio::time::sleep(REFRESH).await;
        while let Some(event) = ready(sender.next_event()).await {
            event.map_err(send::failure)?;
        }
        for member in members.iter_mut() {
            member.catch_up().await?;
        }
        console.progress(&members.iter().zip(1..).map(Member::row).collect::<Vec<_>>());
    }
    drop(sender);
    console.clear();
    report(path, members, console)
}

async fn start_sender(
    args: &Args,
    path: &Path,
    group: SocketAddr,
    rate: u64,
    console: &Console,
) -> Result<(Sender, Transfer), Failure> {
    let builder = ripplecast_sender::Builder::new()
        .path(path)
        .group(group)
        .interface(LOOPBACK)
        .mtu(MTU)
        .rate(Rate::Fixed(rate))
        .code(args.code);
    let builder = args.seed.into_iter().fold(builder, |b, seed| b.seed(seed));
    let mut sender = builder.start().map_err(send::failure)?;
    while let Some(event) = sender.next_event().await {
        match event.map_err(send::failure)? {
            ripplecast_sender::Event::Started(transfer) => return Ok((sender, transfer)),
            ripplecast_sender::Event::Skipped(all) => {
                all.iter()
                    .for_each(|one| console.warn(format!("skipped {one}")));
            }
            _ => {}
        }
    }
    Err(Exit::Failed.because("the sender ended unexpectedly"))
}

impl Member {
    fn start(args: &Args, group: SocketAddr, scratch: &Path, number: u8) -> Result<Self, Failure> {
        let impairment = (args.impair.clone()).unwrap_or(Impairment::random_loss(args.loss));
        let seed = args.seed.or(impairment.seed());
        let model = Impaired::new(
            &impairment,
            seed.map(|seed| seed.wrapping_add(number.into())),
        )?;
        let folder = scratch.join(number.to_string());
        let receiver = ripplecast_receiver::Builder::new()
            .folder(&folder)
            .group(group)
            .interface(LOOPBACK)
            .impair(model.clone())
            .memory((ALL_MEMORY / usize::from(args.receivers)).max(128 << 20))
            .timeout(TIMEOUT)
            .start();
        Ok(Self {
            receiver: receiver.map_err(|error| recv::failure(&error))?,
            model,
            folder,
            received: None,
        })
    }

    async fn catch_up(&mut self) -> Result<(), Failure> {
        while let Some(event) = ready(self.receiver.next_event()).await {
            if let Event::Complete(received) = event.map_err(|error| recv::failure(&error))? {
                self.received = Some(received);
            }
        }
        Ok(())
    }

    fn row((member, number): (&Self, u8)) -> Row {
        let status = member.receiver.status();
        let done = member.received.as_ref().map(|received| &received.progress);
        let (fraction, text) = match done.or(status.transfers.first()) {
            None => (0.0, String::new()),
            Some(progress) => (
                progress.bytes as f64 / progress.size.unwrap_or(0).max(1) as f64,
                format!(
                    "{}, {} loss",
                    units::size(progress.bytes),
                    words::percent(progress.loss)
                ),
            ),
        };
        Row::Bar {
            label: format!("receiver {number:>2}"),
            fraction,
            text,
        }
    }
}

/// Checks each copy against the original, and shows what it took.
fn report(original: &Path, members: &[Member], console: &Console) -> Result<(), Failure> {
    let head = [
        "receiver",
        "lost",
        "packets needed",
        "fewest possible",
        "extra",
        "time",
    ];
    let mut rows = vec![head.map(String::from)];
    for (member, number) in members.iter().zip(1..) {
        let Some(received) = &member.received else {
            continue;
        };
        if !is_copy(original, &member.folder, received).map_err(failed("compare the copies"))? {
            return Err(Exit::Untrusted.because(format!("copy {number} differs from the original")));
        }
        let progress = &received.progress;
        let extra = recv::overhead(received).unwrap_or(0.0);
        rows.push([
            format!("{number}"),
            words::percent(progress.loss),
            progress.packets.to_string(),
            progress.source_symbols.to_string(),
            format!("{:.3}%", extra * 100.0),
            units::duration(received.elapsed),
        ]);
        let event = json!({"event": "copy", "receiver": number, "bytes": received.offer.size()});
        console.event(merge(
            event,
            recv::cost(received, &member.receiver.status()),
        ));
    }
    console.say(format!("\n{}\n", console::table(1..6, &rows).join("\n")));
    explain(members, console);
    console.say(match members.len() {
        1 => "verified: the copy is identical to the original".into(),
        copies => format!("verified: all {copies} copies are identical to the original"),
    });
    console.event(json!({"event": "verified", "copies": members.len()}));
    Ok(())
}

fn explain(members: &[Member], console: &Console) {
    Impaired::explain(
        &Vec::from_iter(members.iter().map(|it| it.model.clone())),
        console,
    );
}

/// Reads both from the disk, and so relies on no hash of the transfer's own.
fn is_copy(original: &Path, folder: &Path, received: &Received) -> io::Result<bool> {
    let entries = received
        .offer
        .manifest()
        .into_iter()
        .flat_map(|all| all.entries());
    for entry in entries.filter(|entry| entry.kind() == EntryKind::File) {
        let name = Path::new(OsStr::from_bytes(entry.path()));
        let mut source = original.to_owned();
        source.extend(name.components().skip(1));
        if !same_bytes(File::open(source)?, File::open(folder.join(name))?)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn same_bytes(first: File, second: File) -> io::Result<bool> {
    const PIECE: u64 = 1 << 18;
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    loop {
        for (file, piece) in [(&first, &mut ours), (&second, &mut theirs)] {
            piece.clear();
            file.take(PIECE).read_to_end(piece)?;
        }
        if ours != theirs || ours.is_empty() {
            return Ok(ours == theirs);
        }
    }
}

/// A random group on a free port, so that demonstrations and real transfers never meet.
fn own_group() -> Result<SocketAddr, Failure> {
    let free = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|probe| probe.local_addr());
    let free = free.map_err(failed(
        "open a socket on the loopback interface; bring it up",
    ))?;
    let [third, fourth] = keys::random()?;
    Ok((
        Ipv4Addr::new(239, 255, 128 | third & 63, fourth),
        free.port(),
    )
        .into())
}

/// The next event, if it is there already.
async fn ready<T>(next: impl Future<Output = Option<T>>) -> Option<T> {
    tokio::select! {
        biased;
        event = next => event,
        () = std::future::ready(()) => None,
    }
}

fn loss(text: &str) -> Result<f64, String> {
    match parse_percent(text)? {
        loss @ ..=0.95 => Ok(loss),
        _ => Err("so little would arrive that it could take for ever; use 95% or less".into()),
    }
}

fn failed(action: &str) -> impl FnOnce(io::Error) -> Failure {
    move |error| Exit::Failed.because(format!("cannot {action} ({error})"))
}
