// Reads times and values off the plots, the track and the bars of days, and zooms by dragging.
// A time here is in milliseconds since 1970. The plots' own points count from the range's start.
"use strict";

const LEAST_DRAG_PX = 8;
const DAY_MS = 86400000;
const parsed = new WeakMap();
let cursor = null;
let selectedFrom = null;
let drag = null;

function range() {
  const { start, length } = document.getElementById("channels").dataset;
  return { start: Number(start), length: Number(length) };
}

function pointsOf(element) {
  const text = element.dataset.points ?? element.dataset.track;
  if (parsed.get(element)?.text !== text) parsed.set(element, { text, lines: [], marks: [], ...JSON.parse(text) });
  return parsed.get(element);
}

function stamp(time) {
  return new Date(Math.round(time)).toISOString().replace("T", " ").replace(/(\.000)?Z/, "");
}

// Milliseconds after the range's start, as a time or a period. The date is not repeated.
function when(from, to = from) {
  let [first, last] = [from, to].map((each) => stamp(range().start + each));
  if (first.endsWith(":00") && last.endsWith(":00")) [first, last] = [first.slice(0, -3), last.slice(0, -3)];
  if (first === last) return first;
  return `${first} to ${first.slice(0, 10) === last.slice(0, 10) ? last.slice(11) : last}`;
}

function number(value) {
  const isPlain = value === 0 || (Math.abs(value) >= 1e-4 && Math.abs(value) < 1e12);
  return isPlain ? value.toLocaleString("en", { maximumSignificantDigits: 15 }) : value.toExponential();
}

function middles(line) {
  return line.t.map((time, at) => (time + (line.end?.[at] ?? time)) / 2);
}

function indexOfLeast(values) {
  return values.reduce((best, value, at) => (value < values[best] ? at : best), 0);
}

// The point at a time or beside it, or -1. Far from any point, only one whose line runs here counts.
function pointAt(line, time, isInGap) {
  const distances = line.t.map((from, at) => Math.max(from - time, time - (line.end?.[at] ?? from), 0));
  const at = indexOfLeast(distances);
  const isBetween = !isInGap && line.t[0] <= time && time <= line.t.at(-1);
  return distances[at] <= range().length / 200 || isBetween ? at : -1;
}

function readingOf(plot, time) {
  const { units, lines, marks } = pointsOf(plot);
  const slack = range().length / 300;
  const near = marks.filter(([from, to]) => from - slack <= time && time <= to + slack);
  const isInGap = near.some(([, , text]) => text.startsWith("gap"));
  const rows = [];
  let told = "";
  lines.forEach((line, hue) => {
    const at = pointAt(line, time, isInGap && hue === 0);
    if (at < 0) return;
    const period = when(line.t[at], line.end?.[at]);
    if (period !== told) rows.push([(told = period), "quiet"]);
    const [low, high] = [line.low?.[at], line.high?.[at]];
    const label = lines.length > 1 && line.label ? `${line.label}: ` : "";
    const [, unit] = units.findLast(([since]) => since <= line.t[at]) ?? units[0];
    const value = `${number(line.v[at])} ${unit}`.trim();
    rows.push([label + (low < high ? "mean " : line.kind ?? "") + value, `value hue${hue}`]);
    if (low < high && lines.length < 4) rows.push([`from ${number(low)} to ${number(high)}`, ""]);
  });
  if (!rows.length) rows.push([when(Math.round(time / 1000) * 1000), "quiet"]);
  return [...rows, ...near.slice(0, 3).map(([from, to, text]) => [`${text}: ${when(from, to)}`, ""])];
}

function write(readout, rows, isLeft) {
  const row = ([textContent, className]) => Object.assign(document.createElement("span"), { textContent, className });
  readout.replaceChildren(...rows.map(row));
  readout.classList.toggle("left", isLeft);
}

function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
}

function draw() {
  if (!document.getElementById("channels")) return;
  const { start, length } = range();
  const isShown = cursor !== null && cursor >= start && cursor <= start + length;
  const percent = (time) => (100 * (time - start)) / length;
  const [left, right] = [cursor, selectedFrom ?? cursor].map(percent).sort((a, b) => a - b);
  const visibility = isShown ? "visible" : "hidden";
  for (const plot of document.querySelectorAll(".plot")) {
    const [x, readout] = [`${isShown ? percent(cursor) : 0}%`, plot.nextElementSibling];
    set(plot.querySelector(".cursor"), { x1: x, x2: x, visibility });
    set(plot.querySelector(".selection"), { x: `${isShown ? left : 0}%`, width: `${isShown ? right - left : 0}%` });
    readout.setAttribute("aria-live", plot === document.activeElement ? "polite" : "off");
    write(readout, isShown ? readingOf(plot, cursor - start) : [], percent(cursor) > 50);
  }
  for (const map of document.querySelectorAll("[data-track]")) {
    const track = pointsOf(map);
    const at = isShown ? pointAt(track, cursor - start, true) : -1;
    const [x, y] = [track.x[at] ?? 0, track.y[at] ?? 0];
    set(map.querySelector(".position"), { cx: `${x}%`, cy: `${y}%`, visibility: at < 0 ? "hidden" : "visible" });
    const rows = at < 0 ? [] : [[when(track.t[at]), "quiet"], [`${track.lat[at]}°, ${track.lon[at]}°`, "value"]];
    write(map.closest(".frame").querySelector(".readout"), rows, x > 50);
  }
}

function timeAt(plot, event) {
  const box = plot.querySelector(".ground").getBoundingClientRect();
  const { start, length } = range();
  return start + length * Math.min(Math.max((event.clientX - box.left) / box.width, 0), 1);
}

function timeOnTrack(map, event) {
  const [box, track] = [map.parentElement.getBoundingClientRect(), pointsOf(map)];
  const distances = track.x.map((x, at) =>
    Math.hypot(box.left + (x * box.width) / 100 - event.clientX, box.top + (track.y[at] * box.height) / 100 - event.clientY));
  const at = indexOfLeast(distances);
  return distances[at] < 40 ? range().start + track.t[at] : null;
}

function zoom(plot) {
  const [first, last] = [Math.min(selectedFrom, cursor), Math.max(selectedFrom, cursor)];
  const url = new URL(document.getElementById("channels").dataset.view, location);
  url.searchParams.set("start", stamp(Math.floor(first / 1000) * 1000).replace(" ", "T"));
  url.searchParams.set("end", stamp((Math.floor(last / 1000) + 1) * 1000).replace(" ", "T"));
  const { channel } = plot.closest("figure").dataset;
  if (channel && document.getElementById("flag")) url.searchParams.set("on", channel);
  url.search = url.search.replaceAll("%3A", ":");
  selectedFrom = null;
  go(url);
}

function point(event) {
  const [plot, map, bar] = [".plot", "[data-track]", ".bar"].map((each) => event.target.closest?.(each));
  if (bar) {
    const box = bar.getBoundingClientRect();
    tellDay(bar, Math.floor((30 * (event.clientX - box.left)) / box.width));
  } else {
    document.getElementById("tip").textContent = "";
  }
  if (drag && Math.abs(event.clientX - drag.x) >= LEAST_DRAG_PX) selectedFrom = drag.time;
  else if (drag) selectedFrom = null;
  const isByKeys = document.activeElement.matches(".plot:focus-visible") && event.type !== "pointerdown";
  const time = plot ? timeAt(plot, event) : map ? timeOnTrack(map, event) : isByKeys ? cursor : null;
  if (time === cursor) return;
  cursor = time;
  draw();
}

document.addEventListener("pointermove", point);

document.addEventListener("pointerdown", (event) => {
  const plot = event.target.closest(".plot");
  [drag, selectedFrom] = [null, null];
  if (plot && event.button === 0 && event.isPrimary) {
    drag = { plot, x: event.clientX, time: timeAt(plot, event) };
    plot.setPointerCapture(event.pointerId);
  }
  point(event);
});

for (const type of ["pointerup", "pointercancel"]) {
  document.addEventListener(type, () => {
    if (drag && selectedFrom !== null && type === "pointerup") zoom(drag.plot);
    [drag, selectedFrom] = [null, null];
    draw();
  });
}

// The time to which a key moves the cursor, or undefined. It stops at each point and each mark.
function timeByKey(plot, key) {
  const { start, length } = range();
  const { lines, marks } = pointsOf(plot);
  const line = lines.find((each) => each.t.length);
  const points = line ? middles(line) : Array.from({ length: 101 }, (_, at) => (at * length) / 100);
  const stops = [...points, ...marks.map(([from, to]) => (Math.max(from, 0) + Math.min(to, length)) / 2)];
  stops.sort((a, b) => a - b);
  const now = cursor === null ? null : cursor - start;
  const later = (time) => stops.find((each) => each > time + 0.002) ?? stops.at(-1);
  const earlier = (time) => stops.findLast((each) => each < time - 0.002) ?? stops[0];
  const moves = {
    ArrowRight: () => later(now ?? -1),
    ArrowLeft: () => earlier(now ?? length + 1),
    PageDown: () => later((now ?? 0) + length / 10),
    PageUp: () => earlier((now ?? length) - length / 10),
    Home: () => stops[0],
    End: () => stops.at(-1),
    ArrowDown: () => points[line ? indexOfLeast(line.low ?? line.v) : 0],
    ArrowUp: () => points[line ? indexOfLeast((line.high ?? line.v).map((each) => -each)) : 0],
  };
  return moves[key] && start + moves[key]();
}

function onPlotKey(plot, { key, shiftKey }) {
  const time = timeByKey(plot, key);
  if (time !== undefined) {
    selectedFrom = shiftKey ? selectedFrom ?? cursor ?? time : null;
    cursor = time;
  } else if (key === "Enter" && selectedFrom !== null) zoom(plot);
  else if (key === "Escape") [cursor, selectedFrom, drag] = [null, null, null];
  else if ("+=-".includes(key)) document.getElementById(key === "-" ? "zoom-out" : "zoom-in").click();
  else return false;
  draw();
  return true;
}

function tellDay(bar, wanted) {
  const [days, tip, box] = [bar.dataset.days.split(","), document.getElementById("tip"), bar.getBoundingClientRect()];
  const day = Math.min(Math.max(wanted, 0), days.length - 1);
  tip.dataset.day = day;
  tip.textContent = `${stamp(Date.parse(bar.dataset.first) + day * DAY_MS).slice(0, 10)}: ${days[day] || "no sample due"}`;
  const left = box.left + (box.width * (day + 0.5)) / days.length - tip.offsetWidth / 2;
  tip.style.left = `${scrollX + Math.max(Math.min(left, document.body.clientWidth - tip.offsetWidth), 0)}px`;
  tip.style.top = `${scrollY + box.top - tip.offsetHeight - 4}px`;
}

document.addEventListener("keydown", (event) => {
  const { target, key } = event;
  const tip = document.getElementById("tip");
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (target.matches(".plot") && onPlotKey(target, event)) event.preventDefault();
  else if (target.matches(".bar") && (key === "ArrowLeft" || key === "ArrowRight")) {
    tellDay(target, tip.textContent ? Number(tip.dataset.day) + (key === "ArrowLeft" ? -1 : 1) : Infinity);
  } else tip.textContent = "";
});

document.addEventListener("renewed", draw);

// The download takes the times that have been typed beside it, even before they are shown.
document.addEventListener("click", ({ target }) => {
  const link = target.closest("#download");
  const fields = link ? [...link.closest("form").querySelectorAll("input:not([type])")] : [];
  if (fields.every((each) => each.value === each.defaultValue)) return;
  const url = new URL(link.href);
  for (const each of fields) url.searchParams.set(each.name, each.value);
  link.href = url;
});
