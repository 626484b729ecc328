//! A job's work that needs no symbols.

use super::{Job, Outcome, Output, Task};
use crate::receive::memory::Solver;

impl Job {
    /// The solver only lends its memory.
    pub(super) fn run_local<E>(
        &self,
        solver: &mut Solver,
        output: &mut impl Output<E>,
    ) -> Result<Outcome, E> {
        let scratch = solver.decoder.scratch(self.shape);
        let delivered = Outcome::Delivered {
            kept: 0,
            len: scratch.len(),
            last: false,
        };
        match self.task {
            Task::Zeros => {
                let manifest = self.offer.manifest();
                if !manifest.is_some_and(|it| it.verify_zeros(self.block)) {
                    return Ok(Outcome::Spoiled);
                }
                output.deliver_zeros(self.block, self.offset, scratch)?;
                Ok(delivered)
            }
            Task::Reuse if output.reuse(self.block, self.offset, scratch)? => Ok(delivered),
            Task::CheckBase => output.check_base().map(|()| Outcome::Absent),
            Task::Reuse | Task::Symbols => Ok(Outcome::Absent),
        }
    }
}
