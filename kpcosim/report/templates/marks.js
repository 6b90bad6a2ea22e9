// How each kind of mark in report/charts.py is drawn by BokehJS, and read under the pointer.
"use strict";

const VIRIDIS = ["#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#fde725"];
const MARKERS = { dot: "circle", ring: "circle", cross: "x", plus: "cross" };
const PREFIXES = ["", "m", "µ", "n", "p"];
const FEW_MARKERS = 60; // more are drawn smaller
const TOP_EDGE = 0.97; // of the plot's height, for markers that have no y
const POINTER_REACH = 0.15; // of the plot's size, within which a point is read out

// All of a user's text enters the page here, and as text.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function swatch(style) {
  const made = element("i");
  Object.assign(made.style, style);
  return made;
}

function number(value, digits = 7) {
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  const needsExponent = size > 0 && (size < 1e-3 || size >= 1e6);
  return needsExponent ? rounded.toExponential() : String(rounded);
}

function axisText(axis, value) {
  if (axis.names.length) return axis.names[Math.round(value)] ?? "";
  if (!axis.durations || !value) return number(value, 10);
  // A little more than the value, so that 0.99999 ms counts as milliseconds.
  const thousands = Math.floor(Math.log10(Math.abs(value) * 1.00005) / 3);
  const power = Math.min(0, Math.max(1 - PREFIXES.length, thousands));
  return `${number(value / 1000 ** power)} ${PREFIXES[-power]}s`;
}

// The first row whose x is at least this value.
function rowAt(x, value) {
  let low = 0;
  let high = x.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (x[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

function extremes(arrays) {
  let low = Infinity;
  let high = -Infinity;
  for (const values of arrays) {
    for (const value of values) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return [low, high];
}

function fields(...names) {
  return Object.fromEntries(names.map((name) => [name, { field: name }]));
}

function addGlyph(plot, source, glyph, options = {}) {
  const renderer = new Bokeh.GlyphRenderer({ data_source: source, glyph, ...options });
  plot.renderers = [...plot.renderers, renderer];
  return renderer;
}

function addAnnotation(plot, annotation) {
  plot.add_layout(annotation);
  return annotation;
}

function stroke(mark) {
  const dash = { solid: [], dashed: [6, 4], dotted: [2, 3], dashdot: [6, 3, 2, 3] }[mark.dash];
  return { line_color: mark.colour, line_dash: dash, line_width: 1.25 * (mark.width ?? 1) };
}

// Each returns the models that it has added, for the switches to hide.
const DRAW = {
  Trace(plot, mark) {
    const style = { ...fields("x", "y"), ...stroke(mark) };
    const glyphs = [new Bokeh.Line(style)];
    const dots = { ...fields("x", "y"), size: 4, fill_color: mark.colour, line_color: null };
    if (mark.dots) glyphs.push(new Bokeh.Scatter(dots));
    mark.source = new Bokeh.ColumnDataSource({ data: { x: mark.x, y: mark.y } });
    return glyphs.map((glyph) => addGlyph(plot, mark.source, glyph));
  },

  Band(plot, mark) {
    const source = new Bokeh.ColumnDataSource({ data: { x: mark.x, y1: mark.low, y2: mark.high } });
    const style = { ...fields("x", "y1", "y2"), fill_color: mark.colour, fill_alpha: 0.25 };
    return [addGlyph(plot, source, new Bokeh.VArea(style))];
  },

  Markers(plot, mark) {
    const data = { x: mark.x, y: mark.y ?? mark.x.map(() => TOP_EDGE) };
    const glyph = new Bokeh.Scatter({
      ...fields("x", "y"),
      marker: MARKERS[mark.shape],
      size: mark.x.length < FEW_MARKERS ? 8 : 5,
      line_color: mark.colour,
      line_width: 1.5,
      fill_color: mark.shape === "ring" ? "white" : mark.colour,
    });
    const edge = mark.y ? {} : { y_range_name: "edge" };
    return [addGlyph(plot, new Bokeh.ColumnDataSource({ data }), glyph, edge)];
  },

  ReferenceLine(plot, mark) {
    const dimension = mark.axis === "x" ? "height" : "width";
    return [addAnnotation(plot, new Bokeh.Span({ location: mark.value, dimension, ...stroke(mark) }))];
  },

  Shade(plot, mark, panel) {
    const [low, high] = mark.axis === "x" ? ["left", "right"] : ["bottom", "top"];
    const style = { fill_color: mark.colour, fill_alpha: 0.12, line_color: null };
    if (mark.low !== null && (mark.low > 0 || !panel[mark.axis].log)) style[low] = mark.low;
    if (mark.high !== null) style[high] = mark.high;
    return [addAnnotation(plot, new Bokeh.BoxAnnotation(style))];
  },

  Bars(plot, mark) {
    const data = { left: mark.edges.slice(0, -1), right: mark.edges.slice(1), top: mark.heights };
    const style = { ...fields("left", "right", "top"), bottom: 0, fill_color: mark.colour, line_color: "white" };
    return [addGlyph(plot, new Bokeh.ColumnDataSource({ data }), new Bokeh.Quad(style))];
  },

  HeatMap(plot, mark, panel) {
    const across = panel.x.names.length;
    const [low, high] = extremes([mark.values]);
    const Mapper = mark.log ? Bokeh.LogColorMapper : Bokeh.LinearColorMapper;
    const palette = mark.classes ? Object.values(mark.classes) : Bokeh.Palettes.Viridis256;
    const ends = mark.classes ? { low: -0.5, high: palette.length - 0.5 } : { low, high };
    const transform = new Mapper({ palette, ...ends, nan_color: "white" });
    const data = {
      x: mark.values.map((_, i) => i % across),
      y: mark.values.map((_, i) => Math.floor(i / across)),
      value: mark.values,
    };
    const cell = { ...fields("x", "y"), width: 1, height: 1, dilate: true, line_color: null };
    const glyph = new Bokeh.Rect({ ...cell, fill_color: { field: "value", transform } });
    const gradient = swatch({ width: "6rem", background: `linear-gradient(to right, ${VIRIDIS})` });
    const key = mark.classes
      ? Object.entries(mark.classes).flatMap(([name, background]) => [swatch({ background }), name])
      : [number(low, 4), gradient, number(high, 4), mark.log ? " (logarithmic)" : ""];
    panel.box.append(element("div", { className: "scale" }, ...key));
    return [addGlyph(plot, new Bokeh.ColumnDataSource({ data }), glyph)];
  },
};

// The rows of the tooltip at a point, as lists of text.
function readout(panel, marks, x, y) {
  const first = (kind) => marks.find((mark) => mark.kind === kind);
  const place = (axis, value) => [axis.label || panel.title, axisText(axis, value)];
  if (first("HeatMap")) {
    const { values, classes } = first("HeatMap");
    const value = values[Math.round(y) * panel.x.names.length + Math.round(x)] ?? NaN;
    let text = "none";
    if (!Number.isNaN(value)) text = classes ? Object.keys(classes)[value] : number(value, 4);
    return [place(panel.x, x), place(panel.y, y), [panel.title, text]];
  }
  if (first("Bars")) {
    const { edges, heights } = first("Bars");
    const bar = rowAt(edges, x) - 1;
    if (!(bar in heights)) return [];
    return [[panel.x.label, `${number(edges[bar], 4)} to ${number(edges[bar + 1], 4)}`], place(panel.y, heights[bar])];
  }
  const traces = marks.filter((mark) => mark.kind === "Trace" && mark.rising && mark.x.length);
  if (traces.length && !panel.square && !first("Markers")) return valuesAt(panel, traces, x);
  const found = nearestPoint(panel, marks, x, y);
  return found ? [[found.label], place(panel.x, found.x), place(panel.y, found.y)] : [];
}

// A row for each label and a column for each run. ≈ marks a value from a row nearby.
function valuesAt(panel, traces, pointer) {
  const nearest = ({ x }, at) => {
    const after = Math.min(rowAt(x, at), x.length - 1);
    const beforeIsNearer = after > 0 && at - x[after - 1] < x[after] - at;
    const row = beforeIsNearer ? after - 1 : after;
    const corner = x[row + 1] - x[row] <= 1e-15 * Math.abs(x[row]) + Number.MIN_VALUE; // of a step
    return corner ? row + 1 : row;
  };
  const candidates = traces.map((trace) => trace.x[nearest(trace, pointer)]);
  const at = candidates.reduce((a, b) => (Math.abs(b - pointer) < Math.abs(a - pointer) ? b : a));
  const runs = [...new Set(traces.map((trace) => trace.run).filter(Boolean))];
  const rows = new Map();
  for (const trace of traces.filter(({ x }) => x[0] <= at && at <= x.at(-1))) {
    const row = nearest(trace, at);
    const label = trace.label || panel.y.label;
    const value = trace.y[row];
    if (!rows.has(label)) rows.set(label, [label]);
    const sign = trace.x[row] === at ? "" : "≈";
    const text = Number.isNaN(value) ? "–" : sign + number(value);
    const column = 1 + Math.max(runs.indexOf(trace.run), 0);
    rows.get(label)[column] ??= text;
  }
  const headings = [[panel.x.label, axisText(panel.x, at)]];
  if (runs.length) headings.push(["", ...runs]);
  return [...headings, ...rows.values()];
}

function nearestPoint(panel, marks, x, y) {
  const share = (axis, range) => {
    const scale = axis.log ? Math.log : (value) => value;
    return (a, b) => (scale(a) - scale(b)) / (scale(range.end) - scale(range.start));
  };
  const dx = share(panel.x, panel.plot.x_range);
  const dy = share(panel.y, panel.plot.y_range);
  let found = null;
  let least = POINTER_REACH;
  for (const mark of marks.filter((mark) => mark.x && mark.y)) {
    mark.x.forEach((_, i) => {
      const distance = Math.hypot(dx(mark.x[i], x), dy(mark.y[i], y));
      if (distance < least) {
        found = { label: mark.label, x: mark.x[i], y: mark.y[i] };
        least = distance;
      }
    });
  }
  return found;
}
