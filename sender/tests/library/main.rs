//! The sender library against real receivers. No packet leaves the loopback interface.

mod announcements;
mod endings;
mod errors;
#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod priorities;
mod sources;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use ripplecast_receiver::{self as receiver, Received};
use ripplecast_sender::{Builder, Bytes, Ending, Rate};

/// Long enough for a very busy machine. No passing test waits this long.
const PATIENCE: Duration = Duration::from_secs(120);
const MIB: usize = 1 << 20;

#[derive(Clone, Copy)]
struct Air(SocketAddr);

/// Runs a test on a group of its own, and fails it at the deadline.
fn on_air(test: impl FnOnce(Air) + Send + 'static) {
    let (done, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _done = done;
        test(Air::new());
    });
    let outcome = ended.recv_timeout(PATIENCE);
    assert_ne!(outcome, Err(RecvTimeoutError::Timeout), "took too long");
    if let Err(panic) = thread.join() {
        std::panic::resume_unwind(panic);
    }
}

fn on_air_async(test: impl AsyncFnOnce(Air) + Send + 'static) {
    on_air(|air| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().build().unwrap().block_on(test(air));
    });
}

/// Waits for something that has to come. The test's deadline bounds it.
fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_millis(5));
    }
}

/// Bytes in which anything misplaced shows.
fn noise(seed: u8, len: usize) -> Bytes {
    let mut data = vec![0; len];
    let mut stream = blake3::Hasher::new().update(&[seed]).finalize_xof();
    stream.fill(&mut data);
    data.into()
}

impl Air {
    /// The port differs between tests, and the group between runs that share a host.
    fn new() -> Self {
        static PORT: AtomicU16 = AtomicU16::new(20_000);
        let [.., high, low] = std::process::id().to_be_bytes();
        let group = Ipv4Addr::new(239, 194, high, low);
        Air((group, PORT.fetch_add(1, Ordering::Relaxed)).into())
    }

    /// Slow enough that many tests can run at once.
    fn sender(self) -> Builder {
        let builder = Builder::new().group(self.0).interface("127.0.0.1");
        builder.threads(1).rate(Rate::Fixed(20_000_000))
    }

    fn receiver(self) -> receiver::Builder {
        let builder = receiver::Builder::new().group(self.0);
        builder.interface("127.0.0.1")
    }

    /// Sends to one receiver, until that has confirmed.
    fn deliver(self, builder: Builder) -> Received {
        let mut receiver = self.receiver().start_blocking().unwrap();
        let summary = builder.receivers(1).start_blocking().unwrap().finish();
        assert_eq!(summary.unwrap().ending, Some(Ending::Confirmed));
        receiver.receive().unwrap()
    }
}
