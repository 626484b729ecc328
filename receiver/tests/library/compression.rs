//! Compressed transfers into destinations that have no folder to read back from.

use ripplecast_sender::DEFAULT_LEVEL;

use crate::support::{MIB, Recorder, noise, on_air};

#[test]
fn repeated_files_and_zeros_reach_memory_and_sinks() {
    on_air(|air| {
        let (data, zeros) = (noise(1, 100_000), vec![0; 9 * MIB]);
        let all = [&data[..], &zeros, &data].concat();
        let sender = air
            .sender()
            .compress(DEFAULT_LEVEL)
            .bytes("a", data.clone());
        let _sender = sender.bytes("b", zeros).bytes("c", data).start().unwrap();

        let mut receiver = air.receiver().start_blocking().unwrap();
        assert!(receiver.receive().unwrap().data.unwrap() == all);
        for in_order in [true, false] {
            let (builder, record) = Recorder::attach(air.receiver(), in_order);
            builder.start_blocking().unwrap().receive().unwrap();
            let mut record = record.lock().unwrap();
            if !in_order {
                record.writes.sort();
            }
            assert!(record.joined() == all);
        }
    });
}
