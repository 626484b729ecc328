//! SIGINT and SIGTERM.

use std::io;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use crate::exit::{Exit, Failure};

/// The first signal asks the command to stop. Another, more than a moment later, ends the process.
#[derive(Clone)]
pub(crate) struct Signals {
    came: watch::Receiver<bool>,
    /// Whether work is running that the grace period must not cut short.
    is_protected: watch::Sender<bool>,
}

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
        let (is_protected, protection) = watch::channel(false);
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
            tokio::select! {
                () = next() => {}
                () = run_out(grace.saturating_sub(MOMENT), protection) => {}
            }
            std::process::exit(Exit::Interrupted as i32);
        };
        std::thread::Builder::new()
            .name("signals".into())
            .spawn(move || runtime.block_on(watch))?;
        Ok(Self {
            came: told,
            is_protected,
        })
    }

    /// Runs work that only a second signal may cut short. The grace period starts anew after it.
    pub(crate) async fn protect<T>(&self, work: impl Future<Output = T>) -> T {
        self.is_protected.send_replace(true);
        let output = work.await;
        self.is_protected.send_replace(false);
        output
    }

    /// Returns at the first signal, and never again.
    pub(crate) async fn first(&mut self) {
        if self.came.changed().await.is_err() {
            std::future::pending().await
        }
    }

    pub(crate) fn came(&self) -> bool {
        *self.came.borrow()
    }

    /// Fails if a signal has come.
    pub(crate) fn check(&self) -> Result<(), Failure> {
        match self.came() {
            true => Err(Exit::Interrupted.because("interrupted")),
            false => Ok(()),
        }
    }
}

/// Returns once `grace` has passed with no protected work.
async fn run_out(grace: Duration, mut is_protected: watch::Receiver<bool>) {
    loop {
        let _ = is_protected.wait_for(|is| !is).await;
        let change = async {
            if is_protected.changed().await.is_err() {
                std::future::pending().await
            }
        };
        if timeout(grace, change).await.is_err() {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_grace_period_runs_only_between_protected_work() {
        let grace = Duration::from_millis(20);
        let (is_protected, protection) = watch::channel(true);
        let mut end = std::pin::pin!(run_out(grace, protection));
        assert!(timeout(3 * grace, &mut end).await.is_err());
        // One piece of work ends, and the next begins.
        is_protected.send_replace(false);
        is_protected.send_replace(true);
        assert!(timeout(3 * grace, &mut end).await.is_err());
        is_protected.send_replace(false);
        drop(is_protected);
        assert!(timeout(GRACE, end).await.is_ok());
    }
}
