"use strict";
// Plots of signals, statistics and healthy bands. Those of the whole record zoom together.
const { plots, bands, spans, numbers, conditions, overview, unlisted, extent, step, hasTimes, zone, offset } = JSON.parse(
  document.getElementById("drawing").textContent,
);
const HEIGHT = 132;
const charts = [], followers = [];
let view = extent;

const bytesOf = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer;

function unpack(text, Kind = Float64Array) {
  return Array.from(new Kind(bytesOf(text)), (v) => (Number.isNaN(v) ? null : v));
}

// uPlot needs each x once, and rows that share a time must keep their peaks.
function increasing(x) {
  for (let i = 1; i < x.length; i++) if (x[i] <= x[i - 1]) x[i] = x[i - 1] + 1e-6;
  return x;
}

const line = ([x, y]) => [increasing(unpack(x)), unpack(y)];

// A date whose local fields show the plant's clock, wherever the reader is.
function plantDate(seconds) {
  if (zone) {
    try {
      return uPlot.tzDate(new Date(seconds * 1000), zone);
    } catch {
      // The browser does not know the zone's name.
    }
  }
  return uPlot.tzDate(new Date((seconds + offset) * 1000), "Etc/UTC");
}

const DAY = "{YYYY}-{MM}-{DD}";
const stamp = uPlot.fmtDate(`${DAY} {HH}:{mm}:{ss}`);
const byDay = (step, format) => [step, format, ` ${DAY}`, null, ` ${DAY}`, null, null, null, 1];
const TIME_TICKS = [
  [86400, DAY, null, null, null, null, null, null, 1],
  byDay(60, "{HH}:{mm}"),
  byDay(1, "{HH}:{mm}:{ss}"),
  byDay(0.001, "{HH}:{mm}:{ss}.{fff}"),
];

function number(value, digits = 12) {
  if (value == null) return "";
  const size = Math.abs(value), rounded = Number(value.toPrecision(digits));
  return size >= 1e6 && rounded % 1e4 === 0 ? rounded.toExponential() : String(rounded);
}

// Zero and a few powers of ten, for a compressed axis.
function decades(chart, _, low, high) {
  const first = Math.round(Math.log10(chart.scales.y.asinh));
  const last = Math.floor(Math.log10(Math.max(high, -low)));
  const ticks = [0], stride = Math.max(Math.ceil((last - first + 1) / (low < 0 ? 2 : 4)), 1);
  for (let power = last; power >= first; power -= stride) ticks.push(10 ** power, -(10 ** power));
  return ticks.filter((tick) => low <= tick && tick <= high).sort((a, b) => a - b);
}

function hatching(ctx, colour) {
  const tile = new OffscreenCanvas(7, 7), pen = tile.getContext("2d");
  pen.strokeStyle = colour + "77";
  pen.moveTo(0, 7);
  pen.lineTo(7, 0);
  pen.stroke();
  return ctx.createPattern(tile, "repeat");
}

function shadeConditions(ctx, place, top, height) {
  for (const { colour, runs } of conditions) {
    ctx.fillStyle = hatching(ctx, colour);
    for (const [from, to] of runs) ctx.fillRect(place(from), top, place(to) - place(from), height);
  }
}

function shadeAll(ctx, place, top, height, [before, during]) {
  if (unlisted) {
    const [start, stop] = unlisted.map(place);
    ctx.fillStyle = "#dfe2e7";
    ctx.fillRect(start, top, stop - start, height);
  }
  for (const span of spans) {
    const [onset, alarm, end] = span.map(place);
    ctx.fillStyle = before;
    ctx.fillRect(onset, top, alarm - onset, height);
    ctx.fillStyle = during;
    ctx.fillRect(alarm, top, Math.max(end - alarm, 2), height);
  }
  shadeConditions(ctx, place, top, height);
}

function shade(chart) {
  const { ctx, bbox } = chart;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  shadeAll(ctx, (x) => chart.valToPos(x, "x", true), bbox.top, bbox.height, ["#fbe9cb", "#fbe6e6"]);
  ctx.restore();
}

function show(range) {
  view = range;
  for (const chart of charts) chart.setScale("x", { min: view[0], max: view[1] });
  for (const follow of followers) follow();
}

function zoomToSelection(chart) {
  const { left, width } = chart.select;
  if (width < 3) return;
  const range = [chart.posToVal(left, "x"), chart.posToVal(left + width, "x")];
  chart.setSelect({ left: 0, width: 0 }, false);
  if (range[1] - range[0] > (hasTimes ? 1e-3 : 1)) show(range);
}

function readOut(chart, output, series) {
  const at = chart.cursor.idx;
  if (at == null) return void (output.textContent = "");
  const x = chart.data[0][at], value = chart.data[series][at];
  const where = hasTimes ? stamp(plantDate(x)) : `sample ${x}`;
  output.textContent = value == null ? where : `${where} · ${number(value, 7)}`;
}

const NO_POINTS = { points: { show: false } };

// A reading between two gaps, as of a slow tag, has no line to show it.
function lonePoints(chart, series) {
  const values = chart.data[series], [from, to] = chart.series[0].idxs, lone = [];
  for (let i = from; i <= to; i++) if (values[i] != null && values[i - 1] == null && values[i + 1] == null) lone.push(i);
  return lone.length ? lone : null;
}
const lineOf = (stroke, width) => ({ stroke, width, points: { show: false, filter: lonePoints, size: 3, fill: stroke } });

function ofPlot(plot) {
  const isMonitor = plot.role === "monitor";
  const series = [{}, lineOf(isMonitor ? "#374151" : "#2563a8", 1)];
  if (isMonitor) series.push({ stroke: "#c62f2f", width: 1.5, dash: [6, 4], ...NO_POINTS });
  return { series, data: uPlot.join(plot.lines.map(line)), linear: plot.linear, isWhole: true };
}

// The readings are drawn last, over the band. A band that is far wider than they are is cut off.
function ofBand({ x, level, values, isWhole }) {
  const all = unpack(values, Float32Array).map((value) => (value === null ? null : value + level));
  const [measured, expected, low, high] = [0, 1, 2, 3].map((i) => all.slice((i * all.length) / 4, ((i + 1) * all.length) / 4));
  const edge = { stroke: "#1f7a4d00", width: 1, ...NO_POINTS };
  const range = (chart) => {
    const [from, to] = chart.series[0].idxs, seen = (own) => own.slice(from, to + 1).filter((v) => v !== null);
    const lines = [...seen(measured), ...seen(expected)];
    if (!lines.length) return [0, 1];
    const widths = seen(high.map((v, i) => (v === null ? null : Math.abs(v - low[i]) / 2))).sort((a, b) => a - b);
    const room = widths[widths.length >> 2] ?? 0, middles = seen(expected);
    return uPlot.rangeNum(Math.min(...lines, Math.min(...middles) - room), Math.max(...lines, Math.max(...middles) + room), 0.05, false);
  };
  return {
    series: [{}, edge, edge, { stroke: "#1f7a4d", width: 1, ...NO_POINTS }, lineOf("#1d3557", 1.25)],
    data: [increasing(unpack(x)), high, low, expected, measured],
    bands: [{ series: [1, 2], fill: "#4caf7a55" }],
    range,
    isWhole,
  };
}

function draw(box) {
  const own = "band" in box.dataset ? ofBand(bands[box.dataset.band]) : ofPlot(plots[box.dataset.plot]);
  const axis = { stroke: "#5b6472", font: "11px system-ui", grid: { stroke: "#0000000d", width: 1 }, ticks: { show: false } };
  const output = box.parentNode.querySelector("output"), { linear, isWhole } = own;
  const compressed = { distr: 4, asinh: linear, range: (_, low, high) => [Math.min(low ?? 0, 0), Math.max(high ?? 0, linear) * 1.5] };
  const together = { sync: { key: "all", filters: { pub: (type) => type === "mousemove" || type === "mouseleave" } }, drag: { setScale: false }, bind: { dblclick: () => () => show(extent) } };
  const options = {
    width: box.clientWidth,
    height: HEIGHT,
    padding: [8, 12, 0, 0],
    series: own.series,
    bands: own.bands ?? [],
    legend: { show: false },
    tzDate: plantDate,
    scales: {
      x: { time: hasTimes, ...(isWhole && { range: () => view }) },
      y: linear ? compressed : { ...(own.range && { range: own.range }) },
    },
    axes: [
      { ...axis, size: 24, space: 130, ...(hasTimes && { values: TIME_TICKS }) },
      { ...axis, size: 76, space: 22, values: (_, ticks) => ticks.map((tick) => number(tick)), ...(linear && { splits: decades, filter: (_, ticks) => ticks }) },
    ],
    cursor: { y: false, ...(isWhole && together) },
    hooks: { drawClear: [shade], setSelect: isWhole ? [zoomToSelection] : [], setCursor: [(chart) => readOut(chart, output, own.bands ? 4 : 1)] },
  };
  const chart = new uPlot(options, own.data, box);
  if (isWhole) charts.push(chart);
  return chart;
}

// A plot is drawn when it first has a width: those folded away cost nothing until opened.
const drawn = new Map();
const observer = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    if (!target.clientWidth) continue;
    if (drawn.has(target)) drawn.get(target).setSize({ width: target.clientWidth, height: HEIGHT });
    else drawn.set(target, draw(target));
  }
});
for (const box of document.querySelectorAll("[data-plot], [data-band]")) {
  box.style.cssText = `height: ${HEIGHT}px; overflow: hidden`;
  observer.observe(box);
}

document.getElementById("reset").onclick = () => show(extent);
