//! Picks positions by the bytes before them, so that equal data has the same ones at any offset.
//!
//! This is the gear hash of content-defined chunking (Xia et al., FastCDC, 2016).

/// The positions in `bytes` whose last 64 bytes hash to a small number, each with a fingerprint of
/// those bytes. In random data they are `2^spacing_log2` apart on average.
pub(super) fn anchors(bytes: &[u8], spacing_log2: u32) -> impl Iterator<Item = (usize, u32)> {
    let limit = u64::MAX >> spacing_log2;
    let (mut hash, mut at, mut earliest) = (0u64, 0, WINDOW);
    std::iter::from_fn(move || {
        while let Some(&byte) = bytes.get(at) {
            (hash, at) = ((hash << 1).wrapping_add(GEAR[usize::from(byte)]), at + 1);
            if hash <= limit && at >= earliest {
                // Without this gap, a short pattern that repeats could make every byte an anchor.
                earliest = at + WINDOW;
                return Some((at, (mix(hash) >> 32) as u32));
            }
        }
        None
    })
}

/// Each step shifts the hash by a bit, so it forgets a byte after this many.
const WINDOW: usize = 64;

/// A random number for each byte. Another table would find other matches, and so need another
/// `MATCHER_NAME`.
static GEAR: [u64; 256] = {
    let (mut table, mut byte) = ([0; 256], 0);
    while byte < table.len() {
        table[byte] = mix(byte as u64);
        byte += 1;
    }
    table
};

/// Spreads each bit over the whole word.
const fn mix(value: u64) -> u64 {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let once = value.wrapping_add(1).wrapping_mul(GOLDEN_RATIO);
    let twice = (once ^ once >> 29).wrapping_mul(GOLDEN_RATIO);
    (twice ^ twice >> 32).wrapping_mul(GOLDEN_RATIO)
}
