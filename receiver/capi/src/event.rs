//! What a receiver tells its owner.

use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStringExt;

use ripplecast_receiver::{self as rust, Bytes};

use crate::boundary::{c_size, free, given, nth, or_null, value};
use crate::error::{Code, Failure, c_string};
use crate::offer::Offer;

/// Something that happened. Asked for what its kind does not have, it gives NULL or 0.
#[derive(Default)]
pub struct Event {
    kind: EventKind,
    id: u64,
    offer: Option<Offer>,
    progress: Option<Progress>,
    code: Code,
    message: Option<CString>,
    paths: Vec<CString>,
    skipped: Vec<CString>,
    already_there: bool,
    data: Option<Bytes>,
}

/// What happened. STARTED, COMPLETE and FAILED are never missed: while they go unread, the receiver
/// takes up no more transfers. The others are dropped for a program that lags.
/// cbindgen:rename-all=ScreamingSnakeCase
/// cbindgen:prefix-with-name
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EventKind {
    /// Something that this interface does not describe.
    #[default]
    Other = 0,
    /// A transfer was accepted. It has an offer.
    Started = 1,
    /// Comes several times a second for each transfer that moves. It has progress.
    Progress = 2,
    /// A transfer is verified and stored. It has an offer, progress, and paths or data.
    Complete = 3,
    /// A transfer failed, and the receiver goes on. It has an offer, a code and a message.
    Failed = 4,
    /// A transfer passes a limit, and the receiver goes on. It has an offer, a code and a message.
    Refused = 5,
    /// A transfer did not match the name, or was not accepted. It has an offer.
    Declined = 6,
    /// A block failed its hash, and is gathered again.
    Spoiled = 7,
    /// An interface stopped working. The message is its name.
    LinkDown = 8,
    /// An interface started working. The message is its name.
    LinkUp = 9,
    /// Datagrams came, after none for two seconds. If no transfer follows, the status tells why.
    Heard = 10,
    /// It waits for an interface or an address. The message says which, and is empty once all has come.
    Waiting = 11,
    /// The host refused a join or a report, and the receiver goes on. It has a message.
    Warning = 12,
    /// A subscription has been granted, refused or lost, or rests. The message says which.
    Subscription = 13,
}

/// How far a transfer has come.
#[repr(C)]
pub struct Progress {
    /// Its size, or RIPPLECAST_UNKNOWN_SIZE for a stream.
    pub size: i64,
    /// About how many of its bytes are held, decoded or not.
    pub bytes: u64,
    /// Bytes that have been decoded and have passed their hash.
    pub verified: u64,
    /// The part of `bytes` that an earlier run left.
    pub resumed: u64,
    /// Data packets that were taken in by a block that needed more.
    pub packets: u64,
    /// Data packets that came, needed or not.
    pub heard: u64,
    /// The fewest packets that could make the transfer, apart from its `local` bytes. For a stream
    /// or a compressed transfer, it counts the blocks that have been decoded so far.
    pub source_symbols: u64,
    /// How often a block failed its check and was gathered again.
    pub spoiled: u64,
    /// The fraction of its senders' packets that did not come.
    pub loss: f64,
    /// The part of `bytes` that needed no packets: blocks of zeros, and those of an old copy.
    pub local: u64,
}

/// Frees an event, and all that was borrowed from it.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_free(event: Option<Box<Event>>) {
    free(event);
}

/// What happened.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_type(event: Option<&Event>) -> EventKind {
    value(|| Ok(given(event, "event")?.kind))
}

/// The transfer that it is about, as ripplecast_offer_id() gives it.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_id(event: Option<&Event>) -> u64 {
    value(|| Ok(given(event, "event")?.id))
}

/// What the transfer is.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_offer(event: Option<&Event>) -> Option<&Offer> {
    value(|| Ok(given(event, "event")?.offer.as_ref()))
}

/// How far the transfer has come.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_progress(event: Option<&Event>) -> Option<&Progress> {
    value(|| Ok(given(event, "event")?.progress.as_ref()))
}

/// Why the transfer failed or was refused. A NULL event gives RIPPLECAST_CODE_INVALID.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_code(event: Option<&Event>) -> Code {
    value(|| Ok(Some(given(event, "event")?.code))).unwrap_or(Code::Invalid)
}

/// The same in words, as UTF-8 that is safe to print.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_message(event: Option<&Event>) -> *const c_char {
    value(|| Ok(or_null(given(event, "event")?.message.as_ref())))
}

/// In a folder: the path of a top-level file or folder, or NULL past the last.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_path(event: Option<&Event>, index: usize) -> *const c_char {
    value(|| Ok(nth(&given(event, "event")?.paths, index)?.as_ptr()))
}

/// In a folder: something that was left out and why, or NULL past the last.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_skipped(event: Option<&Event>, index: usize) -> *const c_char {
    value(|| Ok(nth(&given(event, "event")?.skipped, index)?.as_ptr()))
}

/// In a folder: whether all of it was there before.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_already_there(event: Option<&Event>) -> bool {
    value(|| Ok(given(event, "event")?.already_there))
}

/// In memory: the one file or the stream, or all the files end to end, each at its entry's offset.
/// Stores the length in `*size`, unless `size` is NULL.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_event_data(
    event: Option<&Event>,
    size: Option<&mut MaybeUninit<usize>>,
) -> *const u8 {
    let data = value(|| Ok(given(event, "event")?.data.as_ref()));
    if let Some(size) = size {
        size.write(data.map_or(0, Bytes::len));
    }
    data.map_or(std::ptr::null(), |data| data.as_ptr())
}

impl From<rust::Event> for Event {
    fn from(event: rust::Event) -> Self {
        match event {
            rust::Event::Started { offer, .. } => Event::about(EventKind::Started, &offer),
            rust::Event::Progress(progress) => Event {
                id: progress.id.to_u64(),
                progress: Some(progress.into()),
                ..Event::bare(EventKind::Progress)
            },
            rust::Event::Complete(received) => {
                let paths = received.paths.into_iter();
                Event {
                    progress: Some(received.progress.into()),
                    paths: paths
                        .map(|path| c_string(path.into_os_string().into_vec()))
                        .collect(),
                    skipped: received.skipped.into_iter().map(c_string).collect(),
                    already_there: received.already_there,
                    data: received.data,
                    ..Event::about(EventKind::Complete, &received.offer)
                }
            }
            rust::Event::Failed { offer, error, .. } => {
                Event::about(EventKind::Failed, &offer).because(error)
            }
            rust::Event::Refused(refusal) => Event {
                id: refusal.id.to_u64(),
                offer: Some(Offer::refused(&refusal)),
                ..Event::bare(EventKind::Refused)
            }
            .because(rust::Error::Refused(refusal)),
            rust::Event::Declined(offer) => Event::about(EventKind::Declined, &offer),
            rust::Event::Spoiled { id, .. } => Event {
                id: id.to_u64(),
                ..Event::bare(EventKind::Spoiled)
            },
            rust::Event::Link { interface, up, .. } => Event {
                message: Some(c_string(interface)),
                ..Event::bare(match up {
                    true => EventKind::LinkUp,
                    false => EventKind::LinkDown,
                })
            },
            rust::Event::Heard => Event::bare(EventKind::Heard),
            rust::Event::Waiting { missing, .. } => Event {
                message: Some(c_string(missing.join(", "))),
                ..Event::bare(EventKind::Waiting)
            },
            rust::Event::Warning { message, .. } => Event {
                message: Some(c_string(message)),
                ..Event::bare(EventKind::Warning)
            },
            rust::Event::Subscription(status) => Event {
                message: Some(c_string(status.to_string())),
                ..Event::bare(EventKind::Subscription)
            },
            _ => Event::bare(EventKind::Other),
        }
    }
}

impl Event {
    fn bare(kind: EventKind) -> Self {
        Event {
            kind,
            ..Event::default()
        }
    }

    fn about(kind: EventKind, offer: &rust::Offer) -> Self {
        Event {
            id: offer.id().to_u64(),
            offer: Some(Offer::new(offer)),
            ..Event::bare(kind)
        }
    }

    fn because(mut self, error: rust::Error) -> Self {
        let Failure { code, message } = error.into();
        (self.code, self.message) = (code, Some(message));
        self
    }
}

impl From<rust::Progress> for Progress {
    fn from(progress: rust::Progress) -> Self {
        Progress {
            size: c_size(progress.size),
            bytes: progress.bytes,
            verified: progress.verified,
            resumed: progress.resumed,
            packets: progress.packets,
            heard: progress.heard,
            source_symbols: progress.source_symbols,
            spoiled: progress.spoiled,
            loss: progress.loss,
            local: progress.local,
        }
    }
}
