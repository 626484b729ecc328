//! `lab race`: Ripplecast, udpcast and UFTP, each timed on a fresh copy of the same LAN.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};

use super::files::{argument, file_system, link, scratch, write_random};
use super::lan::{self, SENDER};
use super::peers::{Setup, Tool};
use super::trial::{self, PAYLOAD, Timing, Trial};
use super::{quoted, words};
use crate::Watch;
use crate::error::{Error, Result};
use crate::report::{self, Axis, Chart, Report, Series, Shortfall, Table, fixed};
use crate::stats::{Estimate, Sample};

/// The most attempts at one run, for a peer whose handshake keeps being lost.
const MAX_STARTS: usize = 10;
/// nftables decides whether to drop a packet by a random number below this.
const RANDOM_RANGE: f64 = 1e6;
const MIB: f64 = (1 << 20) as f64;

/// The settings of `lab race`.
#[derive(Clone, Debug)]
pub struct Race {
    /// The `ripplecast` program.
    pub program: PathBuf,
    /// Who takes part.
    pub tools: Vec<Tool>,
    /// The file to send; `None` for random bytes.
    pub file: Option<PathBuf>,
    /// Bytes in the file.
    pub size: u64,
    /// What each receiver starts with under the file's name.
    pub old: Option<PathBuf>,
    /// Each tool compresses with zstd.
    pub compress: bool,
    /// Hosts that receive.
    pub receivers: usize,
    /// The share of UDP packets that each receiver loses, independently.
    pub loss: f64,
    /// The limit of the sender's link, in bits per second.
    pub rate: Option<u64>,
    /// No UDP reaches the sender.
    pub one_way: bool,
    /// UDP batches cross the bridge whole.
    pub offload: bool,
    /// Runs of each set-up.
    pub runs: usize,
    /// More options for a tool's sender.
    pub send_args: Vec<(Tool, Vec<String>)>,
    /// More options for Ripplecast's receivers.
    pub recv_args: Vec<String>,
    /// How long one run may take.
    pub timeout: Duration,
    /// Where the file and its copies go.
    pub scratch: PathBuf,
    /// For the file's bytes. The kernel's loss is not seeded.
    pub seed: u64,
}

struct SetupRuns {
    setup: Setup,
    /// Each run's timing, or why it did not deliver every copy.
    runs: Vec<std::result::Result<Timing, String>>,
    false_starts: usize,
}

impl Race {
    /// The commands that build the LAN, and each set-up's two commands. Nothing is run.
    pub fn script(&self) -> Result<String> {
        let mut lines = vec![format!("{} sh -e <<'END'", quoted(&lan::unshare()))];
        lines.extend(self.layout()?.iter().map(|command| quoted(command)));
        lines.push("END".into());
        let ours = argument(&self.program)?;
        let tools = self.tools.iter().filter(|tool| tool.lacks(self).is_none());
        for setup in tools.flat_map(|tool| tool.setups(self)) {
            let recv = quoted(&setup.recv(&ours, "DIR", PAYLOAD));
            let send = quoted(&setup.send(&ours, PAYLOAD));
            lines.push(format!("# {}, {}", setup.tool.name(), setup.name));
            lines.push(format!("#   receivers: {recv}\n#   sender: {send}"));
        }
        Ok(lines.join("\n") + "\n")
    }

    /// Times every set-up of every tool that is installed.
    pub fn run(&self, watch: &Watch) -> Result<Report> {
        let layout = self.layout()?;
        if (self.loss > 0.0 || self.one_way) && !lan::is_installed("nft") {
            let message = "--loss and --one-way need nft. Install the nftables package";
            return Err(Error::Failed(message.into()));
        }
        let (mut entries, mut notes) = self.entries();
        if entries.is_empty() {
            return Err(Error::Failed(format!(
                "no tool can run. {}",
                notes.join(" ")
            )));
        }
        watch.expect(entries.len() * self.runs);
        let folder = scratch(&self.scratch)?;
        let file_system = file_system(folder.path());
        if let Some(kind @ ("tmpfs" | "ramfs")) = file_system.as_deref() {
            notes.push(format!(
                "{} is a {kind}, so no disk was timed. Give --scratch a folder on a disk to time one.",
                self.scratch.display()
            ));
        }
        let file = folder.path().join(PAYLOAD);
        match &self.file {
            Some(given) => link(given, &file)?,
            None => write_random(&file, self.size, self.seed, watch)?,
        }
        // The set-ups take turns, so that a change in the machine's load affects all of them alike.
        for _ in 0..self.runs {
            for entry in &mut entries {
                let run = self.run_with_restarts(entry, &layout, folder.path(), watch)?;
                entry.runs.push(run);
                watch.step();
            }
        }
        Ok(self.report(&entries, file_system, notes))
    }

    /// Runs one trial. If a peer stalls at the start, the trial is restarted and the stalled
    /// attempt is not timed.
    fn run_with_restarts(
        &self,
        entry: &mut SetupRuns,
        layout: &[Vec<String>],
        folder: &Path,
        watch: &Watch,
    ) -> Result<std::result::Result<Timing, String>> {
        for _ in 0..MAX_STARTS {
            match trial::run(self, &entry.setup, layout, folder, watch)? {
                Trial::Complete(timing) => return Ok(Ok(timing)),
                Trial::Incomplete(why) => return Ok(Err(why)),
                Trial::Stalled => entry.false_starts += 1,
            }
        }
        Ok(Err(format!("it stalled {MAX_STARTS} times in a row")))
    }

    fn layout(&self) -> Result<Vec<Vec<String>>> {
        if self.size == 0 || self.runs == 0 || !(0.0..1.0).contains(&self.loss) {
            let message = "a race needs a size and runs above zero, and a loss below 100%";
            return Err(Error::Invalid(message.into()));
        }
        let mut commands = lan::layout(self.receivers, self.offload)?;
        if let Some(rate) = self.rate {
            let limit = format!("tbf rate {rate}bit burst 256k latency 50ms");
            let add = format!("tc -n {SENDER} qdisc add dev eth0 root {limit}");
            commands.push(words(&add));
        }
        let mut drop_on = |host: &str, when: &str| {
            let chain = "type filter hook prerouting priority -500";
            let rule = format!("iif eth0 meta l4proto udp {when}drop");
            let table = format!("table inet lab {{ chain arrive {{ {chain}; {rule}; }}; }}");
            commands.push(lan::on_host(host, &["nft".into(), table]));
        };
        if self.one_way {
            drop_on(SENDER, "");
        }
        if let Some(last) = ((self.loss * RANDOM_RANGE).round() as u32).checked_sub(1) {
            let when = format!("numgen random mod {RANDOM_RANGE} <= {last} ");
            (1..=self.receivers).for_each(|number| drop_on(&lan::receiver(number), &when));
        }
        Ok(commands)
    }

    /// The set-ups to run, and a sentence for each tool that has none.
    fn entries(&self) -> (Vec<SetupRuns>, Vec<String>) {
        let (mut entries, mut notes) = (Vec::new(), Vec::new());
        for tool in &self.tools {
            let (name, setups) = (tool.name(), tool.setups(self));
            if !tool.programs().iter().all(|it| lan::is_installed(it)) {
                notes.push(format!("{name} is not installed: apt install {name}."));
            } else if let Some(lack) = tool.lacks(self) {
                notes.push(format!("{name} {lack}."));
            } else if setups.is_empty() {
                notes.push(format!("{name} needs a back channel on this LAN."));
            } else {
                entries.extend(setups.into_iter().map(|setup| SetupRuns {
                    setup,
                    runs: Vec::new(),
                    false_starts: 0,
                }));
            }
        }
        (entries, notes)
    }

    fn report(
        &self,
        entries: &[SetupRuns],
        file_system: Option<String>,
        mut notes: Vec<String>,
    ) -> Report {
        let header =
            "tool|set-up|whole|seconds|range|Mbit/s|of limit|sent per byte|MB sent|MiB tx|MiB rx";
        let (mut table, mut rows) = (Table::new(2, header.split('|')), Vec::new());
        let x = Axis::new("tool").named(self.tools.iter().map(|it| it.name().into()).collect());
        let y = Axis::new("seconds until the last receiver has the file").starting_at(0.0);
        let title = "Each tool's best set-up: median and range";
        let mut chart = Chart::new(title, &self.heading(), x, y);
        let mut shortfall = None;
        for (place, &tool) in self.tools.iter().enumerate() {
            let own = || entries.iter().filter(|entry| entry.setup.tool == tool);
            let best = own().filter(|entry| entry.median().is_finite());
            let best = best.min_by(|a, b| a.median().total_cmp(&b.median()));
            for entry in own() {
                let is_best = best.is_some_and(|best| std::ptr::eq(best, entry));
                let row = self.row(entry, is_best);
                let figure = |name| row[name].as_f64().unwrap_or(f64::NAN);
                let (low, high) = (figure("seconds_min"), figure("seconds_max"));
                let name = &entry.setup.name;
                table.row([
                    tool.name().into(),
                    format!("{name}{}", if is_best { " *" } else { "" }),
                    format!("{}/{}", row["whole"], self.runs),
                    fixed(entry.median(), 3),
                    format!("{} to {}", fixed(low, 3), fixed(high, 3)).replace("- to -", "-"),
                    fixed(figure("mbit_s"), 0),
                    fixed(figure("of_limit"), 3),
                    fixed(figure("sent_per_file_byte"), 3),
                    fixed(figure("sent_bytes") / 1e6, 1),
                    fixed(figure("sender_peak_bytes") / MIB, 0),
                    fixed(figure("receiver_peak_bytes") / MIB, 0),
                ]);
                if is_best {
                    let value = entry.median();
                    let point = (place as f64, Estimate { value, low, high });
                    chart.series.push(Series::dots(name, [point]));
                }
                if entry.false_starts > 0 {
                    let (tool, count) = (tool.name(), entry.false_starts);
                    notes.push(format!(
                        "{tool}, {name}: stalled and was restarted, untimed: {count}"
                    ));
                }
                if let Some(fault) = row["error"].as_str() {
                    notes.push(format!("{}, {name}: {fault}", tool.name()));
                    if tool == Tool::Ripplecast {
                        shortfall = Some(Shortfall::Incomplete(format!("ripplecast: {fault}")));
                    }
                }
                rows.push(row);
            }
        }
        let json = json!({
            "experiment": "race", "bytes": self.size, "receivers": self.receivers,
            "loss": self.loss, "rate": self.rate, "one_way": self.one_way,
            "compress": self.compress, "offload": self.offload, "runs": self.runs, "file_system": file_system,
            "results": rows, "notes": notes,
        });
        notes.insert(0, "* is each tool's best median.".into());
        Report {
            text: format!("{}\n\n{table}\n{}\n", self.heading(), notes.join("\n")),
            json,
            rows: "results",
            charts: vec![chart],
            shortfall,
        }
    }

    fn row(&self, entry: &SetupRuns, best: bool) -> Value {
        let whole = || entry.runs.iter().flatten();
        let seconds = Sample::of(whole().map(|run| run.seconds));
        let sent = Sample::of(whole().map(|run| run.bytes_sent as f64 / self.size as f64));
        let (bits, median) = (self.size as f64 * 8.0, entry.median());
        let limit = self.rate.map(|rate| bits / rate as f64 / (1.0 - self.loss));
        let mut row = json!({
            "tool": entry.setup.tool.name(), "setup": entry.setup.name, "best": best,
            "whole": seconds.len(), "false_starts": entry.false_starts, "seconds": median,
            "seconds_min": seconds.percentile(0), "seconds_max": seconds.percentile(100),
            "mbit_s": bits / 1e6 / median, "of_limit": limit.map(|limit| limit / median),
            "sent_per_file_byte": sent.percentile(50),
            "sent_bytes": (sent.percentile(50) * self.size as f64).round(),
        });
        report::put(&mut row, "mean_seconds", seconds.mean());
        row["sender_peak_bytes"] = json!(whole().filter_map(|run| run.peaks[0]).max());
        row["receiver_peak_bytes"] = json!(whole().filter_map(|run| run.peaks[1]).max());
        row["send"] = quoted(&entry.setup.send("ripplecast", PAYLOAD)).into();
        row["recv"] = quoted(&entry.setup.recv("ripplecast", "DIR", PAYLOAD)).into();
        row["error"] = json!(entry.runs.iter().find_map(|run| run.as_ref().err()));
        row
    }

    fn heading(&self) -> String {
        let link = self.rate.map_or("no link limit".into(), |rate| {
            format!("{} Mbit/s", rate as f64 / 1e6)
        });
        format!(
            "{} MB, receivers: {}, {} loss, {link}{}{}",
            self.size as f64 / 1e6,
            self.receivers,
            report::setting_percent(self.loss),
            if self.one_way { ", one way" } else { "" },
            if self.offload { ", offload" } else { "" },
        )
    }
}

impl SetupRuns {
    /// The median time. An incomplete run counts as infinite, so the median is NaN unless at least
    /// half of the runs completed.
    fn median(&self) -> f64 {
        let runs = self.runs.iter().map(|run| run.as_ref());
        let seconds = runs.map(|run| run.map_or(f64::INFINITY, |run| run.seconds));
        let median = Sample::of(seconds).percentile(50);
        if median.is_finite() { median } else { f64::NAN }
    }
}
