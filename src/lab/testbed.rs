//! Arguments of `lab netem` and `lab race`.

use std::path::PathBuf;
use std::time::Duration;

use ripplecast_lab::channel::Impairment;
use ripplecast_lab::testbed::{Model, Netem, Race, Tool};

use super::output::{ReportArgs, failure, print};
use super::{loss, named};
use crate::exit::{Exit, Failure};
use crate::units::{parse_duration, parse_rate, parse_size};

const MODELS: &[(&str, Model)] = &[
    ("auto", Model::Auto),
    ("netem", Model::Netem),
    ("builtin", Model::Builtin),
];
const TOOLS: &[(&str, Tool)] = &[
    ("ripplecast", Tool::Ripplecast),
    ("udpcast", Tool::Udpcast),
    ("uftp", Tool::Uftp),
];

#[derive(clap::Args)]
pub(crate) struct NetemArgs {
    /// The file to broadcast
    file: PathBuf,
    /// Hosts that receive, up to 250
    #[arg(long, value_name = "N", default_value_t = 4)]
    receivers: usize,
    /// Each receiver's link, in netem's words. Repeat it to deal several out in turn
    #[arg(long, value_name = "SPEC", default_value = "loss 10%")]
    impair: Vec<Impairment>,
    /// What impairs the links; auto is tc netem where the kernel has it
    #[arg(long, default_value = "auto", value_parser = named(MODELS))]
    model: Model,
    /// The sender's rate
    #[arg(long, default_value = "100mbit", value_parser = parse_rate)]
    rate: u64,
    /// More options for send, such as '--code lt'
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    send_args: Option<String>,
    /// More options for recv
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    recv_args: Option<String>,
    /// How long the receivers get [default: 30 s plus ten times the file's airtime]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Where the copies go until they are compared [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
    /// Print the commands and run nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    output: ReportArgs,
}

impl NetemArgs {
    pub(super) fn run(self) -> Result<(), Failure> {
        let size = self.file.metadata().map_or(0, |metadata| metadata.len());
        let netem = Netem {
            program: this_program()?,
            file: self.file,
            receivers: self.receivers,
            impairments: self.impair,
            model: self.model,
            rate: self.rate,
            send_args: split(self.send_args),
            recv_args: split(self.recv_args),
            timeout: self.timeout.unwrap_or(default_timeout(size, self.rate)),
            scratch: self.scratch.unwrap_or_else(std::env::temp_dir),
            seed: self.output.seed,
        };
        match self.dry_run {
            true => print(&netem.script().map_err(failure)?),
            false => self.output.present(|watch| netem.run(watch)),
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct RaceArgs {
    /// Who takes part
    #[arg(long, value_delimiter = ',', default_value = "ripplecast,udpcast,uftp")]
    #[arg(value_parser = named(TOOLS))]
    tools: Vec<Tool>,
    /// The size of the file, which is random bytes
    #[arg(long, default_value = "100MB", value_parser = parse_size)]
    size: u64,
    /// Send this file instead
    #[arg(long, conflicts_with = "size")]
    file: Option<PathBuf>,
    /// Each receiver starts with a copy of this file, and replaces it. For Ripplecast alone
    #[arg(long, value_name = "FILE", requires = "file")]
    old: Option<PathBuf>,
    /// Compress: Ripplecast with --compress, and udpcast through zstd -1
    #[arg(long)]
    compress: bool,
    /// Hosts that receive, up to 250
    #[arg(long, value_name = "N", default_value_t = 4)]
    receivers: usize,
    /// The share of UDP packets that each receiver loses
    #[arg(long, value_name = "PERCENT", default_value = "5%", value_parser = loss)]
    loss: f64,
    /// The limit of the sender's link, or max for none
    #[arg(long, default_value = "400mbit", value_parser = link_limit)]
    // The full path keeps clap from taking the option itself as optional.
    rate: std::option::Option<u64>,
    /// Let no UDP reach the sender
    #[arg(long)]
    one_way: bool,
    /// Keep UDP batches whole across the bridge; one loss then takes a whole batch
    #[arg(long)]
    offload: bool,
    /// Runs of each set-up
    #[arg(long, value_name = "N", default_value_t = 3)]
    runs: usize,
    /// More options for ripplecast send; they replace the race's own of the same name
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    send_args: Option<String>,
    /// The same for ripplecast recv
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    recv_args: Option<String>,
    /// The same for udp-sender
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    udpcast_args: Option<String>,
    /// The same for uftp
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    uftp_args: Option<String>,
    /// How long one run may take [default: 30 s plus ten times the file's airtime]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Where the file and its copies go; its file system is part of what is timed
    #[arg(long, value_name = "DIR", default_value = "/var/tmp")]
    // Not the temporary folder, which is often a tmpfs.
    scratch: PathBuf,
    /// Print the commands and run nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    output: ReportArgs,
}

impl RaceArgs {
    pub(super) fn run(self) -> Result<(), Failure> {
        let rate = self.rate.unwrap_or(1_000_000_000);
        let tools = TOOLS.iter().map(|&(_, tool)| tool);
        let size = match &self.file {
            Some(file) => file.metadata().map(|found| found.len()).map_err(|error| {
                Exit::Failed.because(format!("cannot read {}: {error}", crate::words::path(file)))
            })?,
            None => self.size,
        };
        let race = Race {
            program: this_program()?,
            tools: tools.filter(|tool| self.tools.contains(tool)).collect(),
            file: self.file,
            size,
            old: self.old,
            compress: self.compress,
            receivers: self.receivers,
            loss: self.loss,
            rate: self.rate,
            one_way: self.one_way,
            offload: self.offload,
            runs: self.runs,
            send_args: vec![
                (Tool::Ripplecast, split(self.send_args)),
                (Tool::Udpcast, split(self.udpcast_args)),
                (Tool::Uftp, split(self.uftp_args)),
            ],
            recv_args: split(self.recv_args),
            timeout: self.timeout.unwrap_or(default_timeout(size, rate)),
            scratch: self.scratch,
            seed: self.output.seed,
        };
        match self.dry_run {
            true => print(&race.script().map_err(failure)?),
            false => self.output.present(|watch| race.run(watch)),
        }
    }
}

fn this_program() -> Result<PathBuf, Failure> {
    std::env::current_exe()
        .map_err(|error| Exit::Failed.because(format!("cannot find this program: {error}")))
}

fn default_timeout(bytes: u64, bits_per_second: u64) -> Duration {
    Duration::from_secs((bytes.saturating_mul(80) / bits_per_second).saturating_add(30))
}

fn split(options: Option<String>) -> Vec<String> {
    let options = options.unwrap_or_default();
    options.split_whitespace().map(String::from).collect()
}

fn link_limit(text: &str) -> Result<Option<u64>, String> {
    match text.eq_ignore_ascii_case("max") {
        true => Ok(None),
        false => parse_rate(text).map(Some),
    }
}
