//! How each line of a chart is drawn. A code has the same colour and marker in every chart.

use plotters::style::RGBColor;
use ripplecast_proto::code::Code;

use crate::scheme::Scheme;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Pen {
    pub(super) colour: RGBColor,
    /// Shapes differ as well as colours, for print in grey.
    pub(super) marker: usize,
    /// The lengths of a dash and of a gap.
    pub(super) dashes: Option<(i32, i32)>,
}

/// Okabe and Ito's colours, which colour-blind readers can tell apart, and a violet. Black is
/// kept for what theory gives.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0x5d, 0x3a, 0x9b),
];
/// A code's further lines in one chart are lighter (above 0) or darker, and have these dashes.
const SHADES: [f64; 3] = [0.0, -0.45, 0.4];
const DASHES: [Option<(i32, i32)>; 4] = [None, Some((9, 4)), Some((2, 3)), Some((16, 5))];

/// A pen for each line. One that is no code's takes a colour by its place.
pub(super) fn pens(schemes: &[Option<Scheme>]) -> Vec<Pen> {
    let slot = |at: usize| schemes[at].map_or(at % COLOURS.len(), slot_of);
    let pen = |at: usize| {
        let variant = (0..at).filter(|&earlier| slot(earlier) == slot(at)).count();
        let (RGBColor(red, green, blue), shade) =
            (COLOURS[slot(at)], SHADES[variant % SHADES.len()]);
        let [red, green, blue] = [red, green, blue]
            .map(f64::from)
            .map(|it| (it + shade * if shade > 0.0 { 255.0 - it } else { it }) as u8);
        Pen {
            colour: RGBColor(red, green, blue),
            marker: slot(at) + variant,
            dashes: DASHES[variant % DASHES.len()],
        }
    };
    (0..schemes.len()).map(pen).collect()
}

fn slot_of(scheme: Scheme) -> usize {
    match scheme {
        Scheme::Carousel => 0,
        Scheme::ReedSolomon => 1,
        Scheme::Tornado => 2,
        Scheme::Fountain(Code::Lt) => 3,
        Scheme::Fountain(Code::Raptor) => 4,
        Scheme::PrecodeOnly => 5,
        Scheme::Fountain(_) => 6,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_keeps_its_pen_in_any_company_and_no_two_lines_share_one() {
        let all = Vec::from_iter(Scheme::NAMES.iter().map(|it| Some(it.1)));
        let together = pens(&all);
        for (scheme, pen) in all.iter().zip(&together) {
            let variants = pens(&[*scheme; 12]);
            assert_eq!(variants[0], *pen);
            assert_eq!(
                together.iter().filter(|it| it.colour == pen.colour).count(),
                1
            );
            let looks = Vec::from_iter(variants.iter().map(|it| (it.colour, it.dashes)));
            assert!((1..12).all(|at| !looks[..at].contains(&looks[at])));
        }
    }
}
