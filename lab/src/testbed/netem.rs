//! `lab netem`: one real broadcast, with every receiver behind an impaired link.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};

use super::files::{argument, same_bytes, scratch};
use super::lan::{self, Lan, SENDER};
use super::process::{Process, START_LIMIT, wait_until};
use super::{quoted, words};
use crate::channel::Impairment;
use crate::error::{Context, Error, Result};
use crate::experiment::path::{FRAME_BITS, PAYLOAD};
use crate::loss_causes::{SHARE_FIELDS, overflow_warning};
use crate::report::{self, Axis, Chart, Report, Series, Shortfall, Table, fixed, percent};
use crate::stats::{Estimate, Sample};
use crate::{Watch, random};

/// What impairs the packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    /// netem where the kernel has it, and the built-in model elsewhere.
    Auto,
    /// `tc netem` on the bridge's port to each receiver.
    Netem,
    /// `recv --impair`.
    Builtin,
}

/// The settings of `lab netem`.
#[derive(Clone, Debug)]
pub struct Netem {
    /// The `ripplecast` program.
    pub program: PathBuf,
    /// What to send.
    pub file: PathBuf,
    /// Hosts that receive.
    pub receivers: usize,
    /// Assigned to the receivers in rotation.
    pub impairments: Vec<Impairment>,
    /// What applies them.
    pub model: Model,
    /// The sender's rate, in bits per second.
    pub rate: u64,
    /// More options for `send`.
    pub send_args: Vec<String>,
    /// More options for `recv`.
    pub recv_args: Vec<String>,
    /// How long the receivers get, from the sender's start.
    pub timeout: Duration,
    /// Where the copies go until they have been compared.
    pub scratch: PathBuf,
    /// For the sender and the built-in model. The kernel's netem is not seeded.
    pub seed: u64,
}

/// The result at one receiver.
struct Outcome {
    /// From the sender's start. NaN unless it finished.
    seconds: f64,
    /// Its own `complete` event, or null.
    event: Value,
    /// The built-in model's `impairment` event, or null.
    causes: Value,
    /// What to do about an overflowing queue.
    advice: Option<String>,
    status: &'static str,
    error_message: Option<String>,
}

impl Netem {
    /// The commands of a run, as a shell script. Nothing is run, so `Auto` is shown with netem.
    pub fn script(&self) -> Result<String> {
        let qdiscs = self.qdiscs()?;
        let mut lines: Vec<String> = Vec::new();
        if self.model == Model::Auto && qdiscs.is_some() {
            lines
                .push("# On a kernel without netem, a run does what --model builtin shows.".into());
        }
        lines.push(format!("{} sh -e <<'END'", quoted(&lan::unshare())));
        let layout = lan::layout(self.receivers, false)?;
        let setup = layout.iter().chain(qdiscs.iter().flatten());
        lines.extend(setup.map(|command| quoted(command)));
        for number in 1..=self.receivers {
            let out = self.scratch.join("ripplecast-lab");
            let command = self.recv(number, &out, qdiscs.is_none())?;
            let command = quoted(&lan::on_host(&lan::receiver(number), &command));
            lines.push(format!("{command} & receivers=\"$receivers $!\""));
        }
        let send = quoted(&lan::on_host(SENDER, &self.send()?));
        lines.push(format!("sleep 1\n{send} &\ntrap \"kill $!\" EXIT"));
        lines.push("wait $receivers\nEND\n".into());
        Ok(lines.join("\n"))
    }

    /// Builds the LAN, broadcasts the file, compares the copies and takes everything down.
    pub fn run(&self, watch: &Watch) -> Result<Report> {
        let metadata = std::fs::metadata(&self.file);
        let metadata = metadata.cannot(format!("read {}", self.file.display()))?;
        if !metadata.is_file() {
            let path = self.file.display();
            return Err(Error::Invalid(format!(
                "{path} is not a file. Name one file"
            )));
        }
        let (layout, qdiscs) = (lan::layout(self.receivers, false)?, self.qdiscs()?);
        watch.expect(self.receivers);
        let folder = scratch(&self.scratch)?;
        let lan = Lan::build(&layout, watch)?;
        let fallback = self.impair(&lan, qdiscs)?;
        let outcomes = self.broadcast(&lan, folder.path(), fallback.is_some(), watch)?;
        Ok(self.report(metadata.len(), fallback, &outcomes))
    }

    fn impairment(&self, number: usize) -> &Impairment {
        &self.impairments[(number - 1) % self.impairments.len()]
    }

    /// The `tc` commands, unless the settings rule netem out.
    fn qdiscs(&self) -> Result<Option<Vec<Vec<String>>>> {
        if self.impairments.is_empty() {
            return Err(Error::Invalid("give at least one impairment".into()));
        }
        let qdisc = |number| {
            let add = format!("tc qdisc add dev to-{} root netem", lan::receiver(number));
            Some([words(&add), self.impairment(number).netem_args()?].concat())
        };
        match (self.model, (1..=self.receivers).map(qdisc).collect()) {
            (Model::Builtin, _) => Ok(None),
            (Model::Netem, None) => Err(Error::Invalid(
                "netem cannot replay a trace. Use --model builtin".into(),
            )),
            (_, qdiscs) => Ok(qdiscs),
        }
    }

    /// Sets netem up, or returns the reason for using the built-in model instead.
    fn impair(&self, lan: &Lan, qdiscs: Option<Vec<Vec<String>>>) -> Result<Option<String>> {
        let Some(qdiscs) = qdiscs else {
            return Ok(Some(match self.model {
                Model::Builtin => "it was asked for".into(),
                _ => "netem cannot replay a trace".into(),
            }));
        };
        // Adding a qdisc with no options tells a kernel without netem from one that refuses our
        // options.
        match lan.run(&words("tc qdisc add dev lo root netem")) {
            Ok(_) => {}
            Err(_) if self.model == Model::Auto => {
                return Ok(Some("this kernel has no netem".into()));
            }
            Err(error) => {
                return Err(Error::Failed(format!(
                    "{error}. Load netem with `modprobe sch_netem`, or use --model builtin"
                )));
            }
        }
        for qdisc in qdiscs {
            lan.run(&qdisc)?;
        }
        Ok(None)
    }

    fn send(&self) -> Result<Vec<String>> {
        let file = std::path::absolute(&self.file).cannot("find the file")?;
        let mut command = vec![argument(&self.program)?, "send".into(), argument(&file)?];
        command.extend(words("--interface eth0 --no-batching"));
        let rate = format!("{}bit", self.rate);
        for (option, value) in [("--rate", rate), ("--seed", self.seed.to_string())] {
            if !self.sender_has(option) {
                command.extend([option.into(), value]);
            }
        }
        Ok([command, self.send_args.clone()].concat())
    }

    fn sender_has(&self, option: &str) -> bool {
        self.send_args.iter().any(|word| word.starts_with(option))
    }

    /// Neither the kernel nor a receiver that timed out tells its losses by cause.
    fn overflow_warning(&self, number: usize) -> Option<String> {
        let packets_per_second = self.rate as f64 / FRAME_BITS as f64;
        overflow_warning(self.impairment(number), packets_per_second, PAYLOAD)
            .filter(|_| !self.sender_has("--rate"))
    }

    fn recv(&self, number: usize, folder: &Path, builtin: bool) -> Result<Vec<String>> {
        let mut command = vec![argument(&self.program)?];
        command.extend(words("recv --interface eth0 --json --out"));
        command.push(argument(&folder.join(lan::receiver(number)))?);
        if builtin {
            let impairment = self.impairment(number);
            let seed = random::derive(self.seed, number as u64);
            let seed = (impairment.seed()).map_or(seed, |own| random::derive(seed, own));
            let (impairment, seed) = (impairment.to_string(), seed.to_string());
            command.extend(["--impair".into(), impairment, "--seed".into(), seed]);
        }
        Ok([command, self.recv_args.clone()].concat())
    }

    fn broadcast(
        &self,
        lan: &Lan,
        folder: &Path,
        builtin: bool,
        watch: &Watch,
    ) -> Result<Vec<Outcome>> {
        let mut receivers = Vec::new();
        for number in 1..=self.receivers {
            let host = lan::receiver(number);
            std::fs::create_dir(folder.join(&host)).cannot("make a receiver's folder")?;
            let mut process = lan.prepare(&host, &self.recv(number, folder, builtin)?)?;
            process.release()?;
            let listening = |process: &Process| process.event("listening").is_some();
            wait_until(START_LIMIT, watch, || {
                Ok(listening(&process) || process.has_ended())
            })?;
            if !listening(&process) {
                return Err(process.last_error()).cannot(format!("start the receiver on {host}"));
            }
            receivers.push((process, None));
        }

        let mut sender = lan.prepare(SENDER, &self.send()?)?;
        let began = sender.release()?;
        wait_until(self.timeout, watch, || {
            for (process, ended) in &mut receivers {
                if ended.is_none() && process.has_ended() {
                    *ended = Some(began.elapsed());
                    watch.step();
                }
            }
            if sender.has_failed() {
                return Err(sender.last_error()).cannot("send");
            }
            Ok(receivers.iter().all(|(_, ended)| ended.is_some()))
        })?;
        drop(sender);

        let name = self.file.file_name().unwrap_or_default();
        let outcome_of = |(number, (process, ended)): (usize, (Process, Option<Duration>))| {
            let copy = folder.join(lan::receiver(number)).join(name);
            let event = ended.and_then(|_| process.event("complete"));
            let (status, error_message) = match (ended, &event) {
                (None, _) => ("timed out", None),
                (_, None) => ("failed", Some(process.last_error())),
                _ if same_bytes(&self.file, &copy, watch)? => ("identical", None),
                _ => ("different", None),
            };
            let finished = ended.filter(|_| event.is_some());
            let causes = process.event("impairment");
            Ok(Outcome {
                advice: match causes {
                    Some(_) => process.advice("limit"),
                    None => self.overflow_warning(number),
                },
                causes: causes.unwrap_or_default(),
                seconds: finished.map_or(f64::NAN, |time| time.as_secs_f64()),
                event: event.unwrap_or_default(),
                status,
                error_message,
            })
        };
        (1..).zip(receivers).map(outcome_of).collect()
    }

    fn report(&self, bytes: u64, fallback: Option<String>, outcomes: &[Outcome]) -> Report {
        let header = [
            "receiver",
            "impairment",
            "copy",
            "seconds",
            "loss",
            "overhead",
        ];
        let causes = ["by model", "at limit", "corrupted"];
        let cause_columns = if fallback.is_some() { causes.len() } else { 0 };
        let header = header
            .into_iter()
            .chain(causes.into_iter().take(cause_columns));
        let (mut table, mut rows) = (Table::new(3, header), Vec::new());
        let mut messages = String::new();
        for (number, outcome) in (1..).zip(outcomes) {
            let (host, impairment) = (lan::receiver(number), self.impairment(number).to_string());
            let figure = |name| outcome.event[name].as_f64().unwrap_or(f64::NAN);
            let mut row = json!({
                "receiver": host, "impairment": impairment, "status": outcome.status,
                "seconds": outcome.seconds, "loss": figure("loss"), "overhead": figure("overhead"),
                "packets": outcome.event["packets"], "error": outcome.error_message,
                "advice": outcome.advice,
            });
            let shares = SHARE_FIELDS.map(|name| {
                row[name] = outcome.causes[name].clone();
                percent(row[name].as_f64().unwrap_or(f64::NAN), 2)
            });
            rows.push(row);
            for message in outcome.error_message.iter().chain(&outcome.advice) {
                messages += &format!("{host}: {message}\n");
            }
            let cells = [
                host,
                impairment,
                outcome.status.into(),
                fixed(outcome.seconds, 3),
                percent(figure("loss"), 2),
                percent(figure("overhead"), 2),
            ];
            table.row(
                cells
                    .into_iter()
                    .chain(shares.into_iter().take(cause_columns)),
            );
        }
        let times = || outcomes.iter().map(|outcome| outcome.seconds);
        let mean = Sample::of(times().filter(|time| time.is_finite())).mean();
        let mut json = json!({
            "experiment": "netem", "bytes": bytes, "seed": self.seed,
            "model": if fallback.is_some() { "builtin" } else { "netem" },
            "model_reason": fallback, "receivers": rows,
        });
        report::put(&mut json, "mean_seconds", mean);

        let model = fallback.map_or("tc netem".into(), |why| {
            format!("the built-in model, since {why}")
        });
        let size = report::grouped(bytes as usize);
        let heading = format!("{size} bytes, impaired by {model}");
        let names = (1..=self.receivers).map(lan::receiver).collect();
        let x = Axis::new("receiver").named(names);
        let y = Axis::new("seconds from the sender's start").starting_at(0.0);
        let mut chart = Chart::new("Time until each receiver had the file", &heading, x, y);
        let points = (0..).map(f64::from).zip(times().map(Estimate::exact));
        chart.series.push(Series::dots("finished", points));
        let mean = report::plus_minus(mean, 3);
        Report {
            text: format!("{heading}\n\n{table}\nMean seconds: {mean}\n{messages}"),
            json,
            rows: "receivers",
            charts: vec![chart],
            shortfall: shortfall(outcomes),
        }
    }
}

fn shortfall(outcomes: &[Outcome]) -> Option<Shortfall> {
    let all = outcomes.len();
    let count = |status| outcomes.iter().filter(|it| it.status == status).count();
    match (count("different"), all - count("identical")) {
        (0, 0) => None,
        (0, short) => Some(Shortfall::Incomplete(format!(
            "{short} of {all} receivers did not finish. Raise --timeout or ease --impair"
        ))),
        (wrong, _) => Some(Shortfall::Different(format!(
            "{wrong} of {all} copies differ from the file. Did it change during the run?"
        ))),
    }
}
