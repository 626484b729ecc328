//! The lab's channel model and trace recorder, on live traffic.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ripplecast_lab::LossCauses;
use ripplecast_lab::channel::{Channel, Impairment, TraceWriter};
use ripplecast_net::lock;
use ripplecast_receiver::Impair;
use serde_json::json;

use crate::advice::Advice;
use crate::console::Console;
use crate::exit::{Exit, Failure};
use crate::{keys, words};

/// A channel model. Its clones are the same one, so that its owner can ask what it has done.
#[derive(Clone)]
pub(crate) struct Impaired(Arc<Mutex<Model>>);

struct Model {
    impairment: Impairment,
    channel: Channel<SocketAddr>,
    /// When the present span began, and the packets in it so far.
    span: (Duration, u32),
    /// The most packets a second in any span, and the largest.
    peak_rate: f64,
    largest: usize,
}

pub(super) struct Recorder {
    path: PathBuf,
    writer: Arc<Mutex<Option<TraceWriter<File>>>>,
}

/// Long enough to even out a sender's bursts.
const SPAN: Duration = Duration::from_millis(50);

impl Impaired {
    /// `seed` goes before the impairment's own. With neither, each receiver loses different packets.
    pub(crate) fn new(impairment: &Impairment, seed: Option<u64>) -> Result<Self, Failure> {
        let seed = seed.or(impairment.seed());
        let seed = seed.map_or_else(|| keys::random().map(u64::from_le_bytes), Ok)?;
        Ok(Self(Arc::new(Mutex::new(Model {
            impairment: impairment.clone(),
            channel: Channel::new(impairment, seed),
            span: (Duration::ZERO, 0),
            peak_rate: 0.0,
            largest: 0,
        }))))
    }

    /// Says what `models` of one impairment have lost together, and why.
    pub(crate) fn explain(models: &[Self], console: &Console) {
        let mut causes = LossCauses::default();
        models
            .iter()
            .for_each(|it| causes += lock(&it.0).channel.counts().into());
        let Some(model) = models
            .first()
            .map(|it| lock(&it.0))
            .filter(|it| it.largest > 0)
        else {
            return;
        };
        console.say(format!("'{}' lost {causes}", model.impairment));
        let mut event = json!({"event": "impairment", "impairment": model.impairment.to_string()});
        causes.put(&mut event);
        console.event(event);
        let rate = (model.peak_rate).max(f64::from(model.span.1) / SPAN.as_secs_f64());
        if let Some(message) = causes.advice(&model.impairment, rate, model.largest) {
            Advice::new("limit", message).give(console);
        }
    }
}

impl Impair for Impaired {
    fn push(&mut self, came_at: Duration, datagram: &[u8], from: SocketAddr) {
        let model = &mut *lock(&self.0);
        let (began, packets) = model.span;
        if came_at >= began + SPAN {
            let rate = f64::from(packets) / (came_at - began).as_secs_f64();
            (model.peak_rate, model.span) = (model.peak_rate.max(rate), (came_at, 0));
        }
        (model.span.1, model.largest) = (model.span.1 + 1, model.largest.max(datagram.len()));
        model.channel.push(came_at, datagram, from);
    }

    fn pop(&mut self, now: Duration) -> Option<(Vec<u8>, SocketAddr)> {
        lock(&self.0).channel.pop(now)
    }

    fn next_due(&self) -> Option<Duration> {
        lock(&self.0).channel.next_due()
    }
}

impl Recorder {
    pub(super) fn new(path: &Path) -> Result<Self, Failure> {
        let file = File::create(path).map_err(|error| unwritable(path, error))?;
        Ok(Self {
            path: path.to_owned(),
            writer: Arc::new(Mutex::new(Some(TraceWriter::new(file)))),
        })
    }

    pub(super) fn tap(&self) -> impl FnMut(u32) + Send + use<> {
        let writer = self.writer.clone();
        move |lost_before| {
            if let Some(writer) = &mut *lock(&writer) {
                writer.record(lost_before);
            }
        }
    }

    pub(super) fn finish(self) -> Result<(), Failure> {
        let mut writer = lock(&self.writer);
        let finished = writer.take().map(TraceWriter::finish).transpose();
        finished
            .map(drop)
            .map_err(|error| unwritable(&self.path, error))
    }
}

fn unwritable(path: &Path, error: io::Error) -> Failure {
    Exit::Failed.because(format!(
        "cannot write the trace {}: {error}; choose another --record-trace",
        words::path(path)
    ))
}
