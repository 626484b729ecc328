//! Packets that no honest sender would send.

use std::sync::Arc;

use ripplecast_proto::code::{Code, Seed};
use ripplecast_proto::keys::SharedKey;
use ripplecast_proto::manifest::{Entry, Manifest};
use ripplecast_proto::wire::{
    Announcement, Content, Descriptor, Framer, Header, Opener, Packet, STREAM_TRAILER, StreamBlock,
    Symbol, SymbolKind,
};

/// A sender that says whatever it likes.
pub(crate) struct Forger {
    pub(crate) sender: u16,
    framer: Framer,
    opener: Opener,
    sent: u32,
}

/// A transfer that exists only as far as its packets do.
pub(crate) struct Fake {
    pub(crate) descriptor: Arc<Descriptor>,
    pub(crate) manifest: Vec<u8>,
}

impl Forger {
    pub(crate) fn new(key: Option<&SharedKey>) -> Self {
        Forger {
            sender: 7,
            framer: Framer::new(key, &[0xf0; 32]),
            opener: Opener::new(key.cloned()),
            sent: 0,
        }
    }

    pub(crate) fn frame(&mut self, body: &[u8]) -> Vec<u8> {
        self.sent += 1;
        self.framer.frame(body, self.sent.into())
    }

    pub(crate) fn body_of(&mut self, datagram: &[u8]) -> Vec<u8> {
        self.opener.open(&mut datagram.to_vec()).unwrap().to_vec()
    }

    /// `datagram` after `change`, in a valid frame and with a sequence number of its own.
    pub(crate) fn alter(
        &mut self,
        datagram: &[u8],
        change: impl FnOnce(&mut Packet<'_>),
    ) -> Vec<u8> {
        let body = self.body_of(datagram);
        let mut packet = Packet::parse(&body).unwrap();
        change(&mut packet);
        let own = |header: Header| Header {
            sender: self.sender,
            sequence: self.sent,
            ..header
        };
        let body = match packet {
            Packet::Symbol(symbol) => Symbol {
                header: own(symbol.header),
                ..symbol
            }
            .to_body(),
            Packet::Announcement(mut announcement) => {
                announcement.header = own(announcement.header);
                announcement.to_body()
            }
            Packet::Poll(poll) => poll.to_body(),
            Packet::Report(report) => report.to_body(),
        };
        self.frame(&body)
    }

    pub(crate) fn announcement(&self, descriptor: &Arc<Descriptor>) -> Announcement {
        Announcement {
            header: Header {
                id: descriptor.transfer(),
                sender: self.sender,
                sequence: self.sent,
            },
            descriptor: descriptor.clone(),
            feedback: false,
            timed: false,
            closing: false,
            rate: 0,
            floor: 0,
            signature: None,
            run: None,
            stop_reason: None,
        }
    }

    pub(crate) fn announce(&mut self, descriptor: &Arc<Descriptor>) -> Vec<u8> {
        self.frame(&self.announcement(descriptor).to_body())
    }

    /// A symbol of zeros or of `data`, which is padded.
    pub(crate) fn symbol(
        &mut self,
        descriptor: &Descriptor,
        kind: SymbolKind,
        (block, block_len): (u32, usize),
        seed: Seed,
        data: &[u8],
    ) -> Vec<u8> {
        let id = if kind == SymbolKind::Manifest {
            descriptor.offer()
        } else {
            descriptor.transfer()
        };
        let header = Header {
            id,
            sender: self.sender,
            sequence: self.sent,
        };
        let mut payload = data.to_vec();
        payload.resize(descriptor.symbol_size(), 0);
        self.frame(
            &Symbol {
                header,
                kind,
                block,
                seed,
                block_len: block_len as u32,
                payload: &payload,
            }
            .to_body(),
        )
    }

    /// A false symbol of a block of the files, or of a full block of a stream.
    pub(crate) fn false_symbol(
        &mut self,
        descriptor: &Descriptor,
        block: u32,
        column: u32,
    ) -> Vec<u8> {
        self.symbol(
            descriptor,
            descriptor.data_kind(),
            (block, descriptor.block_size()),
            source(descriptor.code(), column),
            b"false",
        )
    }

    /// The source symbols of a block.
    pub(crate) fn block(
        &mut self,
        descriptor: &Descriptor,
        kind: SymbolKind,
        block: u32,
        data: &[u8],
    ) -> Vec<Vec<u8>> {
        let code = if kind == SymbolKind::Manifest {
            Code::Raptor
        } else {
            descriptor.code()
        };
        let symbols = (0..).zip(data.chunks(descriptor.symbol_size()));
        symbols
            .map(|(column, part)| {
                self.symbol(
                    descriptor,
                    kind,
                    (block, data.len()),
                    source(code, column),
                    part,
                )
            })
            .collect()
    }

    /// A block of a stream whose hash holds, with no signature.
    pub(crate) fn stream_block(
        &mut self,
        descriptor: &Descriptor,
        index: u32,
        block: StreamBlock<'_>,
    ) -> Vec<Vec<u8>> {
        let mut bytes = vec![0; block.data.len() + STREAM_TRAILER];
        block.write(descriptor, index, None, &mut bytes);
        self.block(descriptor, SymbolKind::Stream, index, &bytes)
    }

    /// The announcement and the whole manifest.
    pub(crate) fn offer(&mut self, fake: &Fake) -> Vec<Vec<u8>> {
        let mut datagrams = vec![self.announce(&fake.descriptor)];
        for (index, part) in (0..).zip(fake.manifest.chunks(fake.descriptor.block_size())) {
            datagrams.extend(self.block(&fake.descriptor, SymbolKind::Manifest, index, part));
        }
        datagrams
    }
}

impl Fake {
    pub(crate) fn new(manifest: &Manifest) -> Self {
        let encoded = manifest.encode();
        Fake {
            descriptor: describe(manifest.block_log2(), Content::of_files(manifest, &encoded)),
            manifest: encoded,
        }
    }

    /// Files of `size` bytes in all, whose hashes nothing matches.
    pub(crate) fn files(number: u32, size: u64, block_log2: u8) -> Self {
        let entries = vec![
            Entry::file(format!("a{number}"), 1, [1; 32]),
            Entry::file("b", size - 1, [2; 32]),
        ];
        let hashes = vec![[3; 32]; size.div_ceil(1 << block_log2) as usize];
        Self::new(&Manifest::new(entries, block_log2, hashes).unwrap())
    }

    /// Long names that differ in their last bytes, which take little room when encoded.
    pub(crate) fn bomb(number: u32, names: u32) -> Self {
        let name = |index| Entry::folder(format!("{number:0240}-{index:06}"));
        let entries = (0..names)
            .map(name)
            .chain([Entry::file("b", 1, [2; 32])])
            .collect();
        Self::new(&Manifest::new(entries, 14, vec![[2; 32]]).unwrap())
    }

    pub(crate) fn stream(number: u32, block_log2: u8) -> Self {
        let identity = blake3::hash(&number.to_be_bytes()).into();
        Fake {
            descriptor: describe(block_log2, Content::of_stream(b"pipe", identity)),
            manifest: Vec::new(),
        }
    }
}

pub(crate) fn describe(block_log2: u8, content: Content) -> Arc<Descriptor> {
    Arc::new(Descriptor::new(Code::Raptor, block_log2, 1408, content).unwrap())
}

/// The seed of the symbol that is one source alone.
fn source(code: Code, column: u32) -> Seed {
    match code {
        Code::Repairable => Seed {
            degree: 0,
            a: 0,
            b: column,
        },
        _ => Seed::column(column),
    }
}
