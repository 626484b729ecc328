//! What a sender says about compression.

use ripplecast_sender::{Progress, Transfer};

use crate::advice::Advice;
use crate::units;

/// Both sizes, as a part of the summary.
pub(super) fn sizes(progress: &Progress) -> Option<String> {
    let packed = progress.packed?;
    let (from, to) = (units::size(packed.from), units::size(packed.to));
    Some(match packed.from < progress.size {
        true => format!(
            "; compressed {from} of the {} to {to}",
            units::size(progress.size)
        ),
        false => format!("; compressed {from} to {to}"),
    })
}

/// Suggests `--compress`, if that would save much.
pub(super) fn advice(progress: &Progress, transfer: &Transfer, feedback: bool) -> Option<Advice> {
    // Receivers that report do not ask for zeros anyway.
    let unsent = transfer.manifest.as_ref().filter(|_| feedback);
    let size = progress.size - unsent.map_or(0, |manifest| manifest.zero_bytes());
    let packed = progress.packed_estimate?;
    (packed + MIN_SAVING <= size && packed <= size / 3 * 2).then(|| {
        let message = format!(
            "--compress would send roughly {} instead of {}; receivers of the first release \
             cannot take that",
            units::size(packed),
            units::size(size)
        );
        Advice::new("compress", message)
    })
}

/// A third of a second at the default rate.
const MIN_SAVING: u64 = 4_000_000;
