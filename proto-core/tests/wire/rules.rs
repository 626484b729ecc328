//! How a later release's packets are treated.

use ripplecast_proto::DropReason::{Malformed, Unsupported};
use ripplecast_proto::wire::Packet;

use crate::packets::{body, samples};

#[test]
fn unknown_types_and_critical_flags_are_refused_and_other_flags_ignored() {
    for (name, packet) in samples() {
        let good = body(&packet);
        let with = |first: u8| [&[first], &good[1..]].concat();
        for first in [0]
            .into_iter()
            .chain(8..16)
            .chain([good[0] | 0x40, good[0] | 0x80])
        {
            assert_eq!(Packet::parse(&with(first)), Err(Unsupported), "{name}");
        }
        assert_eq!(Packet::parse(&with(good[0] | 0x30)), Ok(packet), "{name}");
    }
}

#[test]
fn unknown_extensions_are_skipped_unless_critical() {
    for (name, packet) in samples()
        .into_iter()
        .filter(|sample| !matches!(sample.1, Packet::Symbol(_)))
    {
        let with = |tail: &[u8]| [&body(&packet), tail].concat();
        assert_eq!(
            Packet::parse(&with(&[0x7f, 0, 2, 9, 9, 0, 0, 0])).as_ref(),
            Ok(&packet),
            "{name}"
        );
        assert_eq!(
            Packet::parse(&with(&[0x80, 0, 0])),
            Err(Unsupported),
            "{name}"
        );
        assert_eq!(
            Packet::parse(&with(&[0x7f, 0, 2, 9])),
            Err(Malformed),
            "{name}"
        );
    }
}

#[test]
fn unknown_codes_forms_and_stages_are_refused_and_unknown_state_bits_ignored() {
    let samples = samples();
    let find = |name| &samples.iter().find(|sample| sample.0 == name).unwrap().1;
    let with = |name, at: usize, bits: u8| {
        let mut body = body(find(name));
        body[at] |= bits;
        body
    };
    for (name, at, bits) in [
        ("announcement", 15, 3),
        ("announcement", 16, 4),
        ("report", 33, 3),
    ] {
        assert_eq!(
            Packet::parse(&with(name, at, bits)),
            Err(Unsupported),
            "{name}"
        );
    }
    let state = 15 + 86 + b"photos".len();
    assert_eq!(
        Packet::parse(&with("announcement", state, 0xf8)).as_ref(),
        Ok(find("announcement"))
    );
    let timed = with("announcement", state, 0x04);
    assert!(
        matches!(Packet::parse(&timed), Ok(Packet::Announcement(it)) if it.timed && it.to_body() == timed)
    );
}

#[test]
fn an_announcement_under_another_id_is_refused() {
    for (_, packet) in samples()
        .iter()
        .filter(|sample| matches!(sample.1, Packet::Announcement(_)))
    {
        let mut body = body(packet);
        body[8] ^= 1;
        assert_eq!(Packet::parse(&body), Err(Malformed));
    }
}

#[test]
fn a_body_cut_short_of_its_fields_is_refused() {
    for (name, packet) in samples() {
        let body = body(&packet);
        let least = match &packet {
            Packet::Symbol(symbol) => symbol.kind.head_len() + 1,
            Packet::Announcement(it) => 15 + 86 + it.descriptor.content().name.len() + 13,
            Packet::Report(it) if it.fail_reason.is_some() => body.len() - 4,
            Packet::Report(it) if it.checking => body.len() - 3,
            _ => body.len(),
        };
        for len in 0..least {
            assert_eq!(
                Packet::parse(&body[..len]),
                Err(Malformed),
                "{name} at {len}"
            );
        }
    }
}
