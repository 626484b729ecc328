//! The impairments that are compared, and the stream that each is given.

use std::time::Duration;

pub(crate) const PACKETS: u32 = 10_000;
/// With its headers, a frame of 1,000 bytes.
pub(crate) const PAYLOAD: usize = 958;

pub(crate) struct Case {
    /// The model parses these words, and tc gets them as they are.
    pub(crate) options: &'static str,
    pub(crate) stream_mbit: u32,
}

/// No delay is a multiple of the time between packets. Otherwise one packet would leave just as
/// another enters, and a microsecond of noise would decide their order.
pub(crate) const CASES: &[Case] = &[
    case("loss 10%"),
    case("loss 30% 50%"),
    case("loss gemodel 2% 20%"),
    case("loss gemodel 5% 15% 70% 2%"),
    case("loss state 5% 20% 30% 60% 2%"),
    case("corrupt 10%"),
    case("duplicate 20%"),
    case("duplicate 30% 70%"),
    case("duplicate 30% 70% corrupt 0% 0%"),
    case("duplicate 50% loss 30%"),
    case("duplicate 100% loss gemodel 5% 20%"),
    case("delay 50ms 10ms"),
    case("delay 50ms 10ms 90%"),
    case("delay 2s 2s 90% limit 5000"),
    case("delay 5ms 20ms"),
    case("distribution normal delay 50ms 10ms 90%"),
    case("delay 50ms 10ms distribution pareto"),
    case("delay 50ms 10ms distribution paretonormal"),
    case("delay 50ms 10ms delay 30ms"),
    case("delay 20.5ms reorder 25% 50%"),
    case("gap 5 reorder 50% delay 20.5ms"),
    case("delay 100.5ms limit 50"),
    case("delay 20.5ms limit 5 duplicate 100%"),
    case("rate 4.7mbit limit 50"),
    case("rate 7mbit 20 48 5 limit 50"),
    case("rate 20mbit delay 50ms 10ms"),
    case("rate 9mbit delay 1ms 5ms"),
    case("rate 10mbit delay 20.5ms reorder 10%"),
    Case {
        options: "rate 1gbit limit 50",
        stream_mbit: 100,
    },
];

/// A packet every millisecond.
const fn case(options: &'static str) -> Case {
    Case {
        options,
        stream_mbit: 8,
    }
}

impl Case {
    /// When the packet with this number is to be sent.
    pub(crate) fn send_time(&self, number: u32) -> Duration {
        Duration::from_millis(8) * number / self.stream_mbit
    }
}
