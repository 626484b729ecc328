//! What is measured, by the same code on both sides.

use crate::cases::{PACKETS, PAYLOAD};

/// An undamaged packet that came out of the path.
pub(crate) struct Arrival {
    pub(crate) number: u32,
    pub(crate) delay_ms: f64,
}

pub(crate) struct Column {
    pub(crate) title: &'static str,
    /// Added to the model's interval for the kernel's timers, which fire a little late.
    pub(crate) allowance: f64,
}

pub(crate) const COLUMNS: [Column; 7] = [
    column("Lost, %", 0.1),
    column("Burst", 0.05),
    column("Duplicates, %", 0.1),
    column("Reordered, %", 0.1),
    column("Delay, ms", 0.1),
    column("Spread, ms", 0.1),
    column("Step, ms", 0.1),
];

/// One value for each of the [`COLUMNS`].
pub(crate) type Figures = [f64; COLUMNS.len()];

/// The number, repeated to fill the payload, so that damage anywhere shows.
pub(crate) fn payload(number: u32) -> Vec<u8> {
    let mut payload = number.to_be_bytes().repeat(PAYLOAD.div_ceil(4));
    payload.truncate(PAYLOAD);
    payload
}

/// The number in a payload, unless the payload is damaged.
pub(crate) fn number_of(packet: &[u8]) -> Option<u32> {
    let number = u32::from_be_bytes(*packet.first_chunk()?);
    (number < PACKETS && packet == payload(number)).then_some(number)
}

/// The figures of a stream, from its arrivals in the order that they came.
pub(crate) fn measure(arrivals: &[Arrival]) -> Figures {
    let mut first_delays = vec![None; PACKETS as usize];
    let (mut duplicates, mut reordered, mut highest) = (0, 0, 0);
    for arrival in arrivals {
        match &mut first_delays[arrival.number as usize] {
            Some(_) => duplicates += 1,
            unseen => {
                *unseen = Some(arrival.delay_ms);
                reordered += usize::from(arrival.number < highest);
                highest = highest.max(arrival.number);
            }
        }
    }
    let runs = first_delays.chunk_by(|a, b| a.is_none() == b.is_none());
    let bursts = runs.filter(|run| run[0].is_none());
    let delays: Vec<f64> = first_delays.iter().flatten().copied().collect();
    let delay = mean(delays.iter().copied());
    let percent = |count: usize| 100.0 * count as f64 / f64::from(PACKETS);
    [
        percent(first_delays.len() - delays.len()),
        mean(bursts.map(|run| run.len() as f64)),
        percent(duplicates),
        percent(reordered),
        delay,
        mean(delays.iter().map(|it| (it - delay).powi(2))).sqrt(),
        mean(delays.windows(2).map(|pair| (pair[1] - pair[0]).abs())),
    ]
}

/// Zero if there are no values.
pub(crate) fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0u32), |(sum, count), it| (sum + it, count + 1));
    sum / f64::from(count.max(1))
}

const fn column(title: &'static str, allowance: f64) -> Column {
    Column { title, allowance }
}
