//! The codec beside the raptorq and reed-solomon-simd crates.
//!
//! `cargo bench -p ripplecast-proto --bench versus -- [--json] [--rival NAME] [--k N]...`
//!
//! With `RIPPLECAST_KERNEL=avx2` in the environment, our side leaves AVX-512 unused.

mod contest;
mod ours;
mod raptor_q;
mod reed_solomon;

use std::process::ExitCode;

use contest::Contest;
use raptor_q::RaptorQ;
use reed_solomon::ReedSolomon;

fn main() -> ExitCode {
    contest::run(&[Contest::with::<RaptorQ>(), Contest::with::<ReedSolomon>()])
}
