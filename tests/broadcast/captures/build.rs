//! Writes captures byte by byte, so that the tests share no code with the program's readers.

use std::time::Duration;

pub(super) const ETHERNET: u32 = 1;
pub(super) const RAW_IP: u32 = 101;

/// A UDP datagram to port 9000, with a wrong checksum as offload leaves it.
pub(super) fn udp(payload: &[u8]) -> Vec<u8> {
    let header = [40_000, 9000, 8 + payload.len() as u16, 0xbad].map(u16::to_be_bytes);
    [header.as_flattened(), payload].concat()
}

/// From 10.0.0.1 to 239.1.2.3. `fragment` is the field of flags and offset.
pub(super) fn ipv4(payload: &[u8], id: u16, fragment: u16) -> Vec<u8> {
    let header = [0x4500, 20 + payload.len() as u16, id, fragment, 0x0111, 0].map(u16::to_be_bytes);
    [header.as_flattened(), &[10, 0, 0, 1, 239, 1, 2, 3], payload].concat()
}

/// From fd00::1 to ff15::77.
pub(super) fn ipv6(next_header: u8, payload: &[u8]) -> Vec<u8> {
    let header = [
        0x6000,
        0,
        payload.len() as u16,
        u16::from(next_header) << 8 | 1,
    ];
    let hosts = [
        [0xfd00, 0, 0, 0, 0, 0, 0, 1],
        [0xff15, 0, 0, 0, 0, 0, 0, 0x77],
    ];
    let words = header.iter().chain(hosts.as_flattened());
    (words.flat_map(|it| it.to_be_bytes()))
        .chain(payload.iter().copied())
        .collect()
}

/// Each datagram as a raw IPv4 packet.
pub(super) fn packets(datagrams: &[Vec<u8>]) -> Vec<Vec<u8>> {
    datagrams.iter().map(|it| ipv4(&udp(it), 0, 0)).collect()
}

#[derive(Clone, Copy)]
pub(super) struct Format {
    pub(super) link: u32,
    pub(super) is_big_endian: bool,
    pub(super) has_nanoseconds: bool,
    pub(super) snap_length: usize,
    /// The time between frames.
    pub(super) gap: Duration,
    /// The first frame's time, in seconds since 1970.
    pub(super) start: u64,
}

pub(super) const PLAIN: Format = Format {
    link: RAW_IP,
    is_big_endian: false,
    has_nanoseconds: false,
    snap_length: 262_144,
    gap: Duration::from_millis(1),
    start: 1_700_000_000,
};

impl Format {
    pub(super) fn pcap(self, frames: &[Vec<u8>]) -> Vec<u8> {
        let magic = if self.has_nanoseconds {
            0xa1b2_3c4d
        } else {
            0xa1b2_c3d4
        };
        let mut file = self.words(&[
            magic,
            self.halves(2, 4),
            0,
            0,
            self.snap_length as u32,
            self.link,
        ]);
        for (at, frame) in frames.iter().enumerate() {
            let (ticks, kept) = (self.ticks(at), frame.len().min(self.snap_length));
            let [seconds, fraction] = [ticks / self.tick_rate(), ticks % self.tick_rate()];
            file.extend(self.words(&[
                seconds as u32,
                fraction as u32,
                kept as u32,
                frame.len() as u32,
            ]));
            file.extend(&frame[..kept]);
        }
        file
    }

    /// One section, with the frames on its second interface.
    pub(super) fn pcapng(self, frames: &[Vec<u8>]) -> Vec<u8> {
        let mut file = self.block(0x0a0d_0d0a, &[0x1a2b_3c4d, self.halves(1, 0), !0, !0], &[]);
        file.extend(self.block(1, &[self.halves(147, 0), 0], &[]));
        let resolution = [
            if self.has_nanoseconds { 9 } else { 6 },
            0,
            0,
            0,
            0,
            0,
            0,
            0,
        ];
        let interface = [self.halves(self.link as u16, 0), 0, self.halves(9, 1)];
        file.extend(self.block(1, &interface, &resolution));
        for (at, frame) in frames.iter().enumerate() {
            let (ticks, length) = (self.ticks(at), frame.len() as u32);
            let fields = [1, (ticks >> 32) as u32, ticks as u32, length, length];
            file.extend(self.block(6, &fields, frame));
        }
        file
    }

    fn block(self, kind: u32, fields: &[u32], data: &[u8]) -> Vec<u8> {
        let mut body = [&self.words(fields), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [self.words(&[kind, length]), body, self.words(&[length])].concat()
    }

    fn tick_rate(self) -> u128 {
        if self.has_nanoseconds {
            1_000_000_000
        } else {
            1_000_000
        }
    }

    fn ticks(self, frame: usize) -> u128 {
        let time = Duration::from_secs(self.start) + self.gap * frame as u32;
        time.as_nanos() * self.tick_rate() / 1_000_000_000
    }

    /// Two fields of 16 bits, as the word that has their bytes.
    fn halves(self, first: u16, second: u16) -> u32 {
        match self.is_big_endian {
            true => u32::from(first) << 16 | u32::from(second),
            false => u32::from(second) << 16 | u32::from(first),
        }
    }

    fn words(self, words: &[u32]) -> Vec<u8> {
        let bytes = if self.is_big_endian {
            u32::to_be_bytes
        } else {
            u32::to_le_bytes
        };
        words.iter().copied().flat_map(bytes).collect()
    }
}
