//! Small SVG charts of an experiment's results: lines, or grouped bars.
//!
//! A chart paints its own background, so it reads the same on light and dark
//! pages. All text is escaped. Values that are not finite are left out.

use crate::units;

const WIDTH: f64 = 760.0;
const LEFT: f64 = 76.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 48.0;
const BOTTOM: f64 = 348.0;
const LEGEND_TOP: f64 = BOTTOM + 68.0;
const LEGEND_ROW: f64 = 20.0;
/// A generous mean width of a character, for laying out text unmeasured.
const CHAR_WIDTH: f64 = 7.2;
/// Lines with more points than this get no markers.
const MAX_MARKERS: usize = 24;
/// Okabe and Ito's palette, which survives colour blindness, and three more.
/// Those that resemble an earlier one come last.
const COLOURS: [&str; 11] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#333333", "#999999", "#e69f00", "#56b4e9",
    "#882255", "#332288", "#999933",
];
/// Paths from a point's centre, so that colour isn't all that tells lines apart:
/// a disc, a square, a triangle, a diamond, a cross, and a triangle upside down.
const MARKERS: [&str; 6] = [
    "m-4 0a4 4 0 0 0 8 0a4 4 0 0 0-8 0z",
    "m-4-4h8v8h-8z",
    "m0-5l5 9h-10z",
    "m0-5l5 5l-5 5l-5-5z",
    "m-1.5-5h3v3.5h3.5v3h-3.5v3.5h-3v-3.5h-3.5v-3h3.5z",
    "m0 5l5-9h-10z",
];

/// A chart, built up one series at a time.
#[derive(Clone, Debug)]
pub struct Chart {
    title: String,
    x_label: String,
    y_label: String,
    kind: Kind,
    series: Vec<Series>,
    below: Option<Box<Chart>>,
}

#[derive(Clone, Debug)]
enum Kind {
    Lines,
    Bars { categories: Vec<String> },
}

#[derive(Clone, Debug)]
struct Series {
    name: String,
    points: Vec<(f64, f64)>,
}

impl Chart {
    /// An empty line chart. Fill it with [`Chart::line`].
    pub fn lines(title: &str, x_label: &str, y_label: &str) -> Chart {
        Chart {
            title: title.to_owned(),
            x_label: x_label.to_owned(),
            y_label: y_label.to_owned(),
            kind: Kind::Lines,
            series: Vec::new(),
            below: None,
        }
    }

    /// An empty bar chart with one cluster per category. Fill it with [`Chart::bar`].
    pub fn bars(
        title: &str,
        x_label: &str,
        y_label: &str,
        categories: impl IntoIterator<Item = impl Into<String>>,
    ) -> Chart {
        let categories = categories.into_iter().map(Into::into).collect();
        Chart {
            kind: Kind::Bars { categories },
            ..Chart::lines(title, x_label, y_label)
        }
    }

    /// Adds a line through `points`, given as (x, y).
    #[must_use]
    pub fn line(mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Chart {
        let drawable = |(x, y): &(f64, f64)| x.is_finite() && y.is_finite();
        self.series.push(Series {
            name: name.to_owned(),
            points: points.into_iter().filter(drawable).collect(),
        });
        self
    }

    /// Adds one bar to each cluster; `values` are in the categories' order.
    #[must_use]
    pub fn bar(self, name: &str, values: impl IntoIterator<Item = f64>) -> Chart {
        self.line(name, (0u32..).map(f64::from).zip(values))
    }

    /// Puts another chart under this one, in the same picture.
    #[must_use]
    pub fn above(mut self, other: Chart) -> Chart {
        self.below = Some(Box::new(other));
        self
    }

    /// The chart as a complete SVG document.
    pub fn to_svg(&self) -> String {
        let (mut panels, mut height) = (String::new(), 0.0);
        for chart in std::iter::successors(Some(self), |chart| chart.below.as_deref()) {
            let (panel, panel_height) = chart.panel();
            panels += &format!("<g transform=\"translate(0 {height})\">\n{panel}</g>\n");
            height += panel_height;
        }
        let title = xml(&self.title);
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="sans-serif" font-size="12" fill="#222">
<title>{title}</title>
<rect width="{WIDTH}" height="{height}" rx="6" fill="#fff"/>
{panels}</svg>
"##
        )
    }

    /// This chart alone, and its height.
    fn panel(&self) -> (String, f64) {
        let (legend, height) = self.legend();
        let heights = self.points().map(|(_, y)| y);
        let y_axis = Axis::new(heights.chain([0.0]), BOTTOM, TOP);
        let plot = match &self.kind {
            Kind::Lines => self.draw_lines(&y_axis),
            Kind::Bars { categories } => self.draw_bars(categories, &y_axis),
        };
        let (centre, middle) = ((LEFT + RIGHT) / 2.0, (TOP + BOTTOM) / 2.0);
        let (title, y_label) = (xml(&self.title), xml(&self.y_label));
        let grid = y_axis.grid();
        let x_label = text(centre, BOTTOM + 42.0, "middle", &self.x_label);
        let svg = format!(
            r##"<text x="{centre}" y="28" text-anchor="middle" font-size="15" font-weight="bold">{title}</text>
<text transform="translate(20 {middle}) rotate(-90)" text-anchor="middle">{y_label}</text>
{x_label}{grid}{plot}{legend}"##
        );
        (svg, height)
    }

    fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        self.series.iter().flat_map(|s| s.points.iter().copied())
    }

    fn coloured(&self) -> impl Iterator<Item = (&Series, &str)> {
        self.series.iter().zip(COLOURS.into_iter().cycle())
    }

    fn has_markers(&self, series: &Series) -> bool {
        matches!(self.kind, Kind::Lines) && series.points.len() <= MAX_MARKERS
    }

    fn draw_lines(&self, y_axis: &Axis) -> String {
        let x_axis = Axis::new(self.points().map(|(x, _)| x), LEFT, RIGHT);
        let mut svg = String::new();
        for tick in x_axis.ticks() {
            svg += &text(x_axis.pixel(tick), BOTTOM + 18.0, "middle", &number(tick));
        }
        for (rank, (series, colour)) in self.coloured().enumerate() {
            let mut path = String::new();
            for &(x, y) in &series.points {
                let (x, y) = (x_axis.pixel(x), y_axis.pixel(y));
                path += &format!("{x:.1},{y:.1} ");
                if self.has_markers(series) {
                    svg += &marker(x, y, rank, colour);
                }
            }
            svg += &format!(
                "<polyline points=\"{}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"2\"/>\n",
                path.trim_end()
            );
        }
        svg
    }

    fn draw_bars(&self, categories: &[String], y_axis: &Axis) -> String {
        let cluster_width = (RIGHT - LEFT) / categories.len().max(1) as f64;
        let bar_width = 0.8 * cluster_width / self.series.len().max(1) as f64;
        let mut svg = String::new();
        for (index, category) in categories.iter().enumerate() {
            let x = LEFT + (index as f64 + 0.5) * cluster_width;
            for (row, line) in category.lines().enumerate() {
                svg += &text(x, BOTTOM + 18.0 + 16.0 * row as f64, "middle", line);
            }
        }
        for (rank, (series, colour)) in self.coloured().enumerate() {
            for &(index, value) in &series.points {
                if index < categories.len() as f64 {
                    let x = LEFT + (index + 0.1) * cluster_width + rank as f64 * bar_width;
                    let (base, tip) = (y_axis.pixel(0.0), y_axis.pixel(value));
                    let height = (base - tip).abs();
                    svg += &rect(x, base.min(tip), 0.92 * bar_width, height, colour);
                }
            }
        }
        svg
    }

    /// The legend, wrapped into rows, and the height of the chart that holds it.
    fn legend(&self) -> (String, f64) {
        let (mut x, mut y) = (LEFT, LEGEND_TOP);
        let mut svg = String::new();
        for (rank, (series, colour)) in self.coloured().enumerate() {
            let width = 32.0 + CHAR_WIDTH * series.name.chars().count() as f64;
            if x > LEFT && x + width > WIDTH {
                (x, y) = (LEFT, y + LEGEND_ROW);
            }
            svg += &if self.has_markers(series) {
                marker(x + 6.0, y - 4.0, rank, colour)
            } else {
                rect(x, y - 10.0, 12.0, 12.0, colour)
            };
            svg += &text(x + 17.0, y, "start", &series.name);
            x += width;
        }
        (svg, y + LEGEND_ROW)
    }
}

/// A range of values that ends on round ticks, and the pixels it spans.
struct Axis {
    first_tick: f64,
    step: f64,
    steps: u32,
    from_pixel: f64,
    to_pixel: f64,
}

impl Axis {
    fn new(values: impl Iterator<Item = f64>, from_pixel: f64, to_pixel: f64) -> Axis {
        let (low, high) = span(values);
        let rough = (high - low) / 7.0;
        let magnitude = 10f64.powf(rough.log10().floor());
        let round = [1.0, 2.0, 5.0].into_iter().find(|m| m * magnitude >= rough);
        let step = round.unwrap_or(10.0) * magnitude;
        // Rounding error must not add an empty step at either end.
        let (first, last) = ((low / step + 1e-9).floor(), (high / step - 1e-9).ceil());
        Axis {
            first_tick: first * step,
            step,
            steps: ((last - first) as u32).clamp(1, 16),
            from_pixel,
            to_pixel,
        }
    }

    fn ticks(&self) -> impl Iterator<Item = f64> {
        (0..=self.steps).map(|i| self.first_tick + f64::from(i) * self.step)
    }

    fn pixel(&self, value: f64) -> f64 {
        let share = (value - self.first_tick) / (self.step * f64::from(self.steps));
        self.from_pixel + share * (self.to_pixel - self.from_pixel)
    }

    /// A labelled horizontal rule at each tick.
    fn grid(&self) -> String {
        let rule = |tick: f64| {
            let y = self.pixel(tick);
            let colour = if tick == 0.0 { "#555" } else { "#e2e2e2" };
            rect(LEFT, y - 0.5, RIGHT - LEFT, 1.0, colour)
                + &text(LEFT - 8.0, y + 4.0, "end", &number(tick))
        };
        self.ticks().map(rule).collect()
    }
}

/// The least and greatest of `values`, made to differ.
fn span(values: impl Iterator<Item = f64>) -> (f64, f64) {
    let widen = |(low, high): (f64, f64), value: f64| (low.min(value), high.max(value));
    match values.fold((f64::INFINITY, f64::NEG_INFINITY), widen) {
        (low, high) if low < high => (low, high),
        (low, high) if low == high => (low, low + low.abs().max(1.0)),
        _ => (0.0, 1.0),
    }
}

fn number(value: f64) -> String {
    let (scaled, suffix) = match value.abs() {
        size if size >= 1e9 => (value / 1e9, "G"),
        size if size >= 1e6 => (value / 1e6, "M"),
        _ => (value, ""),
    };
    // Adding zero turns -0 into 0.
    format!("{}{suffix}", (scaled * 1e9).round() / 1e9 + 0.0)
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    let content = xml(content);
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{content}</text>\n")
}

fn marker(x: f64, y: f64, rank: usize, colour: &str) -> String {
    let shape = MARKERS[rank % MARKERS.len()];
    format!("<path d=\"M{x:.1} {y:.1}{shape}\" fill=\"{colour}\"/>")
}

fn rect(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!(
        "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" fill=\"{colour}\"/>\n"
    )
}

/// `content` as XML character data, which can't hold control characters at all.
fn xml(content: &str) -> String {
    units::escape(content.as_bytes())
        .replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_in_any_label_stays_text() {
        let label = "<b>&\0";
        let chart = Chart::bars(label, label, label, [label]).bar(label, [1.0]);
        let svg = chart.to_svg();
        assert!(!svg.contains("<b>") && !svg.contains('\0'));
        assert_eq!(svg.matches(r"&lt;b&gt;&amp;\x00").count(), 6);
    }

    #[test]
    fn each_line_has_its_own_marker_on_its_points_and_in_the_legend() {
        let add = |chart: Chart, _| chart.line("a", [(0.0, 0.0), (1.0, 1.0)]);
        let svg = MARKERS.iter().fold(Chart::lines("", "", ""), add).to_svg();
        for shape in MARKERS {
            assert_eq!(svg.matches(shape).count(), 3, "{shape}");
        }
    }

    #[test]
    fn bars_rise_from_zero_in_proportion() {
        let chart = Chart::bars("", "", "", ["a", "b"]).bar("s", [5.0, 10.0]);
        let svg = chart.to_svg();
        assert!(svg.contains(r#"height="150.0""#) && svg.contains(r#"height="300.0""#));
    }

    #[test]
    fn empty_flat_and_undefined_data_still_draw() {
        let empty = Chart::lines("", "", "");
        for chart in [
            empty.clone(),
            empty.clone().line("a", [(5.0, 0.0)]),
            empty.line("a", [(1.0, f64::NAN), (f64::INFINITY, 1.0)]),
            Chart::bars("", "", "", [""; 0]).bar("a", [1.0]),
        ] {
            let svg = chart.to_svg();
            assert!(!svg.contains("NaN") && !svg.contains("inf"), "{svg}");
        }
    }
}
