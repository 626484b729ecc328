//! No use of the interface encrypts two packets with one key and nonce.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

use ripplecast_proto::keys::SharedKey;
use ripplecast_proto::wire::{Framer, Opener};
use ripplecast_proto::{Bytes, receive, send};

use crate::START;

#[test]
fn senders_from_clones_of_one_config_share_no_nonce() {
    let config = send::Config::new([1; 32]).key(key());
    let clone = config.clone();
    let firsts = [clone.clone(), config.clone(), clone, config].map(|config| {
        let mut sender = config.files(&[("a", Bytes::from("b"))]).unwrap();
        salt_and_counter(sender.poll_transmit(START).unwrap())
    });
    assert_eq!(BTreeSet::from(firsts).len(), 4);
}

#[test]
fn receivers_from_clones_of_one_config_share_no_nonce_and_count_apart() {
    let sender = send::Config::new([1; 32]).key(key()).receivers(3);
    let mut sender = sender.files(&[("a", Bytes::from("b"))]).unwrap();
    let config = receive::Config::new([2; 32]).key(key());
    let mut receivers = [config.clone(), config.clone(), config].map(receive::Config::build);
    let mut seen = BTreeSet::new();
    for now in (0..2000).map(Duration::from_millis) {
        while let Some(packet) = sender.poll_transmit(now).map(<[u8]>::to_vec) {
            for receiver in &mut receivers {
                receiver.handle_packet(now, &mut packet.clone());
                while let Some(event) = receiver.poll_event(now) {
                    if let receive::Event::Offered(offer) = event {
                        receiver.accept(now, offer.id());
                    }
                }
                while let Some(mut report) = receiver.poll_report() {
                    assert!(seen.insert(salt_and_counter(&report)));
                    sender.handle_report(now, &mut report);
                }
            }
        }
    }
    assert_eq!(sender.ending(), Some(send::Ending::Confirmed));
}

#[test]
fn a_counter_past_48_bits_repeats_no_nonce() {
    let (framer, mut opener) = (
        Framer::new(Some(&key()), &[1; 32]),
        Opener::new(Some(key())),
    );
    let frames = [0, 1 << 48, 2 << 48].map(|wrapped| {
        let mut frame = framer.frame(b"body", wrapped + 7);
        assert_eq!(opener.open(&mut frame), Ok(&b"body"[..]));
        salt_and_counter(&frame)
    });
    assert_eq!(BTreeSet::from(frames).len(), 3);
}

#[test]
fn a_config_crosses_threads_and_panics_and_never_shows_its_entropy() {
    fn shown(config: impl Clone + Debug + Send + Sync + UnwindSafe + RefUnwindSafe) -> String {
        format!("{config:?}")
    }
    let [one, other] = [[1; 32], [2; 32]];
    assert_eq!(
        shown(send::Config::new(one)),
        shown(send::Config::new(other))
    );
    assert_eq!(
        shown(receive::Config::new(one)),
        shown(receive::Config::new(other))
    );
}

fn key() -> SharedKey {
    SharedKey::from_bytes([9; 32])
}

/// The salt chooses the key, and the counter is the nonce.
fn salt_and_counter(datagram: &[u8]) -> Vec<u8> {
    datagram[4..22].to_vec()
}
