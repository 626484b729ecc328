//! Threads for the work that may be slow: decoding, and all that touches the destination.

use std::io;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use ripplecast_net::lock;

use crate::input::{Done, Input};

/// Runs tasks in order of arrival. Its queue holds only what the state machine's memory limit and
/// its limit on live transfers let out. The threads end when it is dropped and the queue is empty.
pub(crate) struct Workers {
    queue: Sender<Box<dyn FnOnce() -> Done + Send>>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    /// `on_start` runs first on each thread.
    pub(crate) fn spawn(
        name: &str,
        count: usize,
        on_start: fn(),
        service: &Sender<Input>,
    ) -> io::Result<Self> {
        let (queue, tasks) = channel::<Box<dyn FnOnce() -> Done + Send>>();
        let tasks = Arc::new(Mutex::new(tasks));
        let spawn = |_| {
            let (tasks, service) = (tasks.clone(), service.clone());
            std::thread::Builder::new()
                .name(name.into())
                .spawn(move || {
                    on_start();
                    for task in std::iter::from_fn(|| lock(&tasks).recv().ok()) {
                        drop(service.send(Input::Done(task())));
                    }
                })
        };
        let threads = (0..count).map(spawn).collect::<io::Result<_>>()?;
        Ok(Workers { queue, threads })
    }

    pub(crate) fn run(&self, task: impl FnOnce() -> Done + Send + 'static) {
        drop(self.queue.send(Box::new(task)));
    }

    /// Ends the threads and waits for them. Only for when no task is under way.
    pub(crate) fn join(self) {
        drop(self.queue);
        (self.threads.into_iter()).for_each(|thread| drop(thread.join()));
    }
}
