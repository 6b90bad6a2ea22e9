// Draws the charts that report/chart_data.py describes, with their zoom and their switches.
"use strict";

const described = JSON.parse(document.getElementById("chart-data").textContent);
const panels = described.charts.flatMap((chart) => chart.panels);
const switchedOff = new Set();
const chosenSpares = new Set();
const decodedArrays = new Map();
const touch = matchMedia("(pointer: coarse)").matches;

const MARGIN = 0.06; // of the curves' range, above and below them
const LEAST_LOG_MARGIN = 0.05; // decades
const ROUND_OFF = 1e-9; // of a value or an axis's length
const NARROW_SCREEN = 640; // pixels, below which a plot is lower
const NARROW_PANEL = 420; // pixels, below which an x axis has fewer ticks
const LONGEST_TIMEOUT = 2 ** 31 - 1; // milliseconds
const MOST_NAMES = 8; // on an axis
const MOST_LEVEL_LETTERS = 26; // of all names on an x axis; more are slanted

// Bokeh takes a button that is held still for a "press", after which it ignores the drag. No tool here needs one.
Bokeh.require("core/ui_gestures").UIGestures.press_threshold = LONGEST_TIMEOUT;

// An array is in double precision, or else in single precision about an offset.
function decoded({ array, offset }) {
  const key = `${array} ${offset}`;
  if (!decodedArrays.has(key)) {
    const { buffer } = Uint8Array.from(atob(described.arrays[array]), (c) => c.charCodeAt(0));
    if (offset === undefined) {
      decodedArrays.set(key, new Float64Array(buffer));
    } else {
      decodedArrays.set(key, Float64Array.from(new Float32Array(buffer), (value) => value + offset));
    }
  }
  return decodedArrays.get(key);
}

// The key of a mark's own button: its node's, but not for a peak's ring or a curve that is named for its run.
const switchOf = (mark) => (mark.label === mark.run || mark.kind === "Markers" ? mark.label : mark.switch || mark.label);
const isWanted = (mark) => !mark.spare || chosenSpares.has(switchOf(mark));
const isOn = (mark) => isWanted(mark) && ![switchOf(mark), mark.switch, mark.run].some((key) => switchedOff.has(key));
const isWhole = ({ plot, x }) => plot.x_range.start === x.limits[0] && plot.x_range.end === x.limits[1];

function drawMarks(panel) {
  for (const mark of panel.marks.filter(isWanted)) {
    if (!mark.models) {
      for (const [name, value] of Object.entries(mark)) {
        if (name !== "classes" && value?.array !== undefined) mark[name] = decoded(value);
      }
      mark.rising = mark.x?.every((x, i) => i === 0 || x >= mark.x[i - 1]);
      mark.models = DRAW[mark.kind](panel.plot, mark, panel);
    }
    for (const model of mark.models) model.visible = isOn(mark);
  }
}

// As an oscilloscope would: y fits what is in the window and switched on.
function fitWindow(panel) {
  const { x_range, y_range } = panel.plot;
  const inSight = [];
  for (const mark of panel.marks.filter((mark) => mark.rising && !mark.annotation && (mark.source || mark.low))) {
    const from = Math.max(rowAt(mark.x, x_range.start) - 1, 0);
    const to = rowAt(mark.x, x_range.end) + 1;
    const curves = (mark.y ? [mark.y] : [mark.low, mark.high]).map((y) => y.subarray(from, to));
    if (isOn(mark)) inSight.push(...curves);
    if (isOn(mark) && mark.left) {
      const boxes = [rowAt(mark.right, x_range.start), rowAt(mark.left, x_range.end)];
      inSight.push(mark.bottom.subarray(...boxes), mark.top.subarray(...boxes));
    }
    // A browser works out every dash of a line, also of one that is mostly out of sight.
    if (mark.source) mark.source.data = { x: mark.x.subarray(from, to), y: curves[0] };
  }
  const whole = isWhole(panel);
  if (whole && !panel.y.stated) {
    for (const mark of panel.marks.filter(isOn)) {
      if (mark.annotation && mark.y) inSight.push(mark.y);
      if (mark.kind === "ReferenceLine" && mark.axis === "y") inSight.push([mark.value]);
    }
  }
  let [low, high] = extremes(inSight).map(panel.y.log ? Math.log10 : Number);
  const asFirstDrawn = whole && panel.marks.every((mark) => isOn(mark) === !mark.spare);
  const isEmpty = !(low <= high);
  if (asFirstDrawn || isEmpty) {
    y_range.setv({ start: panel.y.limits[0], end: panel.y.limits[1] });
    return;
  }
  low = Math.max(low, high - (panel.y.decades ?? Infinity));
  const leastRoom = panel.y.log ? LEAST_LOG_MARGIN : ROUND_OFF * Math.abs(high);
  const room = Math.max(MARGIN * (high - low), leastRoom) || 1;
  const [start, end] = [low - room, high + room].map((end) => (panel.y.log ? 10 ** end : end));
  y_range.setv({ start, end });
}

const linkedWith = (panel) => (panel.x.link ? panels.filter((p) => p.x.link === panel.x.link) : []);

let leader = null; // the panel whose zoom the others are just following

function followZoom(panel) {
  if (!leader) {
    leader = panel;
    for (const other of linkedWith(panel).filter((other) => other.plot && other !== panel)) {
      const { start, end } = isWhole(panel) ? { start: other.x.limits[0], end: other.x.limits[1] } : panel.plot.x_range;
      other.plot.x_range.setv({ start, end });
    }
    leader = null;
  }
  if (panel.x.link && !panel.fitting) {
    panel.fitting = setTimeout(() => {
      panel.fitting = null;
      fitWindow(panel);
    });
  }
}

// Between one and two decades Bokeh's ticks are even, and so crowd at the far end.
function roundTicks(ticker) {
  const usual = ticker.get_ticks_no_defaults.bind(ticker);
  ticker.get_ticks_no_defaults = (low, high, ...rest) => {
    if (high < 5 * low || high > 100 * low) return usual(low, high, ...rest);
    const decade = 10 ** Math.floor(Math.log10(low));
    const ticks = [1, 2, 5, 10, 20, 50, 100, 200, 500].map((factor) => factor * decade);
    return { major: ticks.filter((tick) => low <= tick && tick <= high), minor: [] };
  };
}

function makeAxis(axis, dimension, width) {
  const made = axis.log ? new Bokeh.LogAxis() : new Bokeh.LinearAxis();
  made.setv({ axis_line_color: "#9aa3ad", major_tick_line_color: "#9aa3ad", minor_tick_line_color: null });
  made.ticker.desired_num_ticks = dimension === 0 && width < NARROW_PANEL ? 3 : 5;
  if (axis.log) roundTicks(made.ticker);
  if (axis.names.length) {
    const step = Math.ceil(axis.names.length / MOST_NAMES);
    made.ticker = new Bokeh.FixedTicker({ ticks: [...axis.names.keys()].filter((i) => i % step === 0) });
    if (dimension === 0 && axis.names.join("").length > MOST_LEVEL_LETTERS) made.major_label_orientation = 0.5;
  }
  // Bokeh's own overrides of labels would read $$ as a formula.
  made.formatter = new Bokeh.BasicTickFormatter();
  made.formatter.doFormat = (ticks) => {
    const noise = axis.log ? 0 : ROUND_OFF * Math.abs(ticks.at(-1) - ticks[0]);
    return ticks.map((tick) => axisText(axis, Math.abs(tick) < noise ? 0 : tick));
  };
  return [made, new Bokeh.Grid({ dimension, ticker: made.ticker, grid_line_color: "#e9ecef" })];
}

function makePlot(panel, height) {
  const range = ({ limits }) => new Bokeh.Range1d({ start: limits[0], end: limits[1] });
  const scale = ({ log }) => (log ? new Bokeh.LogScale() : new Bokeh.LinearScale());
  const square = () => {
    const side = Math.min(panel.box.clientWidth - 90, 380);
    const span = ({ limits }) => limits[1] - limits[0];
    return { frame_width: side, frame_height: Math.round((side * span(panel.y)) / span(panel.x)) };
  };
  if (panel.square) addEventListener("resize", () => panel.plot.setv(square()));
  const plot = new Bokeh.Plot({
    x_range: range(panel.x),
    y_range: range(panel.y),
    x_scale: scale(panel.x),
    y_scale: scale(panel.y),
    extra_y_ranges: { edge: range({ limits: [0, 1] }) },
    extra_y_scales: { edge: scale({}) },
    ...(panel.square ? square() : { height, sizing_mode: "stretch_width" }),
    min_border_left: 58,
    min_border_right: 14,
    outline_line_color: null,
    toolbar_location: "above",
    lod_threshold: null,
    title: null,
  });
  panel.plot = plot;
  const addAxis = (description, dimension, place) => {
    const [axis, grid] = makeAxis(description, dimension, panel.box.clientWidth);
    plot.add_layout(axis, place);
    plot.add_layout(grid);
  };
  addAxis(panel.x, 0, "below");
  addAxis(panel.y, 1, "left");
  drawMarks(panel);

  const dimensions = panel.x.link ? "width" : "both";
  const zoom = new Bokeh.BoxZoomTool({ dimensions, match_aspect: panel.square });
  const wheel = new Bokeh.WheelZoomTool({ dimensions, modifiers: touch ? {} : { ctrl: true } });
  plot.add_tools(zoom, new Bokeh.PanTool({ dimensions }), wheel, new Bokeh.ResetTool());
  // On a touch screen a drag must scroll the page.
  plot.toolbar.setv({ logo: null, active_drag: touch ? null : zoom, active_scroll: touch ? null : wheel });
  plot.x_range.change.connect(() => followZoom(panel));
  return plot;
}

function makeSwitches(chart) {
  const marks = chart.panels.flatMap((panel) => panel.marks);
  const buttons = new Map();
  const add = (text, key, borderColor, dash, shape) => {
    if (!text || buttons.has(text)) return;
    const borderTopStyle = { dotted: "dotted", dashed: "dashed", dashdot: "dashed" }[dash] ?? "solid";
    const onclick = () => {
      if (switchedOff.has(key)) switchedOff.delete(key);
      else switchedOff.add(key);
      applySwitches();
    };
    const sign = element("b", { style: `color: ${borderColor}`, className: shape, ariaHidden: true });
    const button = element("button", { onclick }, shape ? sign : swatch({ borderColor, borderTopStyle }), text);
    button.dataset.key = key;
    button.setAttribute("aria-pressed", !switchedOff.has(key));
    buttons.set(text, button);
  };
  for (const mark of marks.filter(isWanted)) add(mark.label, switchOf(mark), mark.colour, mark.dash, mark.shape);
  for (const mark of marks.filter((mark) => mark.dash)) add(mark.run, mark.run, "#1c2127", mark.dash);
  // A chart of one node has no button of its own for it, and would be empty with no reason given.
  const keys = new Set([...buttons.values()].map((button) => button.dataset.key));
  for (const { switch: key } of marks.filter((mark) => switchedOff.has(mark.switch) && !keys.has(mark.switch))) {
    add(key, key, "transparent");
  }
  const box = chart.figure.querySelector(".switches");
  const focused = box.querySelector(":focus");
  box.replaceChildren(...buttons.values());
  buttons.get(focused?.textContent)?.focus();
  chart.figure.querySelector(".thinned").hidden = !marks.some((mark) => mark.thinned && isWanted(mark));

  const spares = marks.filter((mark) => !isWanted(mark));
  if (spares.length) {
    const options = spares.map((mark) => element("option", { value: switchOf(mark) }, mark.label));
    const onchange = ({ target }) => {
      chosenSpares.add(target.value);
      applySwitches();
    };
    box.append(element("select", { onchange, ariaLabel: "Add a curve" }, element("option", {}, "add…"), ...options));
  }
}

function applySwitches() {
  for (const chart of described.charts.filter((chart) => chart.figure)) makeSwitches(chart);
  for (const panel of panels.filter((panel) => panel.plot)) {
    drawMarks(panel);
    if (panel.x.link) fitWindow(panel);
  }
}

async function drawChart(chart) {
  chart.figure = document.getElementById(chart.name);
  chart.figure.classList.add("drawn");
  makeSwitches(chart);
  for (const panel of chart.panels) {
    panel.box = element("div", { className: panel.square ? "panel square" : "panel" });
    chart.figure.querySelector(".panels").append(panel.box);
  }
  for (const panel of chart.panels) {
    const heading = element("div", { className: "heading", title: panel.y.label }, panel.y.label);
    const target = element("div", { style: "position: relative" }, heading);
    panel.box.append(element("div", { className: "title" }, panel.title), target);
    panel.box.append(element("div", { className: "axis" }, panel.x.label));
    const plot = makePlot(panel, Math.round(30 + (innerWidth < NARROW_SCREEN ? 64 : 80) * chart.height));
    target.ondblclick = () => {
      for (const range of [plot.x_range, plot.y_range]) range.reset();
    };
    await Bokeh.Plotting.show(plot, target);
    addReadout(panel, target, () => panel.marks.filter(isOn));
  }
}

async function drawAll() {
  for (const panel of panels.filter((panel) => panel.x.link && !panel.x.stated)) {
    panel.x.limits = extremes(linkedWith(panel).map((other) => other.x.limits));
  }
  document.querySelector(".hint").hidden = false;
  for (const chart of described.charts) {
    await drawChart(chart);
    await new Promise((resume) => setTimeout(resume)); // the first charts show while the rest are made
  }
  document.body.dataset.drawn = "all";
}

drawAll();
