"use strict";
const { plots, spans, unlisted, extent, step, hasTimes, zone, offset } = JSON.parse(
  document.getElementById("drawing").textContent,
);
const HEIGHT = 132;
const charts = [];
let view = extent;

function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return Array.from(new Float64Array(bytes.buffer), (v) => (Number.isNaN(v) ? null : v));
}

// uPlot needs each x once, and rows that share a time must keep their peaks.
function line([packedX, packedY]) {
  const x = unpack(packedX);
  for (let i = 1; i < x.length; i++) if (x[i] <= x[i - 1]) x[i] = x[i - 1] + 1e-6;
  return [x, unpack(packedY)];
}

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

function shade(chart) {
  const { ctx, bbox } = chart;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  if (unlisted) {
    const [start, stop] = unlisted.map((x) => chart.valToPos(x, "x", true));
    ctx.fillStyle = "#dfe2e7";
    ctx.fillRect(start, bbox.top, stop - start, bbox.height);
  }
  for (const span of spans) {
    const [onset, alarm, end] = span.map((x) => chart.valToPos(x, "x", true));
    ctx.fillStyle = "#fbe9cb";
    ctx.fillRect(onset, bbox.top, alarm - onset, bbox.height);
    ctx.fillStyle = "#f8dede";
    ctx.fillRect(alarm, bbox.top, Math.max(end - alarm, 2), bbox.height);
  }
  ctx.restore();
}

function show(range) {
  view = range;
  for (const chart of charts) chart.setScale("x", { min: view[0], max: view[1] });
}

function zoomToSelection(chart) {
  const { left, width } = chart.select;
  if (width < 3) return;
  const range = [chart.posToVal(left, "x"), chart.posToVal(left + width, "x")];
  chart.setSelect({ left: 0, width: 0 }, false);
  if (range[1] - range[0] > (hasTimes ? 1e-3 : 1)) show(range);
}

function readOut(chart, output) {
  const at = chart.cursor.idx;
  if (at == null) return void (output.textContent = "");
  const x = chart.data[0][at], value = chart.data[1][at];
  const where = hasTimes ? stamp(plantDate(x)) : `sample ${x}`;
  output.textContent = value == null ? where : `${where} · ${number(value, 7)}`;
}

function draw(box) {
  const plot = plots[box.dataset.plot], isMonitor = plot.role === "monitor";
  const axis = { stroke: "#5b6472", font: "11px system-ui", grid: { stroke: "#0000000d", width: 1 }, ticks: { show: false } };
  const series = [{}, { stroke: isMonitor ? "#374151" : "#2563a8", width: 1 }];
  if (isMonitor) series.push({ stroke: "#c62f2f", width: 1.5, dash: [6, 4], points: { show: false } });
  const output = box.parentNode.querySelector("output");
  const options = {
    width: box.clientWidth,
    height: HEIGHT,
    padding: [8, 12, 0, 0],
    series,
    legend: { show: false },
    tzDate: plantDate,
    scales: {
      x: { time: hasTimes, range: () => view },
      y: plot.linear ? { distr: 4, asinh: plot.linear, range: (_, low, high) => [Math.min(low ?? 0, 0), Math.max(high ?? 0, plot.linear) * 1.5] } : {},
    },
    axes: [
      { ...axis, size: 24, space: 130, ...(hasTimes && { values: TIME_TICKS }) },
      { ...axis, size: 76, space: 22, values: (_, ticks) => ticks.map((tick) => number(tick)), ...(plot.linear && { splits: decades, filter: (_, ticks) => ticks }) },
    ],
    cursor: { y: false, sync: { key: "all" }, drag: { setScale: false }, bind: { dblclick: () => () => show(extent) } },
    hooks: { drawClear: [shade], setSelect: [zoomToSelection], setCursor: [(chart) => readOut(chart, output)] },
  };
  options.cursor.sync.filters = { pub: (type) => type === "mousemove" || type === "mouseleave" };
  const chart = new uPlot(options, uPlot.join(plot.lines.map(line)), box);
  charts.push(chart);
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
for (const box of document.querySelectorAll("[data-plot]")) {
  box.style.cssText = `height: ${HEIGHT}px; overflow: hidden`;
  observer.observe(box);
}

document.getElementById("reset").onclick = () => show(extent);
document.querySelectorAll("#episodes tbody tr").forEach((row, i) => {
  row.onclick = () => {
    const [onset, , end] = spans[i];
    const margin = Math.max((end - onset) / 2, 30 * step);
    show([Math.max(onset - margin, extent[0]), Math.min(end + margin, extent[1])]);
    document.querySelector("figure").scrollIntoView({ block: "nearest" });
  };
});
