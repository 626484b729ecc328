//! A list of XOR sums that is written down once and run on many narrow tables.

use super::lanes::{Kernels, Replay, Step};
use super::{BEST, Symbols};

/// The bytes in a slot of the tables that a program runs on. At one cache line the steps cost more
/// than the sums. At four, the columns of a 4 MiB block fill a 1 MiB cache, and it is no faster.
pub(crate) const STRIPE: usize = 128;

/// Sums in order, each of some slots of a table and at most one payload from outside it.
#[derive(Default)]
pub(crate) struct Program {
    steps: Vec<Step>,
    /// Every step's slots, end to end.
    inputs: Vec<u32>,
    /// No step names a higher slot.
    highest: u32,
    /// How many payloads it takes to have all that the steps name.
    payloads: usize,
}

impl Program {
    /// The memory of a program with room for `sums` that have `inputs` between them.
    pub(crate) fn bytes(sums: usize, inputs: usize) -> usize {
        sums * size_of::<Step>() + inputs * size_of::<u32>()
    }

    /// Empties it, and makes room for `sums` that have `inputs` between them.
    pub(crate) fn reset(&mut self, sums: usize, inputs: usize) {
        self.steps.clear();
        self.steps.reserve_exact(sums);
        self.inputs.clear();
        self.inputs.reserve_exact(inputs);
        (self.highest, self.payloads) = (0, 0);
    }

    /// Adds a step that sets `output` to the XOR of `payload` and of the `slots` other than itself.
    #[inline]
    pub(crate) fn sum(
        &mut self,
        output: u32,
        payload: Option<u32>,
        slots: impl IntoIterator<Item = u32>,
    ) {
        let (first, mut highest) = (self.inputs.len(), self.highest.max(output));
        slots.into_iter().for_each(|slot| {
            // Pushing always and taking it back is cheaper than a branch that cannot be predicted.
            let kept = self.inputs.len() + usize::from(slot != output);
            self.inputs.push(slot);
            self.inputs.truncate(kept);
            highest = highest.max(slot);
        });
        self.steps.push(Step {
            output,
            payload: payload.unwrap_or(Step::NO_PAYLOAD),
            inputs: (self.inputs.len() - first) as u32,
        });
        self.highest = highest;
        self.payloads = self.payloads.max(payload.map_or(0, |at| at as usize + 1));
    }

    /// The symbols that a run copies or adds.
    pub(crate) fn operations(&self) -> u64 {
        (self.steps.len() + self.inputs.len()) as u64
    }

    /// Runs the sums on `table`, with as many bytes of each payload as a slot has, from `offset` on.
    ///
    /// # Panics
    /// If a slot or a payload's byte is missing, or the table's symbol size is not [`STRIPE`].
    pub(crate) fn run(&self, table: &mut Symbols, payloads: &Symbols, offset: usize) {
        self.run_with(&BEST, table, payloads, offset);
    }

    pub(super) fn run_with(
        &self,
        kernels: &Kernels,
        table: &mut Symbols,
        payloads: &Symbols,
        offset: usize,
    ) {
        let (slots, stride) = (table.count(), payloads.size());
        assert!(table.size() == STRIPE && (self.highest as usize) < slots);
        assert!(offset <= stride && STRIPE <= stride - offset);
        let replay = Replay {
            table: table.range_mut(0..slots).as_mut_ptr(),
            payloads: payloads
                .range(0..self.payloads)
                .as_ptr()
                .wrapping_add(offset),
            stride,
            steps: &self.steps,
            inputs: &self.inputs,
        };
        // SAFETY: every slot and every part of a payload that the steps name has just been checked.
        unsafe { (kernels.replay)(&replay) }
    }
}
