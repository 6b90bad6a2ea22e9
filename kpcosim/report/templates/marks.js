// How each kind of mark in report/charts.py is drawn by BokehJS.
"use strict";

const VIRIDIS = ["#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#fde725"];
const MARKERS = { dot: "circle", ring: "circle", cross: "x", plus: "cross" };
const PREFIXES = ["", "m", "µ", "n", "p"];
const FEW_MARKERS = 60; // more are drawn smaller
const TOP_EDGE = 0.97; // of the plot's height, for markers that have no y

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
    const models = glyphs.map((glyph) => addGlyph(plot, mark.source, glyph));
    if (mark.left) {
      const { left, right, bottom, top } = mark;
      const boxes = new Bokeh.ColumnDataSource({ data: { left, right, bottom, top } });
      const fill = { fill_color: mark.colour, line_color: mark.colour, line_width: 1 };
      models.push(addGlyph(plot, boxes, new Bokeh.Quad({ ...fields("left", "right", "bottom", "top"), ...fill })));
    }
    return models;
  },

  Band(plot, mark) {
    const source = new Bokeh.ColumnDataSource({ data: { x: mark.x, y1: mark.low, y2: mark.high } });
    const style = { ...fields("x", "y1", "y2"), fill_color: mark.colour, fill_alpha: 0.25 };
    // A spike may be too narrow to fill a pixel.
    const edge = (field) => new Bokeh.Line({ x: { field: "x" }, y: { field }, line_color: mark.colour, line_alpha: 0.35 });
    return [new Bokeh.VArea(style), edge("y1"), edge("y2")].map((glyph) => addGlyph(plot, source, glyph));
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
