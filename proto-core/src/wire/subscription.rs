//! The two packets that keep a subscription alive. They are never sealed, since a relay has no key.

use super::cursor::Cursor;
use super::{CRITICAL_FLAGS, Framer, Opener, REPLY, REQUEST, TYPE_MASK};
use crate::drops::DropReason;

/// Proves that a subscriber hears what is sent to its address. Only its maker can read it.
pub type Cookie = [u8; 16];

/// Starts, renews, changes or ends a subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Random for each subscription.
    pub nonce: u64,
    /// From the latest reply, or zeros.
    pub cookie: Cookie,
    /// What to send from now on.
    pub interest: Interest,
}

/// Answers a request, in as many bytes as the shortest request has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    /// The request's.
    pub nonce: u64,
    /// For the next request.
    pub cookie: Cookie,
    /// What became of the request.
    pub answer: Answer,
}

/// What a subscriber wants, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interest {
    /// The subscription ends.
    Leave,
    /// It keeps its place, and wants no data.
    Rest,
    /// The data that its reports ask for.
    Requested,
    /// All that a group would get, since it serves receivers that may send no reports.
    Everything,
}

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// It has to come again, with the reply's cookie.
    Challenge,
    /// The lease is granted or renewed.
    Accepted,
    /// The address may not subscribe.
    NotAllowed,
    /// There is no room for another subscriber.
    Full,
}

impl Request {
    /// The whole datagram.
    pub fn to_datagram(&self) -> Vec<u8> {
        write(REQUEST, self.nonce, &self.cookie, self.interest as u8)
    }

    /// Parses a whole datagram.
    pub fn parse(datagram: &mut [u8]) -> Result<Self, DropReason> {
        use Interest::*;
        let (nonce, cookie, interest) =
            read(REQUEST, datagram, [Leave, Rest, Requested, Everything])?;
        Ok(Request {
            nonce,
            cookie,
            interest,
        })
    }
}

impl Reply {
    /// The whole datagram.
    pub fn to_datagram(&self) -> Vec<u8> {
        write(REPLY, self.nonce, &self.cookie, self.answer as u8)
    }

    /// Parses a whole datagram.
    pub fn parse(datagram: &mut [u8]) -> Result<Self, DropReason> {
        use Answer::*;
        let (nonce, cookie, answer) =
            read(REPLY, datagram, [Challenge, Accepted, NotAllowed, Full])?;
        Ok(Reply {
            nonce,
            cookie,
            answer,
        })
    }
}

fn write(packet_type: u8, nonce: u64, cookie: &Cookie, code: u8) -> Vec<u8> {
    let body = [&[packet_type], &nonce.to_be_bytes()[..], cookie, &[code]].concat();
    Framer::PLAIN.frame(&body, 0)
}

fn read<T: Copy>(
    packet_type: u8,
    datagram: &mut [u8],
    codes: [T; 4],
) -> Result<(u64, Cookie, T), DropReason> {
    let mut cursor = Cursor::new(Opener::new(None).open(datagram)?);
    if cursor.u8()? & (CRITICAL_FLAGS | TYPE_MASK) != packet_type {
        return Err(DropReason::Unsupported);
    }
    let (nonce, cookie, code) = (cursor.u64()?, cursor.array()?, cursor.u8()?);
    cursor.extensions(|_, _| Ok(false))?;
    let code = codes.get(usize::from(code));
    Ok((nonce, cookie, *code.ok_or(DropReason::Unsupported)?))
}
