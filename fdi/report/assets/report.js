"use strict";
// The overview of tags against time, and choosing an episode.
const ROW = 15, STRIP = 40;
const strip = document.getElementById("strip"), heat = document.getElementById("tags");
const levels = new Int8Array(bytesOf(overview.levels));
const [lefts, rights] = overview.edges.map((text) => unpack(text));
let labels = 0, across = 0;
const toPixel = (x) => labels + ((x - view[0]) / (view[1] - view[0])) * across;

function sized(canvas, width, height) {
  canvas.style.cssText = `width: ${width}px; height: ${height}px`;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const ctx = canvas.getContext("2d");
  ctx.scale(devicePixelRatio, devicePixelRatio);
  ctx.font = "11px system-ui";
  ctx.textBaseline = "middle";
  return ctx;
}

function clipped(ctx, top, height, paint) {
  ctx.save();
  ctx.beginPath();
  ctx.rect(labels, top, across, height);
  ctx.clip();
  paint();
  ctx.restore();
}

// A long name keeps its end, which is where tags differ.
function label(ctx, text, y) {
  while (text.length > 2 && ctx.measureText(text).width > labels - 8) text = "…" + text.slice(2);
  ctx.fillStyle = "#1f2937";
  ctx.textAlign = "right";
  ctx.fillText(text, labels - 8, y);
}

function drawStrip(width) {
  const ctx = sized(strip, width, STRIP);
  label(ctx, "episodes", STRIP - 11);
  ctx.fillStyle = "#5b6472";
  const ticks = Math.max(Math.floor(across / 190), 1);
  for (let i = 0; i <= ticks; i++) {
    const x = view[0] + ((view[1] - view[0]) * i) / ticks;
    ctx.textAlign = i === 0 ? "left" : i === ticks ? "right" : "center";
    ctx.fillText(hasTimes ? stamp(plantDate(x)) : `sample ${Math.round(x)}`, toPixel(x), 8);
  }
  clipped(ctx, STRIP - 20, 18, () => {
    ctx.fillStyle = "#f3f4f6";
    ctx.fillRect(labels, 0, across, STRIP);
    shadeAll(ctx, toPixel, 0, STRIP, ["#f0b860", "#c62f2f"]);
    ctx.fillStyle = "#fff";
    ctx.textAlign = "center";
    spans.forEach(([, alarm, end], i) => {
      const [from, to] = [Math.max(toPixel(alarm), labels), Math.min(toPixel(end), labels + across)];
      if (to - from > ctx.measureText(numbers[i]).width + 4) ctx.fillText(numbers[i], (from + to) / 2, STRIP - 10);
    });
  });
}

function drawOverview() {
  const width = heat.parentNode.clientWidth, height = ROW * overview.tags.length;
  const ctx = sized(heat, width, height), middle = overview.colours.indexOf(null);
  const widest = Math.max(50, ...overview.tags.map((tag) => ctx.measureText(tag).width));
  labels = Math.min(widest + 10, width / 3);
  across = width - labels - 2;
  drawStrip(width);
  overview.tags.forEach((tag, row) => label(ctx, tag, (row + 0.5) * ROW));
  clipped(ctx, 0, height, () => {
    ctx.fillStyle = "#f8f9fa";
    overview.tags.forEach((_, row) => ctx.fillRect(labels, row * ROW, across, ROW - 1));
    shadeConditions(ctx, toPixel, 0, height);
    overview.tags.forEach((_, row) => {
      lefts.forEach((left, bin) => {
        const level = levels[row * lefts.length + bin];
        if (!level) return;
        const from = Math.floor(toPixel(left));
        ctx.fillStyle = overview.colours[middle + level];
        ctx.fillRect(from, row * ROW, Math.max(Math.ceil(toPixel(rights[bin])) - from, 1), ROW - 1);
      });
    });
  });
}

function choose(i) {
  const [onset, , end] = spans[i], card = document.querySelector(`.card[data-episode="${numbers[i]}"]`);
  const margin = Math.max((end - onset) / 2, 30 * step);
  show([Math.max(onset - margin, extent[0]), Math.min(end + margin, extent[1])]);
  document.querySelectorAll("#episodes tbody tr").forEach((row, n) => row.classList.toggle("chosen", n === i));
  for (const other of document.querySelectorAll(".card")) other.hidden = other !== card;
  (card ?? document.getElementById("plots")).scrollIntoView({ block: "nearest" });
}

followers.push(drawOverview);
new ResizeObserver(() => requestAnimationFrame(drawOverview)).observe(strip.parentNode);
document.querySelectorAll("#episodes tbody tr").forEach((row, i) => (row.onclick = () => choose(i)));
for (const canvas of [strip, heat]) {
  canvas.ondblclick = () => show(extent);
  canvas.onclick = ({ offsetX }) => {
    const away = spans.map(([onset, , end]) => Math.max(toPixel(onset) - offsetX, offsetX - toPixel(end)));
    if (Math.min(...away) < 8) choose(away.indexOf(Math.min(...away)));
  };
}
