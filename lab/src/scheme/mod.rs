//! Ways to send `k` symbols without a back channel: the product's codes, and the baselines.
//!
//! Every one of them encodes and decodes real symbols, of eight bytes each.

mod carousel;
mod fountain;
mod reed_solomon;
mod tornado;

use ripplecast_proto::code::{Code, Degrees};

pub(crate) use fountain::{Design, Fountain};

use crate::error::{Error, Result};
use crate::random;

/// Keeps one trial of the hungriest scheme within a few gigabytes.
const MAX_K: usize = 2_000_000;
/// A receiver that has taken this many times `k` packets, and a few more, is given up on.
const PATIENCE: usize = 50;

/// A way to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// The source symbols, over and over.
    Carousel,
    /// Interleaved Reed-Solomon blocks of rate one half, over and over.
    ReedSolomon,
    /// A Tornado code of rate one half, over and over.
    Tornado,
    /// Raptor's precode, with every packet one of its symbols at random.
    PrecodeOnly,
    /// One of the product's codes.
    Fountain(Code),
}

/// How a packet's columns are chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Neighbours {
    /// `(a * i + b) mod L`, as on the wire.
    #[default]
    Lcg,
    /// Any set of that size, all equally likely.
    Random,
}

/// How a fountain code is decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decoding {
    /// Stops when the ripple is dry.
    Peeling,
    /// Finishes whenever the packets determine the block.
    Inactivation,
}

/// A scheme with its settings. Those that do not apply to it are ignored.
#[derive(Clone, Debug, PartialEq)]
pub struct Coding {
    /// The scheme.
    pub scheme: Scheme,
    /// For the product's codes.
    pub degrees: Degrees,
    /// What tables and plots call `degrees` in place of spelling them out, such as their file.
    pub degrees_name: Option<String>,
    /// For LT and Raptor.
    pub neighbours: Neighbours,
    /// `None` is peeling for LT, as in its papers, and inactivation for the rest.
    pub decoding: Option<Decoding>,
    /// Source symbols in a Reed-Solomon block.
    pub rs_block: usize,
}

impl Scheme {
    /// Every scheme, under its name on the command line.
    pub const NAMES: &[(&str, Self)] = &[
        ("carousel", Self::Carousel),
        ("reed-solomon", Self::ReedSolomon),
        ("tornado", Self::Tornado),
        ("precode-only", Self::PrecodeOnly),
        ("lt", Self::Fountain(Code::Lt)),
        ("raptor", Self::Fountain(Code::Raptor)),
        ("repairable", Self::Fountain(Code::Repairable)),
    ];
}

impl Neighbours {
    /// Both choices, under their names on the command line.
    pub const NAMES: &[(&str, Self)] = &[("lcg", Self::Lcg), ("random", Self::Random)];
}

impl Decoding {
    /// Both choices, under their names on the command line.
    pub const NAMES: &[(&str, Self)] = &[
        ("peeling", Self::Peeling),
        ("inactivation", Self::Inactivation),
    ];
}

impl Coding {
    /// A block and its parities then fill the 256 symbols of the usual 8-bit field.
    pub const RS_BLOCK: usize = 128;

    /// The scheme with its defaults.
    pub fn new(scheme: Scheme) -> Self {
        Self {
            scheme,
            degrees: Degrees::default(),
            degrees_name: None,
            neighbours: Neighbours::default(),
            decoding: None,
            rs_block: Self::RS_BLOCK,
        }
    }

    /// The scheme's name.
    pub(crate) fn name(&self) -> &'static str {
        name_in(Scheme::NAMES, self.scheme)
    }

    /// Its degrees, neighbours and decoder as text, each only where it applies.
    pub(crate) fn settings(&self) -> [Option<String>; 3] {
        let decoder = Some(name_in(Decoding::NAMES, self.decoding()).into());
        let neighbours = Some(name_in(Neighbours::NAMES, self.neighbours).into());
        let degrees = Some(self.degrees.to_string());
        match self.scheme {
            Scheme::Carousel | Scheme::ReedSolomon | Scheme::Tornado => [None, None, None],
            Scheme::PrecodeOnly => [None, None, decoder],
            Scheme::Fountain(Code::Repairable) => [degrees, None, decoder],
            Scheme::Fountain(_) => [degrees, neighbours, decoder],
        }
    }

    /// Its name, and whatever sets it apart from the product's defaults.
    pub(crate) fn label(&self) -> String {
        // LT's default here is not a receiver's, so its decoder is always named.
        let usual: &[&str] = match self.scheme {
            Scheme::Fountain(Code::Lt) => &["default", "lcg"],
            _ => &["default", "lcg", "inactivation"],
        };
        let mut settings = self.settings();
        if let (Some(degrees), Some(name)) = (&mut settings[0], &self.degrees_name) {
            degrees.clone_from(name);
        }
        let settings = settings.into_iter().flatten();
        let mut parts = vec![self.name().to_owned()];
        parts.extend(settings.filter(|setting| !usual.contains(&setting.as_str())));
        if self.scheme == Scheme::ReedSolomon {
            parts.push(format!("blocks of {}", self.rs_block));
        }
        parts.join(", ")
    }

    pub(crate) fn decoding(&self) -> Decoding {
        self.decoding.unwrap_or(match self.scheme {
            Scheme::Fountain(Code::Lt) => Decoding::Peeling,
            _ => Decoding::Inactivation,
        })
    }
}

/// A coding made ready for one `k`.
pub(crate) struct Plan {
    coding: Coding,
    k: usize,
    design: Option<Design>,
}

impl Plan {
    pub(crate) fn new(coding: &Coding, k: usize) -> Result<Self> {
        let within = |name: &str, value: usize, most: usize| match (1..=most).contains(&value) {
            true => Ok(()),
            false => Err(Error::Invalid(format!(
                "{name} is {value}, but must be from 1 to {most}"
            ))),
        };
        within("k", k, MAX_K)?;
        within(
            "a Reed-Solomon block",
            coding.rs_block,
            reed_solomon::MAX_BLOCK,
        )?;
        let design = match coding.scheme {
            Scheme::Carousel | Scheme::ReedSolomon | Scheme::Tornado => None,
            Scheme::PrecodeOnly => Some(Design::new(Code::Raptor, &Degrees::AllAtOnce, coding, k)?),
            Scheme::Fountain(code) => Some(Design::new(code, &coding.degrees, coding, k)?),
        };
        let coding = coding.clone();
        Ok(Self { coding, k, design })
    }

    /// For experiments that look inside the product's codes.
    pub(crate) fn design(&self) -> Result<&Design> {
        self.design.as_ref().ok_or_else(|| {
            let name = self.coding.name();
            Error::Invalid(format!("{name} is no fountain code. Use lt or raptor"))
        })
    }

    /// Draws a source and encodes it. The same seed gives the same stream of packets.
    pub(crate) fn sender(&self, seed: u64) -> Result<Sender<'_>> {
        let mut rng = random::seeded(seed);
        let source = random::words(&mut rng, self.k);
        let broadcast: Box<dyn Broadcast> = match (&self.design, self.coding.scheme) {
            (Some(design), _) => Box::new(Fountain::new(design, &source, seed)?),
            (_, Scheme::Tornado) => Box::new(tornado::Tornado::new(&source, &mut rng)?),
            (_, Scheme::ReedSolomon) => Box::new(reed_solomon::ReedSolomon::new(
                &source,
                self.coding.rs_block,
            )?),
            _ => Box::new(carousel::Carousel {
                source: source.clone(),
            }),
        };
        Ok(Sender {
            coding: &self.coding,
            source,
            broadcast,
        })
    }
}

/// One endless stream of packets, which any number of receivers can listen to.
pub(crate) struct Sender<'a> {
    coding: &'a Coding,
    source: Vec<u64>,
    broadcast: Box<dyn Broadcast + 'a>,
}

/// What it took one receiver to decode.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reception {
    pub(crate) received: usize,
    /// Only for the product's codes, and only when payloads were decoded.
    pub(crate) cost: Option<Cost>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cost {
    /// Symbol operations for the precode and the packets that were received.
    pub(crate) encode: u64,
    pub(crate) decode: u64,
    pub(crate) inactivated: u32,
}

impl Sender<'_> {
    /// Feeds a new receiver the packets with these indices, and takes no more than it needs.
    /// With `payloads` it decodes them too and the result is checked; without, only their indices.
    pub(crate) fn deliver(
        &self,
        arrivals: impl Iterator<Item = u64>,
        payloads: bool,
    ) -> Result<Option<Reception>> {
        let mut received = 0;
        let arrivals = arrivals.take(PATIENCE * self.source.len() + 1000);
        let mut arrivals = arrivals.inspect(|_| received += 1);
        let Some(Decoded { symbols, cost }) = self.broadcast.receive(&mut arrivals, payloads)?
        else {
            return Ok(None);
        };
        if payloads && symbols.as_ref() != Some(&self.source) {
            return Err(Error::WrongBytes(self.coding.label()));
        }
        Ok(Some(Reception { received, cost }))
    }
}

type Arrivals<'a> = &'a mut dyn Iterator<Item = u64>;

trait Broadcast {
    /// `None` if the arrivals end too soon.
    fn receive(&self, arrivals: Arrivals, payloads: bool) -> Result<Option<Decoded>>;
}

struct Decoded {
    symbols: Option<Vec<u64>>,
    cost: Option<Cost>,
}

impl Decoded {
    fn plain(symbols: Option<Vec<u64>>) -> Self {
        let cost = None;
        Self { symbols, cost }
    }
}

fn name_in<T: PartialEq>(names: &[(&'static str, T)], value: T) -> &'static str {
    let entry = names.iter().find(|(_, named)| *named == value);
    entry.map_or("other", |&(name, _)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_scheme_decodes_any_k_through_loss_with_or_without_payloads() {
        for &(name, scheme) in Scheme::NAMES {
            for k in [1, 2, 3, 7, 129, 300] {
                let plan = Plan::new(&Coding::new(scheme), k).unwrap();
                let sender = plan.sender(k as u64).unwrap();
                let received = |payloads| {
                    let mut rng = random::seeded(9);
                    let arrivals = (5..).filter(|_| random::unit(&mut rng) > 0.4);
                    sender
                        .deliver(arrivals, payloads)
                        .unwrap()
                        .unwrap()
                        .received
                };
                assert!(received(true) >= k, "{name} at {k}");
                assert_eq!(received(true), received(false), "{name} at {k}");
                assert!(sender.deliver(1..k as u64, true).unwrap().is_none());
            }
        }
    }

    #[test]
    fn one_reed_solomon_block_needs_any_k_packets_and_no_more() {
        let plan = Plan::new(&Coding::new(Scheme::ReedSolomon), 100).unwrap();
        let sender = plan.sender(1).unwrap();
        let reception = sender.deliver((0..).step_by(7), true).unwrap();
        assert_eq!(reception.unwrap().received, 100);
    }

    #[test]
    fn wrong_bytes_are_noticed() {
        let plan = Plan::new(&Coding::new(Scheme::Tornado), 100).unwrap();
        let mut sender = plan.sender(1).unwrap();
        sender.source[50] ^= 1;
        assert!(matches!(
            sender.deliver(0.., true),
            Err(Error::WrongBytes(_))
        ));
    }
}
