// The values under the pointer, or under a tap. Bokeh's tooltips answer no tap, and leave a phone's screen.
"use strict";

const POINTER_REACH = 0.15; // of the plot's size, within which a point is read out
const BESIDE_POINTER = 14; // pixels
const SCREEN_MARGIN = 4; // pixels
const readoutBox = element("div", { id: "readout", hidden: true });
document.body.append(readoutBox);

// `shownMarks` gives those that are switched on.
function addReadout(panel, target, shownMarks) {
  const show = (event) => {
    const view = Bokeh.index.get_one(panel.plot);
    const { bbox, x_scale, y_scale } = view.frame;
    const place = view.el.getBoundingClientRect();
    const across = event.clientX - place.left;
    const down = event.clientY - place.top;
    const isInside = bbox.contains(across, down);
    const rows = isInside ? readout(panel, shownMarks(), x_scale.invert(across), y_scale.invert(down)) : [];
    readoutBox.hidden = !rows.length;
    const line = (row) => element("tr", {}, ...Array.from(row, (text) => element("td", {}, text ?? "")));
    readoutBox.replaceChildren(element("table", {}, ...rows.map(line)));
    // A finger would hide what is beside it, and the box would hide the plot.
    placeReadout(event.clientX, event.pointerType === "touch" ? place.bottom : event.clientY, place.top);
  };
  target.addEventListener("pointerup", show, true);
  target.addEventListener("pointermove", (event) => event.buttons || show(event), true);
  target.addEventListener("pointerleave", (event) => {
    if (event.pointerType !== "touch") readoutBox.hidden = true;
  });
}

addEventListener("pointerdown", () => (readoutBox.hidden = true), true);
addEventListener("resize", () => (readoutBox.hidden = true));

// Right of and below a point of the window, or else on its other sides. It never leaves the window.
function placeReadout(x, y, plotTop) {
  const { clientWidth, clientHeight } = document.documentElement;
  const widest = clientWidth - 2 * SCREEN_MARGIN;
  Object.assign(readoutBox.style, { left: 0, top: 0, maxWidth: `${widest}px` });
  const table = readoutBox.firstChild;
  table.classList.toggle("words", table.offsetWidth > readoutBox.clientWidth); // which may break anywhere
  const { offsetWidth: width, offsetHeight: height } = readoutBox;
  let left = x + BESIDE_POINTER;
  if (left + width > clientWidth - SCREEN_MARGIN) left = x - BESIDE_POINTER - width;
  let top = y + BESIDE_POINTER;
  if (top + height > clientHeight - SCREEN_MARGIN) top = Math.max(plotTop - height, y - BESIDE_POINTER - height);
  const within = (start, room) => Math.max(SCREEN_MARGIN, Math.min(start, room - SCREEN_MARGIN));
  readoutBox.style.left = `${scrollX + within(left, clientWidth - width)}px`;
  readoutBox.style.top = `${scrollY + within(top, clientHeight - height)}px`;
}

// The rows of the readout at a point, as lists of text.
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
  const traces = marks.filter((mark) => mark.kind === "Trace" && mark.rising && mark.x.length && !mark.annotation);
  const isOfPoints = panel.square || (first("Markers") && !panel.x.link);
  if (traces.length && !isOfPoints) return valuesAt(panel, traces, marks.filter((mark) => mark.kind === "Band"), x);
  const found = nearestPoint(panel, marks, x, y);
  return found ? [[found.label], place(panel.x, found.x), place(panel.y, found.y)] : [];
}

// A row for each label and a column for each run. ≈ marks a value from a row nearby.
function valuesAt(panel, traces, bands, pointer) {
  const nearest = ({ x }, at) => {
    const after = Math.min(rowAt(x, at), x.length - 1);
    const beforeIsNearer = after > 0 && at - x[after - 1] < x[after] - at;
    const row = beforeIsNearer ? after - 1 : after;
    const corner = x[row + 1] - x[row] <= 1e-15 * Math.abs(x[row]) + Number.MIN_VALUE; // of a step
    return corner ? row + 1 : row;
  };
  const boxAt = (trace, at) => {
    const box = trace.left ? rowAt(trace.right, at) : -1;
    return trace.left?.[box] <= at ? box : -1;
  };
  const candidates = traces.map((trace) => (boxAt(trace, pointer) < 0 ? trace.x[nearest(trace, pointer)] : pointer));
  const at = candidates.reduce((a, b) => (Math.abs(b - pointer) < Math.abs(a - pointer) ? b : a));
  const range = (low, high) => `${number(low, 5)} to ${number(high, 5)}`;
  const runs = [...new Set(traces.map((trace) => trace.run).filter(Boolean))];
  const rows = new Map();
  for (const trace of traces.filter(({ x }) => x[0] <= at && at <= x.at(-1))) {
    const row = nearest(trace, at);
    const label = trace.label || panel.y.label;
    const value = trace.y[row];
    if (!rows.has(label)) rows.set(label, [label]);
    const sign = trace.x[row] === at ? "" : "≈";
    const box = boxAt(trace, at);
    let text = Number.isNaN(value) ? "–" : sign + number(value);
    if (box >= 0) text = range(trace.bottom[box], trace.top[box]);
    const column = 1 + Math.max(runs.indexOf(trace.run), 0);
    rows.get(label)[column] ??= text;
  }
  for (const band of bands.filter(({ x }) => x[0] <= at && at <= x.at(-1))) {
    const row = nearest(band, at);
    const label = `${band.label || panel.y.label}, range`;
    if (!rows.has(label)) rows.set(label, [label]);
    rows.get(label)[1 + Math.max(runs.indexOf(band.run), 0)] = range(band.low[row], band.high[row]);
  }
  const headings = [[panel.x.label, axisText(panel.x, Number(at.toPrecision(8)))]];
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
