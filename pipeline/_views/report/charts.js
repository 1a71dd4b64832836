// Draws each figure's chart (pipeline/_views/charts/chart.py, as JSON) with BokehJS, nearest to the reader first.
"use strict";

const MARKERS = {
  circle: ["circle", "●"],
  ring: ["circle", "○"],
  cross: ["x", "×"],
  up: ["triangle", "▲"],
  down: ["inverted_triangle", "▼"],
  square: ["square", "■"],
};
const DASHES = { solid: [], dashed: [7, 4], dotted: [2, 4] };

// JSON has no NaN, so gaps arrive as null.
const numbers = (values) => Float64Array.from(values, (value) => value ?? NaN);
const columns = (data) => ({ source: new Bokeh.ColumnDataSource({ data }) });
const field = (name) => ({ field: name });

const LAYERS = {
  Line(plot, { x, y, colour, dash, width }) {
    const data = columns({ x: numbers(x), y: numbers(y) });
    plot.line(field("x"), field("y"), { ...data, line_color: colour, line_dash: DASHES[dash], line_width: width });
  },
  Points(plot, { x, y, colour, marker, size }) {
    const style = { marker: MARKERS[marker][0], size, line_color: colour, fill_color: marker === "ring" ? null : colour };
    plot.scatter(field("x"), field("y"), { ...columns({ x: numbers(x), y: numbers(y) }), ...style });
  },
  Band(plot, { x, low, high, colour }) {
    const data = columns({ x: numbers(x), low: numbers(low), high: numbers(high) });
    plot.varea(field("x"), field("low"), field("high"), { ...data, fill_color: colour, fill_alpha: 0.16 });
  },
  Tiles(plot, { values, palette, scale }) {
    const [low, high] = scale.limits;
    const transform = new Bokeh.LinearColorMapper({ palette, low, high, nan_color: "#dddddd" });
    const data = columns({
      x: values.flatMap((row) => row.map((_, column) => column)),
      y: values.flatMap((row, index) => row.map(() => index)),
      value: numbers(values.flat()),
    });
    const colour = { field: "value", transform };
    plot.rect(field("x"), field("y"), 1, 1, { ...data, fill_color: colour, line_color: colour });
    const title = { title: scale.label, title_text_font_style: "normal", title_text_font_size: "11px" };
    plot.add_layout(new Bokeh.ColorBar({ color_mapper: transform, width: 10, padding: 4, ...title, ...ticks(scale) }), "right");
  },
};

function ticks(axis) {
  if (axis.ticks.length === 0) return {};
  return {
    ticker: new Bokeh.FixedTicker({ ticks: axis.ticks.map(([position]) => position) }),
    major_label_overrides: new Map(axis.ticks),
  };
}

function legendEntry({ kind, label, colour, dash, marker }) {
  const sample = document.createElement("span");
  if (kind === "Line") Object.assign(sample.style, { width: "22px", borderTop: `2px ${dash} ${colour}` });
  else Object.assign(sample, { textContent: MARKERS[marker][1] }).style.color = colour;
  const entry = document.createElement("li");
  entry.append(sample, label);
  return entry;
}

async function draw(figure) {
  const chart = JSON.parse(figure.querySelector("script").textContent);
  const plot = Bokeh.Plotting.figure({
    x_range: chart.x.limits,
    y_range: chart.y.limits,
    x_axis_type: chart.x.log ? "log" : "linear",
    y_axis_type: chart.y.log ? "log" : "linear",
    sizing_mode: "stretch_both",
    tools: "box_zoom,reset,save",
    toolbar_location: "above",
    toolbar_inner: true,
    min_border_right: 16,
    outline_line_color: null,
  });
  plot.toolbar.setv({ logo: null, autohide: true });
  for (const [[axis], spec] of [[plot.xaxes, chart.x], [plot.yaxes, chart.y]]) {
    axis.setv({ axis_label: spec.label, axis_label_text_font_style: "normal", minor_tick_line_color: null, ...ticks(spec) });
  }
  for (const grid of plot.grids) grid.visible = false;
  for (const layer of chart.layers) LAYERS[layer.kind](plot, layer);
  figure.querySelector(".legend").append(...chart.layers.filter((layer) => layer.label).map(legendEntry));
  await Bokeh.Plotting.show(plot, figure.querySelector(".plot"));
  figure.classList.add("drawn");
}

// One at a time, so that the page answers while hundreds of plots are still to come.
async function drawAll() {
  const waiting = new Set(document.querySelectorAll("figure"));
  const distance = (figure) => Math.abs(figure.getBoundingClientRect().top - innerHeight / 3);
  while (waiting.size > 0) {
    const nearest = [...waiting].reduce((a, b) => (distance(b) < distance(a) ? b : a));
    waiting.delete(nearest);
    await draw(nearest);
    await new Promise((resolve) => setTimeout(resolve));
  }
}

Bokeh.set_log_level("warn");
drawAll();
