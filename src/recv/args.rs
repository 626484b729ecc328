//! The flags of `ripplecast recv`.

use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueHint;
use ripplecast_lab::channel::Impairment;
use ripplecast_receiver::{Builder, DEFAULT_GROUP, PublicKey, SharedKey, parse_group};
use ripplecast_store::Layout;

use crate::capture::{Capture, Filter};
use crate::console::OutputArgs;
use crate::exit::Failure;
use crate::keys;
use crate::units::{parse_duration, parse_size};

#[derive(clap::Args)]
#[command(
    after_help = "It takes one transfer and exits. If it is cut short, run it again to resume."
)]
pub(crate) struct Args {
    /// The folder to receive into, made if it is missing
    #[arg(long, short, value_name = "DIR", default_value = ".", value_hint = ValueHint::DirPath)]
    pub(super) out: PathBuf,
    /// Write a pipe or a single file to stdout, verified and in order
    #[arg(long, conflicts_with_all = ["out", "follow", "overwrite", "exec", "keep_shard"])]
    pub(super) stdout: bool,
    /// Write a single file or a pipe straight onto this block device. It needs --overwrite
    #[arg(long, value_name = "PATH", value_hint = ValueHint::FilePath,
          conflicts_with_all = ["out", "stdout", "follow", "keep_shard"])]
    pub(super) device: Option<PathBuf>,
    /// The folder for the resume state of --device, about 1% of the image [default: $TMPDIR, or
    /// /var/tmp]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, requires = "device")]
    pub(super) state: Option<PathBuf>,
    /// Take only transfers with a top-level name that matches. May be repeated
    #[arg(long, value_name = "GLOB")]
    pub(super) name: Vec<String>,
    /// Keep running, and take each transfer once
    #[arg(long, short)]
    pub(super) follow: bool,
    /// Replace files that differ from what is sent, or allow --device to be written
    #[arg(long)]
    pub(super) overwrite: bool,
    /// An old copy (a file, folder or device) to take blocks from, and to apply `send --since` to.
    /// What --overwrite replaces is used too
    #[arg(long, value_name = "PATH", value_hint = ValueHint::AnyPath)]
    base: Option<PathBuf>,
    /// Keep links that may lead outside the folder, as a Python environment needs. Nothing is ever
    /// written through a link
    #[arg(long, conflicts_with_all = ["stdout", "device", "keep_shard"])]
    pub(super) unsafe_links: bool,
    /// Give up after this long without progress, such as 10s
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Refuse a transfer that is larger, such as 100GB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
    /// After each transfer, run a program with the path as its argument, or a shell line in which
    /// the path is "$1"
    #[arg(long, value_name = "CMD", value_hint = ValueHint::CommandString)]
    pub(super) exec: Option<OsString>,
    /// The most memory to use, from 16MiB. A file takes under 64MiB; a folder adds its list of names
    /// [default: 1GiB, or less on a small machine]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,

    /// Subscribe to a sender or relay that has --listen, where multicast does not reach. Repeat it to
    /// draw on several mirrors
    #[arg(long, value_name = "HOST:PORT", value_hint = ValueHint::Hostname, help_heading = "Network",
          conflicts_with = "pcap")]
    from: Vec<String>,
    #[command(flatten)]
    pub(super) network: NetworkArgs,
    /// Send no reports, even if the sender asks
    #[arg(long, help_heading = "Network")]
    silent: bool,
    /// The name in the sender's table of receivers [default: the host's]
    #[arg(long, value_name = "NAME", help_heading = "Network")]
    label: Option<String>,
    /// Take only what was signed by a key in this file, from `keygen --signing`. May be repeated
    #[arg(long, value_name = "FILE", help_heading = "Keys")]
    trust: Vec<PathBuf>,

    /// Keep only this shard of the file, counted from 0
    #[arg(long, value_name = "I", help_heading = "Shards")]
    pub(super) keep_shard: Option<usize>,
    /// The layout for --keep-shard. `ripplecast layouts` compares them
    #[arg(
        long,
        value_name = "SPEC",
        default_value = "azure",
        requires = "keep_shard",
        help_heading = "Shards"
    )]
    pub(super) layout: Layout,

    /// Pass packets through a bad network in netem's words, such as 'loss gemodel 1% 10%'
    #[arg(long, value_name = "SPEC", help_heading = EXPERIMENTS)]
    pub(super) impair: Option<Impairment>,
    /// Make --impair repeatable
    #[arg(long, value_name = "N", help_heading = EXPERIMENTS)]
    pub(super) seed: Option<u64>,
    /// Record which packets were lost, for --impair 'loss trace FILE'
    #[arg(long, value_name = "FILE", help_heading = EXPERIMENTS)]
    pub(super) record_trace: Option<PathBuf>,
    /// Decode by peeling alone, which takes a few percent more packets
    #[arg(long, help_heading = EXPERIMENTS)]
    no_inactivation: bool,

    #[command(flatten)]
    pub(super) output: OutputArgs,
}

/// The flags that `recv` and `listen` share.
#[derive(clap::Args)]
pub(crate) struct NetworkArgs {
    /// The multicast group, or an address of this host [default: 239.255.77.77:7677, or with --pcap
    /// any]
    #[arg(long, short, value_name = "ADDR:PORT", value_parser = parse_group, help_heading = "Network")]
    group: Option<SocketAddr>,
    /// An interface to listen on. May be repeated [default: all]
    #[arg(long, short, value_name = "NAME|IP", help_heading = "Network")]
    interface: Vec<String>,
    /// Hear only the sender with this address, by a source-specific join
    #[arg(long, value_name = "IP", help_heading = "Network")]
    source: Option<IpAddr>,
    /// Read the packets from a pcap or pcapng capture, or from stdin with -, and use no network
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, conflicts_with = "interface",
          help_heading = "Network")]
    pcap: Option<PathBuf>,
    /// Take only packets encrypted with this key, from `keygen --shared`
    #[arg(long, value_name = "FILE", help_heading = "Keys")]
    key: Option<PathBuf>,
}

const EXPERIMENTS: &str = "Experiments";

impl Args {
    /// Every setting but the destination and the experiments' taps.
    pub(super) fn builder(&self) -> Result<Builder, Failure> {
        let mut builder = (self.network.builder()?)
            .follow(self.follow)
            .unsafe_links(self.unsafe_links)
            .silent(self.silent)
            .inactivation(!self.no_inactivation);
        let memory = self
            .memory
            .map(|bytes| bytes.try_into().unwrap_or(usize::MAX));
        builder = memory.into_iter().fold(builder, Builder::memory);
        for path in &self.trust {
            let keys = keys::load(path, PublicKey::parse_all)?;
            builder = keys.into_iter().fold(builder, Builder::trust);
        }
        builder = self.from.iter().fold(builder, Builder::subscribe);
        builder = self.base.iter().fold(builder, Builder::base);
        builder = self.name.iter().fold(builder, Builder::name);
        builder = self.label.iter().fold(builder, Builder::label);
        builder = self.timeout.into_iter().fold(builder, Builder::timeout);
        Ok(self.max_size.into_iter().fold(builder, Builder::max_size))
    }
}

impl NetworkArgs {
    pub(crate) fn builder(&self) -> Result<Builder, Failure> {
        let mut builder = Builder::new().group(self.group.unwrap_or(DEFAULT_GROUP));
        if let Some(path) = &self.key {
            builder = builder.key(keys::load(path, SharedKey::parse)?);
        }
        builder = self.source.into_iter().fold(builder, Builder::source);
        Ok(self.interface.iter().fold(builder, Builder::interface))
    }

    /// With `--pcap`, opens the capture and has `builder` read it, for at most `duration` of its time.
    pub(crate) fn replay(
        &self,
        builder: Builder,
        duration: Option<Duration>,
    ) -> Result<(Builder, Option<Capture>), Failure> {
        let Some(path) = &self.pcap else {
            return Ok((builder, None));
        };
        let (group, source) = (self.group, self.source);
        let (capture, datagrams) = Capture::open(
            path,
            Filter {
                group,
                source,
                duration,
            },
        )?;
        Ok((builder.replay(datagrams), Some(capture)))
    }
}
