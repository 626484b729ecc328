//! What a kill can cost a receiver that keeps its symbols in memory.

use std::collections::VecDeque;
use std::time::Duration;

use ripplecast_proto::send::{Rate, Settings};

use crate::host::{Host, Style};
use crate::source::{Source, bytes};
use crate::{MIB, deliver, memory};

#[test]
fn symbols_reach_the_spool_after_a_second_and_a_few_chunks_at_a_time() {
    const ROW: usize = 8 + 1408;
    const CHUNK_ROWS: usize = (128 << 10) / ROW;
    const BLOCKS: usize = 3;
    let settings = Settings {
        rate: Rate::Fixed(20_000_000),
        block_log2: Some(21),
        ..Settings::default()
    };
    let mut source = Source::new(settings, false, bytes(BLOCKS << 21, 1), 1);
    let (id, mut host) = (
        source.id(),
        Host::new(memory(64 * MIB), Style::from_bits(3), 1),
    );
    let (mut history, mut old, mut checked) = (VecDeque::new(), 0, 0);
    deliver(&mut source, &mut host, |host, now, _| {
        if let Some(progress) = host.engine.progress(id).filter(|it| it.verified == 0) {
            host.rest(now);
            history.push_back((now, progress.packets as usize));
            let is_old = |entry: &mut (Duration, usize)| entry.0 + Duration::from_secs(1) <= now;
            while let Some((_, packets)) = history.pop_front_if(is_old) {
                old = packets;
            }
            let saved = host.spooled_bytes() / ROW;
            let most = old + BLOCKS * CHUNK_ROWS + 8;
            assert!(
                (old..=most).contains(&saved),
                "{saved} saved of {old} at {now:?}"
            );
            checked = saved;
        }
        true
    });
    assert!(checked > 2000, "{checked}");
}
