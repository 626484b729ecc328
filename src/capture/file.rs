//! The link-layer frames of a pcap or pcapng file, which may be gzipped.

use std::io::{self, Read};
use std::time::{Duration, SystemTime};

use flate2::read::MultiGzDecoder;
use pcap_parser::{Block, Linktype, OptionCode, PcapHeader, nom};

pub(super) struct CaptureFile {
    input: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    /// The part of the buffer that has been read and not parsed.
    start: usize,
    end: usize,
    format: Format,
}

pub(super) struct Frame<'a> {
    pub(super) time: SystemTime,
    pub(super) link: Linktype,
    pub(super) bytes: &'a [u8],
    /// Its length on the wire, which is more than was kept if the snap length is short.
    pub(super) wire_length: usize,
}

/// Why a file cannot be read to its end.
pub(super) enum Fault {
    NoCapture,
    Truncated,
    Damaged,
    Unreadable(io::Error),
}

enum Format {
    Unknown,
    Pcap(PcapHeader),
    Pcapng(Section),
}

#[derive(Default)]
struct Section {
    is_big_endian: bool,
    interfaces: Vec<Interface>,
    /// A simple packet block has no time of its own, and gets that of the packet before.
    latest: Duration,
}

struct Interface {
    link: Linktype,
    ticks_per_second: u128,
    offset_seconds: i64,
}

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
/// A record may be this long. tcpdump and Wireshark keep at most 256 KiB of a packet.
const BUFFER: usize = 1 << 20;
/// A pcapng block's type, and its length twice.
const MIN_BLOCK: u32 = 12;
const MAX_INTERFACES: usize = 65_536;

impl CaptureFile {
    /// Reads as far as shows that it is a capture.
    pub(super) fn new(mut input: Box<dyn Read + Send>) -> Result<Self, Fault> {
        let mut magic = Vec::new();
        (input.by_ref().take(2).read_to_end(&mut magic)).map_err(Fault::Unreadable)?;
        let is_gzip = magic == GZIP_MAGIC;
        let input = io::Cursor::new(magic).chain(input);
        let mut file = Self {
            input: match is_gzip {
                true => Box::new(MultiGzDecoder::new(input)),
                false => Box::new(input),
            },
            buffer: vec![0; BUFFER],
            start: 0,
            end: 0,
            format: Format::Unknown,
        };
        while file.end < PCAPNG_MAGIC.len() {
            if !file.fill()? {
                return Err(Fault::NoCapture);
            }
        }
        file.next_record(|_| {})?;
        Ok(file)
    }

    /// Parses one record, and gives its frame to `take` if it has one. False at the end of the file.
    pub(super) fn next_record(&mut self, take: impl FnOnce(Frame<'_>)) -> Result<bool, Fault> {
        loop {
            match self.format.parse(&self.buffer[self.start..self.end]) {
                Ok((left, frame)) => {
                    self.start = self.end - left;
                    frame.map(take);
                    return Ok(true);
                }
                Err(Fault::Truncated) => {}
                Err(fault) => return Err(fault),
            }
            if !self.fill()? {
                return (self.start == self.end)
                    .then_some(false)
                    .ok_or(Fault::Truncated);
            }
        }
    }

    /// Reads more. False at the end of the file.
    fn fill(&mut self) -> Result<bool, Fault> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if self.end == BUFFER {
            return Err(Fault::Damaged);
        }
        match self.input.read(&mut self.buffer[self.end..]) {
            Ok(read) => {
                self.end += read;
                Ok(read > 0)
            }
            Err(error) => match error.kind() {
                io::ErrorKind::Interrupted => Ok(true),
                // These two come from gzip.
                io::ErrorKind::UnexpectedEof => Err(Fault::Truncated),
                io::ErrorKind::InvalidInput => Err(Fault::Damaged),
                _ => Err(Fault::Unreadable(error)),
            },
        }
    }
}

impl Format {
    /// Parses the first record, and returns how many bytes follow it.
    fn parse<'a>(&mut self, bytes: &'a [u8]) -> Result<(usize, Option<Frame<'a>>), Fault> {
        match self {
            Format::Unknown if bytes.starts_with(&PCAPNG_MAGIC) => {
                *self = Format::Pcapng(Section::default());
                Ok((bytes.len(), None))
            }
            Format::Unknown => {
                let parsed = pcap_parser::parse_pcap_header(bytes);
                let (rest, header) = parsed.map_err(|it| fault(it, Fault::NoCapture))?;
                *self = Format::Pcap(header);
                Ok((rest.len(), None))
            }
            Format::Pcap(header) => {
                let parse = match header.is_bigendian() {
                    true => pcap_parser::parse_pcap_frame_be,
                    false if header.is_modified_format() => pcap_parser::parse_pcap_frame_modified,
                    false => pcap_parser::parse_pcap_frame,
                };
                let (rest, record) = parse(bytes).map_err(|it| fault(it, Fault::Damaged))?;
                let fraction = match header.is_nanosecond_precision() {
                    true => Duration::from_nanos(record.ts_usec.into()),
                    false => Duration::from_micros(record.ts_usec.into()),
                };
                let frame = Frame {
                    time: time(Duration::from_secs(record.ts_sec.into()) + fraction),
                    // The high bits say whether frames end with their checksum.
                    link: Linktype(header.network.0 & 0xffff),
                    bytes: record.data,
                    wire_length: record.origlen as usize,
                };
                Ok((rest.len(), Some(frame)))
            }
            Format::Pcapng(section) => {
                // For one of Apple's block types, the crate subtracts from a length unchecked.
                let length = bytes
                    .get(4..)
                    .and_then(<[u8]>::first_chunk)
                    .map(|&it| match section.is_big_endian {
                        true => u32::from_be_bytes(it),
                        false => u32::from_le_bytes(it),
                    });
                if length.is_some_and(|it| it < MIN_BLOCK) {
                    return Err(Fault::Damaged);
                }
                let parse = match section.is_big_endian {
                    true => pcap_parser::parse_block_be,
                    false => pcap_parser::parse_block_le,
                };
                let (rest, block) = parse(bytes).map_err(|it| fault(it, Fault::Damaged))?;
                Ok((rest.len(), section.handle(block)?))
            }
        }
    }
}

impl Section {
    fn handle<'a>(&mut self, block: Block<'a>) -> Result<Option<Frame<'a>>, Fault> {
        let (interface, ticks, padded, captured, wire_length) = match block {
            Block::EnhancedPacket(it) => {
                let ticks = u128::from(it.ts_high) << 32 | u128::from(it.ts_low);
                (it.if_id, Some(ticks), it.data, it.caplen, it.origlen)
            }
            Block::SimplePacket(it) => (0, None, it.data, it.origlen, it.origlen),
            Block::SectionHeader(header) => {
                self.is_big_endian = header.big_endian();
                self.interfaces.clear();
                return Ok(None);
            }
            Block::InterfaceDescription(it) if self.interfaces.len() < MAX_INTERFACES => {
                let base: u128 = if it.if_tsresol < 0x80 { 10 } else { 2 };
                // The crate's own field takes this option as little-endian in any section.
                let offset = it
                    .options
                    .iter()
                    .find(|it| it.code == OptionCode::IfTsoffset);
                let offset = offset.and_then(|it| it.value.first_chunk().copied());
                self.interfaces.push(Interface {
                    link: it.linktype,
                    ticks_per_second: base.saturating_pow((it.if_tsresol & 0x7f).into()),
                    offset_seconds: offset.map_or(
                        0,
                        match self.is_big_endian {
                            true => i64::from_be_bytes,
                            false => i64::from_le_bytes,
                        },
                    ),
                });
                return Ok(None);
            }
            _ => return Ok(None),
        };
        let interface = (self.interfaces.get(interface as usize)).ok_or(Fault::Damaged)?;
        if let Some(ticks) = ticks {
            let nanos = ticks * NANOS / interface.ticks_per_second;
            let seconds = ((nanos / NANOS) as u64).saturating_add_signed(interface.offset_seconds);
            self.latest = Duration::new(seconds, (nanos % NANOS) as u32);
        }
        Ok(Some(Frame {
            time: time(self.latest),
            link: interface.link,
            bytes: padded.get(..captured as usize).unwrap_or(padded),
            wire_length: wire_length as usize,
        }))
    }
}

const NANOS: u128 = 1_000_000_000;

fn time(since_1970: Duration) -> SystemTime {
    (SystemTime::UNIX_EPOCH.checked_add(since_1970)).unwrap_or(SystemTime::UNIX_EPOCH)
}

fn fault<E>(error: nom::Err<E>, otherwise: Fault) -> Fault {
    match error {
        nom::Err::Incomplete(_) => Fault::Truncated,
        _ => otherwise,
    }
}
