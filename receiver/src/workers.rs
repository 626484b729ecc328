//! Threads for the work that may be slow: decoding, the spool, and the destination.

use std::collections::VecDeque;
use std::io;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ripplecast_proto::code::Workspace;

use crate::lock;
use crate::service::Input;

pub(crate) type Task = Box<dyn FnOnce(&mut Workspace) -> Input + Send>;

/// Runs tasks in order of arrival. Its queue holds only what the state machine's memory budget and
/// its limit on live transfers let out. The threads end when it is dropped and the queue is empty.
pub(crate) struct Workers {
    queue: Arc<Queue>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub(crate) fn spawn(name: &str, threads: usize, service: &Sender<Input>) -> io::Result<Self> {
        let mut workers = Workers {
            queue: Arc::default(),
            threads: Vec::new(),
        };
        for _ in 0..threads {
            let (queue, service) = (workers.queue.clone(), service.clone());
            let thread = std::thread::Builder::new()
                .name(name.into())
                .spawn(move || {
                    ripplecast_net::thread::background();
                    let mut workspace = None;
                    while let Some(task) = queue.next(&mut workspace) {
                        let began = Instant::now();
                        drop(service.send(task(workspace.get_or_insert_default())));
                        ripplecast_net::thread::rest_after(began.elapsed());
                    }
                })?;
            workers.threads.push(thread);
        }
        Ok(workers)
    }

    /// Ends the threads and waits for them. Only for when no task is under way.
    pub(crate) fn join(mut self) {
        let threads = std::mem::take(&mut self.threads);
        drop(self);
        threads.into_iter().for_each(|thread| drop(thread.join()));
    }

    pub(crate) fn run(&self, task: Task) {
        lock(&self.queue.state).tasks.push_back(task);
        self.queue.changed.notify_one();
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        lock(&self.queue.state).closed = true;
        self.queue.changed.notify_all();
    }
}

/// An idle thread frees its workspace after this long, and then sleeps for good.
const KEEP_WORKSPACE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    tasks: VecDeque<Task>,
    closed: bool,
}

impl Queue {
    fn next(&self, workspace: &mut Option<Workspace>) -> Option<Task> {
        let is_idle = |state: &mut State| state.tasks.is_empty() && !state.closed;
        let waited = self
            .changed
            .wait_timeout_while(lock(&self.state), KEEP_WORKSPACE, is_idle);
        let (state, timeout) = waited.unwrap_or_else(PoisonError::into_inner);
        if timeout.timed_out() {
            *workspace = None;
        }
        self.changed
            .wait_while(state, is_idle)
            .unwrap_or_else(PoisonError::into_inner)
            .tasks
            .pop_front()
    }
}
