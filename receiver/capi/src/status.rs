//! What a receiver knows at one moment.

use std::ffi::{CString, c_char};

use ripplecast_receiver::{self as rust, Drops, escape};

use crate::boundary::{bytes, c_size, free, given, nth, or_null, value};
use crate::error::c_string;

/// What a receiver knew, at most a fifth of a second before it was asked.
pub struct Status {
    counters: Counters,
    drops: Drops,
    /// These point into the strings.
    senders: Vec<OnAir>,
    _strings: Vec<(CString, Option<CString>)>,
}

/// A receiver's counts.
#[repr(C)]
pub struct Counters {
    /// Datagrams that came, of any kind.
    pub datagrams: u64,
    /// Those among them that were not used.
    pub dropped: u64,
    /// Times that the kernel found the socket buffer full, and dropped a packet or a batch of them.
    pub overruns: u64,
    /// The socket buffer that the kernel granted, in bytes.
    pub buffer_bytes: u64,
    /// Milliseconds since anything came nearer to being whole.
    pub idle_ms: u64,
}

/// A sender that was heard in the last ten seconds.
#[repr(C)]
pub struct OnAir {
    /// Its transfer, as ripplecast_offer_id() gives it.
    pub id: u64,
    /// The transfer's first top-level name, escaped so that it is safe to print.
    pub printable_name: *const c_char,
    /// The address and port that its packets come from, or NULL.
    pub address: *const c_char,
    /// The transfer's size, or RIPPLECAST_UNKNOWN_SIZE for a stream.
    pub size: i64,
    /// The rate that it states, in bits a second, or 0 for no limit.
    pub rate: u64,
    /// Packets that came.
    pub packets: u64,
    /// Packets that did not come.
    pub lost: u64,
    /// Whether the transfer carries a signature, be it a trusted one or not.
    pub is_signed: bool,
    /// Whether it asks for reports.
    pub feedback: bool,
    /// Whether it has said that it is stopping.
    pub ended: bool,
}

/// Frees a status, and all that was borrowed from it.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_status_free(status: Option<Box<Status>>) {
    free(status);
}

/// The counts.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_status_counters(status: Option<&Status>) -> Option<&Counters> {
    value(|| Ok(Some(&given(status, "status")?.counters)))
}

/// How many packets were dropped for a reason, named as in the program's JSON: "checksum",
/// "key_missing", "key_wrong", "unsigned", "untrusted" and so on. An unknown name gives 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ripplecast_status_dropped(
    status: Option<&Status>,
    reason: *const c_char,
) -> u64 {
    value(|| {
        // SAFETY: the header asks for a C string.
        let name = unsafe { bytes(reason, "reason") }?;
        let mut drops = given(status, "status")?.drops.iter();
        let found = drops.find(|(reason, _)| reason.name().as_bytes() == name);
        Ok(found.map_or(0, |(_, packets)| packets))
    })
}

/// One of the senders on the air, or NULL past the last.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_status_on_air(
    status: Option<&Status>,
    index: usize,
) -> Option<&OnAir> {
    value(|| nth(&given(status, "status")?.senders, index).map(Some))
}

impl From<rust::Status> for Status {
    fn from(status: rust::Status) -> Self {
        let strings = status.on_air.iter().map(|heard| {
            let address = heard.sender.map(|from| c_string(from.to_string()));
            (c_string(escape(&heard.name)), address)
        });
        let strings: Vec<_> = strings.collect();
        let senders = status.on_air.iter().zip(&strings);
        let senders = senders.map(|(heard, (name, address))| OnAir {
            id: heard.id.to_u64(),
            printable_name: name.as_ptr(),
            address: or_null(address.as_ref()),
            size: c_size(heard.size),
            rate: heard.rate.unwrap_or(0),
            packets: heard.packets,
            lost: heard.lost,
            is_signed: heard.signed,
            feedback: heard.feedback,
            ended: heard.ended,
        });
        Status {
            counters: Counters {
                datagrams: status.datagrams,
                dropped: status.drops.iter().map(|(_, packets)| packets).sum(),
                overruns: status.overruns,
                buffer_bytes: status.buffer_bytes as u64,
                idle_ms: status.idle_for.as_millis() as u64,
            },
            senders: senders.collect(),
            drops: status.drops,
            _strings: strings,
        }
    }
}
