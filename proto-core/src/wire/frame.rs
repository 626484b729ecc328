//! The frame around a body: a CRC-32C, or AES-256-GCM under a shared key.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::{REPLY, REPORT, REQUEST, SEALED, TYPE_MASK};
use crate::drops::DropReason;
use crate::keys::SharedKey;

/// No announcement, poll or report is longer, even when sealed.
pub const MAX_CONTROL_DATAGRAM: usize = 528;

/// What the first bytes of a datagram show, to one who has no key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameKind {
    /// It is not Ripplecast's, or of another version.
    Foreign,
    /// A sender's packet or a report.
    Sealed,
    /// A sender's packet, perhaps of a type that a later release has added.
    FromSender,
    /// A receiver's report.
    Report,
    /// A subscriber's request, or the reply to one.
    Subscription,
}

/// Frames the packets of one run of a sender or receiver.
pub struct Framer {
    session: Option<(SharedKey, Session)>,
}

/// Verifies or decrypts frames, and returns their bodies.
pub struct Opener {
    key: Option<SharedKey>,
    /// Recent sessions, the latest first. A session is added only once one of its packets has
    /// authenticated.
    sessions: Vec<Session>,
}

impl FrameKind {
    /// The datagram is not checked.
    pub fn of(datagram: &[u8]) -> Self {
        match datagram.strip_prefix(&LEAD).and_then(<[u8]>::first) {
            None => FrameKind::Foreign,
            Some(&SEALED) => FrameKind::Sealed,
            Some(first) => match first & TYPE_MASK {
                REPORT => FrameKind::Report,
                REQUEST | REPLY => FrameKind::Subscription,
                _ => FrameKind::FromSender,
            },
        }
    }

    /// Whether `datagram` is a report, as far as that shows from outside.
    pub fn may_be_report(datagram: &[u8]) -> bool {
        matches!(Self::of(datagram), Self::Report | Self::Sealed)
            && datagram.len() <= MAX_CONTROL_DATAGRAM
    }
}

impl Framer {
    pub(super) const PLAIN: Self = Framer { session: None };

    /// `entropy` must never be used twice with one key. The session key is derived from it, and a
    /// plain counter is a safe nonce only under a unique session key.
    pub fn new(key: Option<&SharedKey>, entropy: &[u8; 32]) -> Self {
        let salt = crate::derive("salt", entropy);
        Framer {
            session: key.map(|key| (key.clone(), Session::new(key, salt))),
        }
    }

    /// Bytes before the body.
    pub fn prefix(&self) -> usize {
        if self.session.is_some() {
            SEALED_PREFIX
        } else {
            LEAD.len()
        }
    }

    /// Bytes that a frame adds to its body.
    pub fn overhead(&self) -> usize {
        Self::overhead_for(self.session.is_some())
    }

    pub(crate) fn overhead_for(keyed: bool) -> usize {
        if keyed {
            SEALED_PREFIX + TAG
        } else {
            LEAD.len() + CRC
        }
    }

    /// Completes a datagram whose body already stands at [`Framer::prefix`]. No `counter` may be
    /// used twice.
    pub fn finish(&self, datagram: &mut [u8], counter: u64) {
        datagram[..LEAD.len()].copy_from_slice(&LEAD);
        let Some((key, first)) = &self.session else {
            let (covered, crc) = datagram.split_at_mut(datagram.len() - CRC);
            return crc.copy_from_slice(&crc_fast::crc32_iscsi(covered).to_be_bytes());
        };
        // A frame holds 48 bits of the counter, which last a year at ten million packets a second.
        // The bits above them choose another salt, and so another key, so that no nonce repeats.
        let session = match counter >> 48 {
            0 => first,
            wraps => {
                let material = [&first.salt[..], &wraps.to_be_bytes()].concat();
                &Session::new(key, crate::derive("later salt", &material))
            }
        };
        let (prefix, rest) = datagram.split_at_mut(SEALED_PREFIX);
        prefix[LEAD.len()] = SEALED;
        prefix[SALT_AT..COUNTER_AT].copy_from_slice(&session.salt);
        prefix[COUNTER_AT..].copy_from_slice(&counter.to_be_bytes()[2..]);
        let (body, tag) = rest.split_at_mut(rest.len() - TAG);
        let sealed =
            session
                .key
                .seal_in_place_separate_tag(nonce(prefix), Aad::from(&*prefix), body);
        tag.copy_from_slice(
            sealed
                .expect("a datagram is far below AES-GCM's limit")
                .as_ref(),
        );
    }

    /// The datagram for `body`.
    pub fn frame(&self, body: &[u8], counter: u64) -> Vec<u8> {
        let mut datagram = vec![0; body.len() + self.overhead()];
        datagram[self.prefix()..][..body.len()].copy_from_slice(body);
        self.finish(&mut datagram, counter);
        datagram
    }
}

impl Opener {
    /// With a key, the opener accepts only encrypted frames. Without one, it accepts only plain
    /// frames.
    pub fn new(key: Option<SharedKey>) -> Self {
        Opener {
            key,
            sessions: Vec::new(),
        }
    }

    /// The body of `datagram`, decrypted in place.
    pub fn open<'a>(&mut self, datagram: &'a mut [u8]) -> Result<&'a [u8], DropReason> {
        let sealed = match *datagram {
            [a, b, ..] if [a, b] != LEAD[..2] => return Err(DropReason::Foreign),
            [_, _, version, ..] if version != LEAD[2] => return Err(DropReason::Version),
            [_, _, _, first, ..] => first == SEALED,
            _ => return Err(DropReason::Foreign),
        };
        if datagram.len() <= Framer::overhead_for(sealed) {
            return Err(DropReason::Malformed);
        }
        match (&self.key, sealed) {
            (None, false) => checked(datagram),
            (None, true) => Err(DropReason::KeyMissing),
            (Some(_), false) => checked(datagram).and(Err(DropReason::Unkeyed)),
            (Some(key), true) => unseal(key, &mut self.sessions, datagram),
        }
    }
}

/// The magic and the version.
const LEAD: [u8; 3] = [0xd2, 0x43, 1];
const CRC: usize = 4;
const SALT_AT: usize = 4;
const COUNTER_AT: usize = 16;
const SEALED_PREFIX: usize = 22;
const TAG: usize = 16;
/// How many session keys are cached. A miss costs one key derivation, so this only has to cover the
/// senders that are active at once.
const MAX_SESSIONS: usize = 16;

struct Session {
    salt: [u8; COUNTER_AT - SALT_AT],
    key: LessSafeKey,
}

impl Session {
    fn new(key: &SharedKey, salt: [u8; COUNTER_AT - SALT_AT]) -> Self {
        let bytes: [u8; 32] = crate::derive("packet key", &[&key.bytes()[..], &salt].concat());
        let key = UnboundKey::new(&AES_256_GCM, &bytes).expect("the key has 32 bytes");
        Session {
            salt,
            key: LessSafeKey::new(key),
        }
    }
}

fn checked(datagram: &[u8]) -> Result<&[u8], DropReason> {
    let (covered, crc) = datagram.split_at(datagram.len() - CRC);
    if crc_fast::crc32_iscsi(covered).to_be_bytes() != crc {
        return Err(DropReason::Checksum);
    }
    Ok(&covered[LEAD.len()..])
}

fn unseal<'a>(
    key: &SharedKey,
    sessions: &mut Vec<Session>,
    datagram: &'a mut [u8],
) -> Result<&'a [u8], DropReason> {
    let (prefix, sealed) = datagram.split_at_mut(SEALED_PREFIX);
    let salt = prefix[SALT_AT..COUNTER_AT]
        .try_into()
        .expect("the range has a salt's length");
    let open = |session: &Session, sealed: &'a mut [u8]| {
        let body = session
            .key
            .open_in_place(nonce(prefix), Aad::from(&*prefix), sealed);
        body.map(|body| &*body).map_err(|_| DropReason::KeyWrong)
    };
    if let Some(session) = sessions.iter().find(|session| session.salt == salt) {
        return open(session, sealed);
    }
    let session = Session::new(key, salt);
    let body = open(&session, sealed)?;
    sessions.truncate(MAX_SESSIONS - 1);
    sessions.insert(0, session);
    Ok(body)
}

fn nonce(prefix: &[u8]) -> Nonce {
    let mut nonce = [0; 12];
    nonce[6..].copy_from_slice(&prefix[COUNTER_AT..]);
    Nonce::assume_unique_for_key(nonce)
}
