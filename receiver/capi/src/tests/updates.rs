//! Compressed transfers and old copies.

use super::*;
use crate::offer::*;

#[test]
fn an_update_reaches_memory_only_with_its_base() {
    let ((mut builder, sender), folder) = (pair(), tempfile::tempdir().unwrap());
    let (path, mut old) = (folder.path().join("old"), vec![0; 50_000]);
    blake3::Hasher::new().finalize_xof().fill(&mut old);
    std::fs::write(&path, &old).unwrap();
    let new = [b"new", &old[..]].concat();
    let _sender = sender()
        .since(&path)
        .bytes("new", new.clone())
        .start()
        .unwrap();
    assert_eq!(receive(&start(&builder)).err(), Some(Code::NoBase));
    assert!(message().contains("none was named;"), "{}", message());

    assert_eq!(
        set(&mut builder, ripplecast_builder_base, ""),
        Code::Invalid
    );
    ok(set(
        &mut builder,
        ripplecast_builder_base,
        path.to_str().unwrap(),
    ));
    let event = receive(&start(&builder)).unwrap();
    assert!(data(&event) == new);
    let offer = ripplecast_event_offer(Some(&event));
    assert!(ripplecast_offer_is_compressed(offer));
    assert_eq!(string(ripplecast_offer_base_name(offer)).unwrap(), "old");
}
