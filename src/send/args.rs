//! The flags of `ripplecast send`.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueHint;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use ripplecast_lab::sheet::Lines;
use ripplecast_sender::{
    Builder, Code, DEFAULT_GROUP, DEFAULT_LEVEL, Degrees, Rate, Schedule, SharedKey, SigningKey,
    parse_group,
};

use crate::console::OutputArgs;
use crate::exit::{Exit, Failure};
use crate::subscribers::SubscriberArgs;
use crate::units::{parse_duration, parse_percent, parse_rate, parse_size};
use crate::{degrees, keys, words};

#[derive(clap::Args)]
#[command(
    after_help = "It runs until stopped, unless --overhead, --duration or --receivers ends it."
)]
pub(crate) struct Args {
    /// Files, folders, block devices or sets of shards, or - for standard input
    #[arg(value_name = "PATH", required = true)]
    pub(super) paths: Vec<PathBuf>,
    /// The name that standard input arrives under [default: stdin]
    #[arg(long)]
    pub(super) name: Option<OsString>,
    /// Send shards as the files that they are, and not the original that they hold
    #[arg(long)]
    pub(super) keep_shards: bool,
    /// Exit 0 even if some files cannot be read. The rest is sent either way
    #[arg(long)]
    pub(super) skip_unreadable: bool,
    /// The most memory to use [default: 1GiB, or less on a small machine]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,

    /// Compress with zstd, skip zeros, and send identical files once. LEVEL is 1 to 19 [default: 3]
    #[arg(long, short = 'z', value_name = "LEVEL", num_args = 0..=1, require_equals = true,
          value_parser = clap::value_parser!(u8).range(1..=19), help_heading = LESS)]
    compress: Option<Option<u8>>,
    /// Send only what is not in this old file, folder or device, which receivers must have. Implies
    /// --compress
    #[arg(long, value_name = "OLD", value_hint = ValueHint::AnyPath, help_heading = LESS)]
    pub(super) since: Option<PathBuf>,
    /// Leave out what matches this pattern, in the syntax of .gitignore. May be repeated
    #[arg(long, value_name = "GLOB", help_heading = LESS)]
    exclude: Vec<String>,
    /// Leave out what matches the patterns in this file, one to a line. May be repeated
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = LESS)]
    exclude_from: Vec<PathBuf>,

    /// Stop after sending this much more than the data, such as 30%. A pipe's default is 30%
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent, help_heading = ENDING)]
    overhead: Option<f64>,
    /// Stop after this long, such as 10s or 5min
    #[arg(long, value_name = "TIME", value_parser = parse_duration, help_heading = ENDING)]
    pub(super) duration: Option<Duration>,
    /// Stop once this many receivers have verified the transfer. Implies --feedback
    #[arg(long, value_name = "N", help_heading = ENDING)]
    pub(super) receivers: Option<usize>,
    /// Leave behind a receiver that is absent, quiet or stuck for this long, and exit 3
    #[arg(long, value_name = "TIME", value_parser = parse_duration, help_heading = ENDING)]
    pub(super) drop_after: Option<Duration>,

    /// The multicast group, or one receiver's address
    #[arg(long, short, value_name = "ADDR:PORT", value_parser = parse_group,
          default_value_t = DEFAULT_GROUP, help_heading = NETWORK)]
    group: SocketAddr,
    /// The interface to send on [default: that of the route to the group, or of the default route]
    #[arg(long, short, value_name = "NAME|IP", help_heading = NETWORK)]
    pub(super) interface: Option<String>,
    /// A rate such as 400mbit, or max, or auto. With --listen it holds for each path [default: 100mbit,
    /// or auto with feedback]
    #[arg(long, short, value_parser = rate, help_heading = NETWORK)]
    rate: Option<Rate>,
    /// A cap on the rate, for --rate auto
    #[arg(long, value_name = "RATE", value_parser = parse_rate, help_heading = NETWORK)]
    max_rate: Option<u64>,
    /// Ask receivers for reports, show them, and send only what they need
    #[arg(long, help_heading = NETWORK)]
    feedback: bool,
    /// The UDP port to send from and take reports on, for a firewall rule [default: any free port]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..),
          help_heading = NETWORK)]
    pub(super) report_port: Option<u16>,
    /// How many hops multicast may go. Above 1 it needs --rate
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = NETWORK)]
    ttl: u8,
    /// The largest IP packet, in bytes [default: the interface's, up to 9000, or 1280 with --listen]
    #[arg(long, value_name = "N", help_heading = NETWORK)]
    mtu: Option<u32>,
    /// Mark packets with this DSCP, from 0 to 63. 1 asks for lower effort
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = NETWORK)]
    dscp: u8,
    /// Hand the kernel single packets, so that netem or a firewall drops them one by one
    #[arg(long, help_heading = NETWORK)]
    no_batching: bool,

    #[command(flatten)]
    pub(super) subscribers: SubscriberArgs,

    /// Encrypt and authenticate with this key, from `keygen --shared`
    #[arg(long, value_name = "FILE", help_heading = "Keys")]
    pub(super) key: Option<PathBuf>,
    /// Sign with this key, from `keygen --signing`
    #[arg(long, value_name = "FILE", help_heading = "Keys")]
    pub(super) sign: Option<PathBuf>,

    /// The fountain code
    #[arg(long, value_parser = code(), ignore_case = true, default_value = "raptor",
          help_heading = CODING)]
    code: Code,
    /// The order of blocks: all at once, or a few at a time [default: interleaved for files]
    #[arg(long, value_parser = schedule(), ignore_case = true, help_heading = CODING)]
    pub(super) schedule: Option<Schedule>,
    /// The degree distribution, such as robust:c=0.03,delta=0.5, or a file of degrees and weights
    #[arg(long, value_name = "SPEC|FILE", value_parser = degrees::parse, help_heading = CODING)]
    degrees: Option<Degrees>,
    /// Make the packets repeatable, for experiments. Senders with one seed do not add up
    #[arg(long, value_name = "N", help_heading = CODING)]
    seed: Option<u64>,

    #[command(flatten)]
    pub(super) output: OutputArgs,
}

const LESS: &str = "Sending less";
const ENDING: &str = "When to stop";
const NETWORK: &str = "Network";
const CODING: &str = "Coding";

impl Args {
    /// Every setting but the sources.
    pub(super) fn builder(&self) -> Result<Builder, Failure> {
        let key = self
            .key
            .as_ref()
            .map(|path| keys::load(path, SharedKey::parse));
        let sign = self
            .sign
            .as_ref()
            .map(|path| keys::load(path, SigningKey::parse));
        let mut builder = Builder::new()
            // The flag of this name decides only the exit code.
            .skip_unreadable(true)
            .group(self.group)
            .ttl(self.ttl)
            .dscp(self.dscp)
            .batching(!self.no_batching)
            .multicast(!self.subscribers.no_multicast)
            .feedback(self.feedback)
            .code(self.code)
            .schedule(self.schedule.unwrap_or_default())
            .degrees(self.degrees.clone().unwrap_or_default());
        let memory = self
            .memory
            .map(|bytes| bytes.try_into().unwrap_or(usize::MAX));
        builder = memory.into_iter().fold(builder, Builder::memory);
        builder = self.interface.iter().fold(builder, Builder::interface);
        builder = self
            .report_port
            .into_iter()
            .fold(builder, Builder::report_port);
        builder = self.mtu.into_iter().fold(builder, Builder::mtu);
        builder = self.rate.into_iter().fold(builder, Builder::rate);
        builder = self.max_rate.into_iter().fold(builder, Builder::max_rate);
        let subscribers = &self.subscribers;
        builder = subscribers
            .listen
            .into_iter()
            .fold(builder, Builder::listen);
        builder = subscribers
            .allow
            .iter()
            .copied()
            .fold(builder, Builder::allow);
        builder = (subscribers.max_total_rate.into_iter()).fold(builder, Builder::max_total_rate);
        builder = self.overhead.into_iter().fold(builder, Builder::overhead);
        builder = self.duration.into_iter().fold(builder, Builder::duration);
        builder = self.receivers.into_iter().fold(builder, Builder::receivers);
        builder = self
            .drop_after
            .into_iter()
            .fold(builder, Builder::drop_after);
        let level = self.compress.map(|level| level.unwrap_or(DEFAULT_LEVEL));
        builder = level.into_iter().fold(builder, Builder::compress);
        builder = self.since.iter().fold(builder, Builder::since);
        // The last pattern that matches decides, so as in git a flag outranks a file.
        for path in &self.exclude_from {
            let read = |file: Vec<u8>| Lines::new(&file[..])?.collect::<Result<Vec<_>, _>>();
            let lines = keys::read_small(path).and_then(read).map_err(|error| {
                Exit::Usage.because(format!("cannot read {}: {error}", words::path(path)))
            })?;
            builder = lines.into_iter().fold(builder, Builder::exclude);
        }
        builder = self.exclude.iter().fold(builder, Builder::exclude);
        builder = self.seed.into_iter().fold(builder, Builder::seed);
        builder = key.transpose()?.into_iter().fold(builder, Builder::key);
        Ok(sign.transpose()?.into_iter().fold(builder, Builder::sign))
    }

    pub(super) fn is_pipe(&self) -> bool {
        self.paths.iter().any(|path| path.as_os_str() == "-")
    }

    pub(super) fn wants_feedback(&self) -> bool {
        self.feedback
            || self.subscribers.listen.is_some()
            || self.receivers.is_some()
            || self.rate == Some(Rate::Auto)
    }
}

pub(crate) fn code() -> impl TypedValueParser<Value = Code> {
    PossibleValuesParser::new(["raptor", "lt", "repairable"]).try_map(|name| name.parse::<Code>())
}

fn schedule() -> impl TypedValueParser<Value = Schedule> {
    PossibleValuesParser::new(["interleaved", "sequential"]).map(|name| {
        match name.eq_ignore_ascii_case("sequential") {
            true => Schedule::Sequential,
            false => Schedule::Interleaved,
        }
    })
}

fn rate(text: &str) -> Result<Rate, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "max" => Ok(Rate::Max),
        "auto" => Ok(Rate::Auto),
        word if word.starts_with(char::is_alphabetic) => {
            Err("write max, auto, or a rate like 400mbit".into())
        }
        _ => parse_rate(text).map(Rate::Fixed),
    }
}
