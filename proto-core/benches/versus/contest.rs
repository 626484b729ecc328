//! Times our codec and a rival's in turns.
//!
//! Both sides get one thread, the same block, 1,408-byte symbols and the same pattern of 10% loss.
//! Encoding is set-up plus 1.15k packets, all written to memory. Decoding runs from just enough
//! packets in memory to the contiguous block, which is then compared. Rates are medians, in MB/s of
//! the block.
//!
//! The plain figures let our side keep its memory from block to block, as the sender and receiver
//! do and as the rivals do. The `cold` ones take it from the system every time.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ripplecast_proto::kernel;

use crate::ours::Ours;

pub(crate) const SYMBOL: usize = 1408;
/// The default block of 4 MiB has 2,979 symbols.
const SIZES: [usize; 4] = [1_000, 2_979, 10_000, 50_000];
/// RaptorQ's largest block.
const MAX_K: usize = 56_403;
const TURNS: std::ops::RangeInclusive<u64> = 3..=25;
/// In a turn, each side does about this many symbols, so that it is timed on caches that it warmed
/// itself and not on what the other side left there.
const TURN_SYMBOLS: usize = 8_000;
/// No turn past the fewest starts after this long at one k.
const BUDGET: Duration = Duration::from_secs(7);

/// Another codec. Each method returns the seconds that its work took.
pub(crate) trait Rival {
    const NAME: &str;
    /// This is not timed, and may leave behind whatever speeds up later blocks.
    fn new(block: &[u8]) -> Self;
    fn encode(&mut self, block: &[u8]) -> f64;
    /// Loses the packets that [`arrivals`] of `seed` says.
    fn decode(&mut self, block: &[u8], seed: u64) -> f64;
}

/// Our codec against one rival.
pub(crate) struct Contest {
    rival: &'static str,
    measure: fn(usize) -> Rounds,
}

impl Contest {
    pub(crate) fn with<R: Rival>() -> Self {
        Self {
            rival: R::NAME,
            measure: measure::<R>,
        }
    }
}

/// Runs those of `contests` that the command line asks for.
pub(crate) fn run(mut contests: &[Contest]) -> ExitCode {
    let all = contests;
    let (mut json, mut sizes) = (false, Vec::new());
    let mut args = std::env::args().skip(1);
    while let Some(arg) = args.next() {
        match arg.as_str() {
            "--json" => json = true,
            "--rival" => {
                let name = args.next().unwrap_or_default();
                match all.iter().find(|contest| contest.rival == name) {
                    Some(contest) => contests = std::slice::from_ref(contest),
                    None => return usage(all),
                }
            }
            "--k" => match args.next().and_then(|k| k.parse().ok()) {
                Some(k @ 1..=MAX_K) => sizes.push(k),
                _ => return usage(all),
            },
            "--bench" => {} // Cargo's own.
            _ => return usage(all),
        }
    }
    if sizes.is_empty() {
        sizes.extend(SIZES);
    }
    for contest in contests {
        for &k in &sizes {
            report(k, contest.rival, &(contest.measure)(k), json);
        }
    }
    ExitCode::SUCCESS
}

pub(crate) fn sent(k: usize) -> usize {
    (k * 115).div_ceil(100)
}

/// Whether each packet gets through.
pub(crate) fn arrivals(seed: u64) -> impl Iterator<Item = bool> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(!seed);
    std::iter::repeat_with(move || !rng.next_u32().is_multiple_of(10))
}

fn usage(contests: &[Contest]) -> ExitCode {
    let rivals: Vec<_> = contests.iter().map(|contest| contest.rival).collect();
    let rivals = rivals.join("|");
    eprintln!("options: [--json] [--rival {rivals}] [--k N]...   where N is 1 to {MAX_K}");
    ExitCode::from(2)
}

/// The seconds that each round took, for encoding and for decoding.
type Times = [Vec<f64>; 2];

#[derive(Default)]
struct Rounds {
    ours: Times,
    cold: Times,
    theirs: Times,
}

fn measure<R: Rival>(k: usize) -> Rounds {
    let mut block = vec![0; k * SYMBOL];
    Xoshiro256PlusPlus::seed_from_u64(0).fill_bytes(&mut block);
    let mut ours = Ours::new(&block);
    let start = Instant::now();
    // Not counted: this gives us our memory.
    ours.encode(0);
    ours.decode(0);
    let mut theirs = R::new(&block);

    let mut rounds = Rounds::default();
    let each = TURN_SYMBOLS.div_ceil(k) as u64;
    for turn in 1..=*TURNS.end() {
        if turn > *TURNS.start() && start.elapsed() > BUDGET {
            break;
        }
        let seeds = || turn * each..(turn + 1) * each;
        rounds.ours[0].extend(seeds().map(|seed| ours.encode(seed)));
        rounds.theirs[0].extend(seeds().map(|_| theirs.encode(&block)));
        rounds.cold[0].extend(seeds().map(|seed| Ours::new(&block).encode(seed)));
        rounds.ours[1].extend(seeds().map(|seed| ours.decode(seed)));
        rounds.theirs[1].extend(seeds().map(|seed| theirs.decode(&block, seed)));
        rounds.cold[1].extend(seeds().map(|seed| Ours::new(&block).decode(seed)));
    }
    rounds
}

fn report(k: usize, rival: &str, rounds: &Rounds, json: bool) {
    let rates = |side: &Times| {
        [0, 1].map(|phase| {
            let mut seconds = side[phase].clone();
            seconds.sort_by(f64::total_cmp);
            let median =
                f64::midpoint(seconds[(seconds.len() - 1) / 2], seconds[seconds.len() / 2]);
            (k * SYMBOL) as f64 / 1e6 / median
        })
    };
    let (ours, cold, theirs) = (
        rates(&rounds.ours),
        rates(&rounds.cold),
        rates(&rounds.theirs),
    );
    let phases = ["encode", "decode"].into_iter().enumerate().map(|(i, phase)| {
        let (ours, cold, theirs) = (ours[i], cold[i], theirs[i]);
        let (ratio, cold_ratio) = (ours / theirs, cold / theirs);
        if json {
            format!(
                "\"{phase}_mb_s\":{ours:.0},\"{rival}_{phase}_mb_s\":{theirs:.0},\
                 \"{phase}_ratio\":{ratio:.2},\"cold_{phase}_mb_s\":{cold:.0},\
                 \"cold_{phase}_ratio\":{cold_ratio:.2}"
            )
        } else {
            format!("{phase} {ours:5.0} against {theirs:4.0} MB/s, {ratio:.2}x (cold {cold_ratio:.2}x)")
        }
    });
    let (phases, count, kernel) = (
        phases.collect::<Vec<_>>(),
        rounds.ours[0].len(),
        kernel::name(),
    );
    if json {
        println!(
            "{{\"rival\":\"{rival}\",\"k\":{k},{},\"rounds\":{count},\"kernel\":\"{kernel}\"}}",
            phases.join(",")
        );
    } else {
        println!(
            "{rival} k={k:<6} {}; {count} rounds, {kernel}",
            phases.join("; ")
        );
    }
}
