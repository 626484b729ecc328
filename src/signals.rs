//! SIGINT and SIGTERM.

use std::io;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use crate::exit::{Exit, Failure};

/// The first signal asks the command to stop. Another, more than a moment later, ends the process.
#[derive(Clone)]
pub(crate) struct Signals(watch::Receiver<bool>);

/// How long a command has to stop by itself.
const GRACE: Duration = Duration::from_secs(10);
/// Signals this close together are one request. timeout(1) signals its child and then its whole
/// group, and a wrapper may pass on a Ctrl-C that the terminal has delivered already.
const MOMENT: Duration = Duration::from_millis(250);

impl Signals {
    pub(crate) fn watch() -> io::Result<Self> {
        Self::with_grace(GRACE)
    }

    /// It watches on a thread of its own, for the command may be stuck writing to a full pipe.
    pub(crate) fn with_grace(grace: Duration) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let (mut interrupt, mut terminate) = runtime.block_on(async {
            // With a handler, passing `ulimit -f` is a write error with a message, and no crash.
            drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
            let interrupt = signal(SignalKind::interrupt())?;
            io::Result::Ok((interrupt, signal(SignalKind::terminate())?))
        })?;
        let (tell, told) = watch::channel(false);
        let watch = async move {
            let mut next = async || {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                }
            };
            next().await;
            tell.send_replace(true);
            let moment_ends = Instant::now() + MOMENT;
            while timeout_at(moment_ends, next()).await.is_ok() {}
            let _ = timeout(grace.saturating_sub(MOMENT), next()).await;
            std::process::exit(Exit::Interrupted as i32);
        };
        std::thread::Builder::new()
            .name("signals".into())
            .spawn(move || runtime.block_on(watch))?;
        Ok(Self(told))
    }

    /// Returns at the first signal, and never again.
    pub(crate) async fn first(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }

    pub(crate) fn came(&self) -> bool {
        *self.0.borrow()
    }

    /// Fails if a signal has come.
    pub(crate) fn check(&self) -> Result<(), Failure> {
        match self.came() {
            true => Err(Exit::Interrupted.because("interrupted")),
            false => Ok(()),
        }
    }
}
