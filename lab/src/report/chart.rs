//! Line charts with confidence bands, as SVG.

use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::{Axis, Scale};
use super::pen::{Pen, pens};
use crate::scheme::Scheme;
use crate::stats::Estimate;

const HEIGHT: i32 = 460;
/// The frame of the plot, in pixels. The legend stands to its right.
const LEFT: i32 = 84;
const RIGHT: i32 = 684;
const TOP: i32 = 72;
const BOTTOM: i32 = 400;
/// Generous for 13-pixel text: the viewer picks the font, so widths can only be guessed.
const LETTER: i32 = 8;
/// Markers on more points than this would hide the line.
const MAX_MARKERS: usize = 30;

const INK: RGBColor = RGBColor(0x22, 0x22, 0x22);
const FAINT: RGBColor = RGBColor(0x66, 0x66, 0x66);
const GRID: RGBColor = RGBColor(0xe4, 0xe4, 0xe4);
/// The band under a reference line. It is wider than a marker, so it shows where a code follows it.
const HALO: RGBColor = RGBColor(0xcc, 0xcc, 0xcc);
const HALO_WIDTH: u32 = 11;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn<T = ()> = Result<T, DrawingAreaErrorKind<std::io::Error>>;
type Pixel = (i32, i32);

#[derive(Clone, Debug)]
pub(crate) struct Chart {
    title: String,
    subtitle: String,
    x: Axis,
    y: Axis,
    pub(crate) series: Vec<Series>,
}

#[derive(Clone, Debug)]
pub(crate) struct Series {
    name: String,
    points: Vec<(f64, Estimate)>,
    style: Style,
    scheme: Option<Scheme>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Style {
    /// A line in its band.
    Line,
    /// Markers with whiskers, where nothing lies between the points.
    Dots,
    Reference,
}

impl Chart {
    pub(crate) fn new(title: &str, subtitle: &str, x: Axis, y: Axis) -> Self {
        Self {
            title: title.into(),
            subtitle: subtitle.into(),
            x,
            y,
            series: Vec::new(),
        }
    }
}

impl Series {
    pub(crate) fn new(name: &str, points: impl IntoIterator<Item = (f64, Estimate)>) -> Self {
        let mut points: Vec<_> = points.into_iter().collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self {
            name: name.into(),
            points,
            style: Style::Line,
            scheme: None,
        }
    }

    pub(crate) fn dots(name: &str, points: impl IntoIterator<Item = (f64, Estimate)>) -> Self {
        Self {
            style: Style::Dots,
            ..Self::new(name, points)
        }
    }

    /// The same, in a code's own colour.
    pub(crate) fn of(mut self, scheme: Scheme) -> Self {
        self.scheme = Some(scheme);
        self
    }

    /// A dashed line in a grey band, for what theory gives. It lies under what was measured.
    pub(crate) fn reference(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let points = points.into_iter().map(|(x, y)| (x, Estimate::exact(y)));
        Self {
            style: Style::Reference,
            ..Self::new(name, points)
        }
    }

    fn has_markers(&self) -> bool {
        match self.style {
            Style::Line => self.points.len() <= MAX_MARKERS,
            Style::Dots => true,
            Style::Reference => false,
        }
    }
}

pub(super) fn render(charts: &[Chart]) -> Drawn<String> {
    let letters = |text: &String| text.chars().count() as i32;
    let width = |chart: &Chart| {
        let names = chart.series.iter().map(|series| letters(&series.name));
        let legend = RIGHT + 64 + LETTER * names.max().unwrap_or(0);
        legend.max(LEFT + (LETTER - 1) * letters(&chart.subtitle))
    };
    let width = charts.iter().map(width).max().unwrap_or(RIGHT);
    let size = (width as u32, HEIGHT as u32 * charts.len() as u32);
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        // Opaque, so that the text stays legible on a dark page.
        page.fill(&WHITE)?;
        for (chart, area) in charts.iter().zip(page.split_evenly((charts.len(), 1))) {
            Panel::new(chart, area).draw()?;
        }
        page.present()?;
    }
    Ok(svg)
}

struct Panel<'a, 'b> {
    chart: &'a Chart,
    area: Area<'b>,
    x: Scale,
    y: Scale,
}

impl<'a, 'b> Panel<'a, 'b> {
    fn new(chart: &'a Chart, area: Area<'b>) -> Self {
        let points = || chart.series.iter().flat_map(|series| &series.points);
        let heights = points().flat_map(|(_, y)| [y.value, y.high]);
        Self {
            chart,
            area,
            x: chart.x.fit(points().map(|&(x, _)| x)),
            y: chart.y.fit(heights),
        }
    }

    fn draw(&self) -> Drawn {
        self.frame()?;
        let pens = pens(&Vec::from_iter(
            self.chart.series.iter().map(|it| it.scheme),
        ));
        let mut layers = Vec::from_iter(self.chart.series.iter().zip(pens).enumerate());
        layers.sort_by_key(|(_, (series, _))| series.style != Style::Reference);
        for (index, (series, pen)) in layers {
            self.series(pen, series)?;
            let y = TOP + 10 + 22 * index as i32;
            self.line(pen, series, vec![(RIGHT + 18, y), (RIGHT + 46, y)])?;
            if series.has_markers() {
                self.marker(pen, (RIGHT + 32, y))?;
            }
            self.text(&series.name, (RIGHT + 54, y), font(13, &INK, HPos::Left))?;
        }
        Ok(())
    }

    fn frame(&self) -> Drawn {
        let chart = self.chart;
        self.text(&chart.title, (LEFT, 24), font(18, &INK, HPos::Left))?;
        self.text(&chart.subtitle, (LEFT, 48), font(12, &FAINT, HPos::Left))?;
        // Names that would run into each other are thinned out.
        let longest = self.x.ticks.iter().map(|(_, label)| label.len()).max();
        let needed = longest.unwrap_or(0) * self.x.ticks.len() * (LETTER as usize - 1);
        let every = needed.div_ceil((RIGHT - LEFT) as usize).max(1);
        for (at, label) in self.x.ticks.iter().step_by(every) {
            let x = across(self.x.clamp(*at));
            self.path(vec![(x, TOP), (x, BOTTOM)], GRID.into())?;
            self.text(label, (x, BOTTOM + 16), font(12, &INK, HPos::Center))?;
        }
        for (at, label) in &self.y.ticks {
            let y = up(self.y.clamp(*at));
            self.path(vec![(LEFT, y), (RIGHT, y)], GRID.into())?;
            self.text(label, (LEFT - 8, y), font(12, &INK, HPos::Right))?;
        }
        let corner = vec![(LEFT, TOP), (LEFT, BOTTOM), (RIGHT, BOTTOM)];
        self.path(corner, FAINT.into())?;
        let style = font(13, &INK, HPos::Center);
        self.text(&chart.x.label, (across(0.5), BOTTOM + 40), style.clone())?;
        let upright = style.transform(FontTransform::Rotate270);
        self.text(&chart.y.label, (18, up(0.5)), upright)
    }

    fn series(&self, pen: Pen, series: &Series) -> Drawn {
        let colour = pen.colour;
        let (mut line, mut lows, mut highs) = (Vec::new(), Vec::new(), Vec::new());
        // Where the line leaves through the top, if it does.
        let mut exit = None;
        for &(x, y) in &series.points {
            let (Some(x), height) = (self.x.place(x), self.y.share(y.value)) else {
                continue;
            };
            if self.y.place(y.value).is_none() {
                if let (None, Some(&(x0, y0)), true) = (exit, line.last(), height > 1.0) {
                    let part = f64::from(y0 - TOP) / (f64::from(y0) - f64::from(up(height)));
                    exit = Some((x0 + (f64::from(across(x) - x0) * part) as i32, TOP));
                }
                continue;
            }
            exit = None;
            line.push((across(x), up(height)));
            if y.low.is_finite() && y.high.is_finite() {
                lows.push((across(x), up(self.y.clamp(y.low))));
                highs.push((across(x), up(self.y.clamp(y.high))));
            }
        }
        if series.style == Style::Dots {
            for (low, high) in lows.into_iter().zip(highs) {
                self.path(vec![low, high], colour.stroke_width(2))?;
            }
        } else {
            if lows != highs {
                lows.extend(highs.into_iter().rev());
                self.area.draw(&Polygon::new(lows, colour.mix(0.18)))?;
            }
            self.line(pen, series, line.iter().copied().chain(exit).collect())?;
        }
        if series.has_markers() {
            line.into_iter().try_for_each(|at| self.marker(pen, at))?;
        }
        Ok(())
    }

    fn line(&self, pen: Pen, series: &Series, points: Vec<Pixel>) -> Drawn {
        let style = pen.colour.stroke_width(2);
        match (series.style, pen.dashes) {
            (Style::Line, None) => self.path(points, style),
            (Style::Line, Some((dash, gap))) => self
                .area
                .draw(&DashedPathElement::new(points, dash, gap, style)),
            (Style::Dots, _) => Ok(()),
            (Style::Reference, _) => {
                self.path(points.clone(), HALO.stroke_width(HALO_WIDTH))?;
                self.area.draw(&DashedPathElement::new(points, 5, 4, INK))
            }
        }
    }

    fn marker(&self, pen: Pen, (x, y): Pixel) -> Drawn {
        let style = pen.colour.filled();
        let corners: &[Pixel] = match pen.marker % 5 {
            0 => &[(-3, -3), (3, -3), (3, 3), (-3, 3)],
            1 => &[(0, -5), (5, 4), (-5, 4)],
            2 => &[(0, -5), (5, 0), (0, 5), (-5, 0)],
            3 => &[(0, 5), (5, -4), (-5, -4)],
            _ => return self.area.draw(&Circle::new((x, y), 4, style)),
        };
        let corners: Vec<Pixel> = corners.iter().map(|(dx, dy)| (x + dx, y + dy)).collect();
        self.area.draw(&Polygon::new(corners, style))
    }

    fn path(&self, points: Vec<Pixel>, style: ShapeStyle) -> Drawn {
        self.area.draw(&PathElement::new(points, style))
    }

    fn text(&self, text: &str, at: Pixel, style: TextStyle) -> Drawn {
        self.area.draw_text(text, &style, at)
    }
}

fn font(pixels: i32, colour: &'static RGBColor, align: HPos) -> TextStyle<'static> {
    // plotters divides a font's size by 1.24 when it writes SVG.
    let font = ("sans-serif", f64::from(pixels) * 1.24).into_font();
    font.color(colour).pos(Pos::new(align, VPos::Center))
}

fn across(share: f64) -> i32 {
    LEFT + (share * f64::from(RIGHT - LEFT)).round() as i32
}

fn up(share: f64) -> i32 {
    (f64::from(BOTTOM) - share * f64::from(BOTTOM - TOP)).round() as i32
}
