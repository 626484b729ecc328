//! A subscription's packets. Each fixture has a line for each code, in order.

use ripplecast_proto::DropReason;
use ripplecast_proto::wire::{Answer, Framer, Interest, Opener, Packet, Reply, Request};

use crate::packets::{pin_if_missing, pinned};

const NONCE: u64 = 0x0102_0304_0506_0708;
const COOKIE: [u8; 16] = [0xcc; 16];

#[test]
fn requests_and_replies_are_written_and_read_as_pinned() {
    assert_eq!(
        requests().map(|it| it.to_datagram()).to_vec(),
        pinned("subscription-request")
    );
    assert_eq!(
        replies().map(|it| it.to_datagram()).to_vec(),
        pinned("subscription-reply")
    );
    for (mut datagram, request) in pinned("subscription-request").into_iter().zip(requests()) {
        assert_eq!(Request::parse(&mut datagram), Ok(request));
        assert_eq!(Reply::parse(&mut datagram), Err(DropReason::Unsupported));
        let body = Opener::new(None).open(&mut datagram);
        assert_eq!(body.and_then(Packet::parse), Err(DropReason::Unsupported));
    }
    for (mut datagram, reply) in pinned("subscription-reply").into_iter().zip(replies()) {
        assert_eq!(Reply::parse(&mut datagram), Ok(reply));
        assert_eq!(Request::parse(&mut datagram), Err(DropReason::Unsupported));
    }
}

#[test]
fn a_request_is_never_shorter_than_a_reply_and_may_grow() {
    let (framer, request) = (Framer::new(None, &[0; 32]), requests()[2]);
    let body = Opener::new(None)
        .open(&mut request.to_datagram())
        .unwrap()
        .to_vec();
    let parse = |body: &[u8]| Request::parse(&mut framer.frame(body, 0));
    assert!((0..body.len()).all(|len| parse(&body[..len]).is_err()));
    assert_eq!(
        request.to_datagram().len(),
        replies()[0].to_datagram().len()
    );
    assert_eq!(parse(&[&body[..], &[1, 0, 1, 9]].concat()), Ok(request));
    assert_eq!(
        parse(&[&body[..], &[0x81, 0, 0]].concat()),
        Err(DropReason::Unsupported)
    );
}

#[test]
#[ignore = "writes fixtures"]
fn write_missing_subscriptions() {
    pin_if_missing(
        "subscription-request",
        &requests().map(|it| it.to_datagram()),
    );
    pin_if_missing("subscription-reply", &replies().map(|it| it.to_datagram()));
}

fn requests() -> [Request; 4] {
    use Interest::*;
    [Leave, Rest, Requested, Everything].map(|interest| Request {
        nonce: NONCE,
        cookie: COOKIE,
        interest,
    })
}

fn replies() -> [Reply; 4] {
    use Answer::*;
    [Challenge, Accepted, NotAllowed, Full].map(|answer| Reply {
        nonce: NONCE,
        cookie: COOKIE,
        answer,
    })
}
