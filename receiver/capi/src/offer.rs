//! What a transfer is: its name, size, signer and manifest.

use std::ffi::{CString, c_char};
use std::sync::{Arc, OnceLock};
use std::time::UNIX_EPOCH;

use ripplecast_receiver::{self as rust, Manifest, Refusal, escape};

use crate::boundary::{c_size, given, nth, or_null, value};
use crate::error::c_string;

/// A transfer that is on offer, under way or done.
pub struct Offer {
    id: u64,
    name: CString,
    printable_name: CString,
    size: Option<u64>,
    signer: Option<CString>,
    sender: Option<CString>,
    manifest: Option<Arc<Manifest>>,
    is_compressed: bool,
    base_name: Option<CString>,
    /// Made at the first call that needs it, since a manifest can be large.
    listing: OnceLock<Listing>,
}

/// What an entry is.
/// cbindgen:rename-all=ScreamingSnakeCase
/// cbindgen:prefix-with-name
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKind {
    /// A kind that this interface does not describe.
    Other = 0,
    /// A regular file.
    File = 1,
    /// A folder.
    Folder = 2,
    /// A symbolic link.
    Link = 3,
}

/// One file, folder or link of a transfer.
#[repr(C)]
pub struct Entry {
    /// What it is.
    pub kind: EntryKind,
    /// The permission bits, at most 0777.
    pub mode: u32,
    /// The relative path, with '/' between its parts. It may hold control characters.
    pub path: *const c_char,
    /// What a link points to, which may lie outside the transfer; otherwise NULL.
    pub link_target: *const c_char,
    /// The 32 bytes of a file's BLAKE3 hash; otherwise NULL.
    pub hash: *const u8,
    /// A file's length in bytes.
    pub size: u64,
    /// Where a file starts, when all are laid end to end.
    pub offset: u64,
    /// The modification time in whole seconds since 1970, or 0 if the sender gave none.
    pub modified: i64,
}

/// The transfer's identity, which comes from its content and coding.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_offer_id(offer: Option<&Offer>) -> u64 {
    value(|| Ok(given(offer, "offer")?.id))
}

/// The first top-level name, as sent. It may hold control characters.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_offer_name(offer: Option<&Offer>) -> *const c_char {
    value(|| Ok(given(offer, "offer")?.name.as_ptr()))
}

/// That name as UTF-8, with everything that could upset a terminal escaped.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_offer_printable_name(offer: Option<&Offer>) -> *const c_char {
    value(|| Ok(given(offer, "offer")?.printable_name.as_ptr()))
}

/// The sum of the files' sizes, or RIPPLECAST_UNKNOWN_SIZE for a stream.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_offer_size(offer: Option<&Offer>) -> i64 {
    value(|| Ok(c_size(given(offer, "offer")?.size)))
}

/// The fingerprint of the trusted key that signed it, or NULL if no keys were given to trust.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_offer_signer(offer: Option<&Offer>) -> *const c_char {
    value(|| Ok(or_null(given(offer, "offer")?.signer.as_ref())))
}

/// The address and port that it was announced from, or NULL. Anyone can forge this.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_offer_sender(offer: Option<&Offer>) -> *const c_char {
    value(|| Ok(or_null(given(offer, "offer")?.sender.as_ref())))
}

/// Whether it is sent compressed. Sizes and offsets are those of the files all the same.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_offer_is_compressed(offer: Option<&Offer>) -> bool {
    value(|| Ok(given(offer, "offer")?.is_compressed))
}

/// The sender's name for the old copy that it is an update to, or NULL if it needs none. It may hold
/// control characters.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_offer_base_name(offer: Option<&Offer>) -> *const c_char {
    value(|| Ok(or_null(given(offer, "offer")?.base_name.as_ref())))
}

/// How many files, folders and links it has. A stream and a refused transfer list none.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_offer_entry_count(offer: Option<&Offer>) -> usize {
    value(|| Ok(given(offer, "offer")?.entries().len()))
}

/// One of them, or NULL past the last. A folder comes before what it holds.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_offer_entry(offer: Option<&Offer>, index: usize) -> Option<&Entry> {
    value(|| {
        let offer = given(offer, "offer")?;
        let listing = offer.listing.get_or_init(|| Listing::new(offer.entries()));
        nth(&listing.entries, index).map(Some)
    })
}

impl Offer {
    pub(crate) fn new(offer: &rust::Offer) -> Self {
        Offer {
            signer: offer.signer().map(|key| c_string(key.fingerprint())),
            sender: offer.sender().map(|from| c_string(from.to_string())),
            manifest: offer.manifest().cloned(),
            is_compressed: offer.is_compressed(),
            base_name: offer
                .manifest()
                .and_then(|it| it.base())
                .map(|it| c_string(it.name())),
            ..Offer::bare(offer.id().to_u64(), offer.name(), offer.size())
        }
    }

    pub(crate) fn refused(refusal: &Refusal) -> Self {
        Offer::bare(refusal.id.to_u64(), &refusal.name, refusal.size)
    }

    fn bare(id: u64, name: &[u8], size: Option<u64>) -> Self {
        Offer {
            id,
            name: c_string(name),
            printable_name: c_string(escape(name)),
            size,
            signer: None,
            sender: None,
            manifest: None,
            is_compressed: false,
            base_name: None,
            listing: OnceLock::new(),
        }
    }

    fn entries(&self) -> &[rust::Entry] {
        self.manifest.as_deref().map_or(&[], Manifest::entries)
    }
}

/// The entries point into the strings, and into the manifest of the offer that holds this.
struct Listing {
    entries: Vec<Entry>,
    _strings: Vec<(CString, Option<CString>)>,
}

impl Listing {
    fn new(entries: &[rust::Entry]) -> Self {
        let strings: Vec<_> = entries
            .iter()
            .map(|entry| (c_string(entry.path()), entry.link_target().map(c_string)))
            .collect();
        let entries = entries.iter().zip(&strings);
        let entries = entries.map(|(entry, (path, link_target))| Entry {
            kind: match entry.kind() {
                rust::EntryKind::File => EntryKind::File,
                rust::EntryKind::Folder => EntryKind::Folder,
                rust::EntryKind::Link => EntryKind::Link,
                _ => EntryKind::Other,
            },
            mode: entry.mode(),
            path: path.as_ptr(),
            link_target: or_null(link_target.as_ref()),
            hash: entry.hash().map_or(std::ptr::null(), |hash| hash.as_ptr()),
            size: entry.size(),
            offset: entry.offset(),
            modified: match entry.modified().map(|time| time.duration_since(UNIX_EPOCH)) {
                Some(Ok(after)) => after.as_secs() as i64,
                Some(Err(before)) => 0i64.saturating_sub_unsigned(before.duration().as_secs()),
                None => 0,
            },
        });
        Listing {
            entries: entries.collect(),
            _strings: strings,
        }
    }
}
