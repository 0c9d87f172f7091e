// Polls the run and redraws. Every name from the rig goes in through textContent, so it stays text.
"use strict";

const BLUE = "#1f5fbf";
const ORANGE = "#e07b00";
const COLOURS = [BLUE, ORANGE, "#1a7f4b", "#8e44ad", "#b3261e", "#55616e"];
const HEIGHT = 200;
const byId = (id) => document.getElementById(id);
const figure = (value) => (value == null ? "?" : String(Number(value.toPrecision(4))));
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

let layout = "";
let panels = [];
let spectrum = null;
let flagged = [];
let areSensors = false;
let timeUnit = [" s", 1];

function element(tag, parent, text = "") {
  const made = parent.appendChild(document.createElement(tag));
  made.textContent = text;
  return made;
}

function panel(title, options) {
  const section = element("section", byId("plots"));
  const note = element("span", element("h2", section, title));
  const holder = element("div", section);
  const size = () => ({ width: holder.clientWidth, height: areSensors ? HEIGHT / 2 : HEIGHT });
  const chart = new uPlot({ ...size(), cursor: { drag: { x: false } }, ...options }, [], holder);
  return { chart, note, section, fit: () => chart.width === holder.clientWidth || chart.setSize(size()) };
}

function shadeFlagged(chart) {
  const { left, top, width, height } = chart.bbox;
  const step = width / flagged.length;
  chart.ctx.fillStyle = "#fbdcd9";
  flagged.forEach((bad, at) => bad && chart.ctx.fillRect(left + at * step, top, Math.max(step, 2) + 1, height));
}

const axis = (unit) => ({ size: 64, values: (_, ticks) => ticks.map((t) => (t == null ? "" : `${Number(t.toPrecision(7))}${unit}`)) });
const curvesOf = (plot) => ["band", "measured", "value"].filter((name) => plot[name]);

// Each curve is the area between the lowest and highest sample of each point, so no peak is lost.
function timePanel(plot) {
  const looks = { band: ["transparent", "#1f5fbf33"], measured: [ORANGE, ORANGE], value: [BLUE, BLUE] };
  const series = [{}];
  const bands = [];
  for (const name of curvesOf(plot)) {
    const [stroke, fill] = looks[name];
    const edge = { stroke, width: name === "measured" ? 2 : 1, points: { show: false } };
    bands.push({ series: [series.length + 1, series.length], fill });
    series.push({ ...edge }, { ...edge });
  }
  const made = panel(plot.unit ? `${plot.name} [${plot.unit}]` : plot.name, {
    series, bands,
    legend: { show: false },
    scales: { x: { time: false } },
    axes: [{ ...axis(timeUnit[0]), size: 30 }, axis("")],
    hooks: { drawClear: [shadeFlagged] },
  });
  const key = [areSensors ? "Blue: the sensor, after its offset and scale" : "Blue: estimate", plot.band && "pale blue: two standard deviations", plot.measured && "orange: load cell"];
  element("div", made.section, [...key.filter(Boolean), "red background: flagged samples"].join("; ")).className = "key";
  return made;
}

function build(data) {
  [...panels, spectrum].forEach((old) => old?.chart.destroy());
  byId("plots").replaceChildren();
  panels = data.plots.map(timePanel);
  spectrum = !data.spectrum.forces.length ? null : panel("Force spectrum", {
    series: [{ label: "Hz" }, ...data.spectrum.forces.map((force, at) => (
      { label: force.name, stroke: COLOURS[at % COLOURS.length], value: (_, value) => (value == null ? "" : figure(value)) }
    ))],
    scales: { x: { time: false }, y: { distr: 3 } },
    axes: [{ ...axis(" Hz"), size: 30 }, axis("")],
  });
  if (data.omitted) element("p", byId("plots"), `${data.omitted} more channels are in the log.`);
}

function drawPlots(data) {
  const span = data.time.at(-1) - data.time[0];
  timeUnit = span > 1e5 ? [" d", 86400] : span > 1e4 ? [" h", 3600] : span > 1e3 ? [" min", 60] : [" s", 1];
  const time = data.time.map((seconds) => seconds / timeUnit[1]);
  const wanted = JSON.stringify([timeUnit, areSensors, data.plots.map((plot) => [plot.name, plot.unit, curvesOf(plot)])]);
  if (wanted !== layout) build(data);
  layout = wanted;
  flagged = data.flagged;
  data.plots.forEach((plot, at) => {
    const [low, high] = plot.value.map((edge) => edge.filter((value) => value != null));
    const now = areSensors ? undefined : data.health.forces_now[plot.name];
    const range = low.length ? `lowest ${figure(Math.min(...low))}, highest ${figure(Math.max(...high))}` : "";
    panels[at].note.textContent = `now ${figure(now === undefined ? plot.value[1].at(-1) : now)}, ${range}`;
    panels[at].fit();
    panels[at].chart.setData([time, ...curvesOf(plot).flatMap((name) => plot[name])]);
  });
  if (!spectrum) return;
  spectrum.fit();
  spectrum.chart.setData([data.spectrum.frequency, ...data.spectrum.forces.map((force) => force.amplitude)]);
}

function fillTable(id, rows) {
  byId(id).replaceChildren();
  byId(id).parentNode.hidden = !rows.length;
  for (const [name, value, bad] of rows) {
    const row = element("tr", byId(id));
    row.className = bad ? "bad" : "";
    element("td", row, name);
    element("td", row, value);
  }
}

function showState(text, bad) {
  byId("state").textContent = text;
  byId("state").classList.toggle("bad", bad);
}

const labelOf = (event) => (event.sensor ? `${event.name}: ${event.sensor}` : event.name);

const isVehicle = (event) => "gross" in event;

function vehicleText({ gross, gross_std: std, axles, speed, flags }) {
  const figures = gross == null ? [] : [
    `${Math.round(gross / 1e3)} ± ${Number((std / 1e3).toPrecision(2))} kN`,
    counted(axles.length, "axle"),
    `${speed > 0 ? "→" : "←"} ${Math.round(3.6 * Math.abs(speed))} km/h`,
  ];
  return [...figures, ...flags].join(", ");
}

function drawMonitors(health, fatigue) {
  const described = (event, time) => [
    event.peak != null && `${figure(event.peak)} ${event.unit}`, event.at != null && `at ${figure(event.at)}`, time,
  ].filter(Boolean).join(", ");
  const clock = (utc) => `${utc.slice(5, 19).replace("T", " ")} UTC`;
  const latest = [...health.events].reverse();
  fillTable("events", [
    ...health.alarms.map((alarm) => [labelOf(alarm), described(alarm, `on since ${clock(alarm.since)}`), true]),
    ...latest.filter((event) => !isVehicle(event)).map((event) => [labelOf(event), described(event, clock(event.time))]),
  ]);
  fillTable("vehicles", latest.filter(isVehicle).map((vehicle) => (
    [vehicle.time.slice(11, 19), vehicleText(vehicle), vehicle.flags.length > 0]
  )));
  fillTable("fatigue", health.fatigue.flatMap((count, at) => [
    [count.name, `damage ${fatigue[at].damage}`, count.used + count.damage >= 1],
    ["life", fatigue[at].life],
  ]));
  byId("cautions").replaceChildren();
  for (const caution of health.cautions) element("p", byId("cautions"), `Caution: ${caution}`);
}

function drawHealth(health, fatigue) {
  drawMonitors(health, fatigue);
  const parts = (group) => Object.entries(health[group]);
  const trouble = [...parts("sources"), ...parts("outputs")].filter(([, part]) => part.problem);
  // A lost source raises an alarm for each of its sensors; the table of events lists them.
  const isAlone = (alarm) => health.alarms.filter((other) => other.name === alarm.name).length === 1;
  const alarms = new Set(health.alarms.map((alarm) => `ALARM ${isAlone(alarm) ? labelOf(alarm) : alarm.name}`));
  const words = [...alarms, ...trouble.map(([name, part]) => `${name} ${part.state}`), ...health.status];
  showState(words.join(", ") || "ok", words.length > 0);
  byId("run").textContent = `${health.method}, ${health.seconds.toFixed(1)} s, ${counted(health.lost_samples, "sample")} lost`;
  byId("budget").value = health.latency_ms.p99 / health.budget_ms;
  fillTable("latency", [
    ["budget", `${figure(health.budget_ms)} ms`],
    ...parts("latency_ms").map(([name, value]) => [name, `${value.toFixed(2)} ms`, value > health.budget_ms]),
    ["blocks over budget", health.deadline_misses, health.deadline_misses > 0],
    ["sensor to output", `${health.total_delay_ms.p50.toFixed(1)} ms`],
  ]);
  fillTable("sensors", parts("sensors").map(([name, state]) => [name, state, state !== "ok"]));
  const described = (part) => (part.problem ? `${part.state}: ${part.problem}` : part.state);
  fillTable("sources", parts("sources").map(([name, part]) => (
    [name, `${described(part)}, ${counted(part.gaps, "gap")}`, Boolean(part.problem)]
  )));
  fillTable("outputs", parts("outputs").map(([name, part]) => [name, described(part), Boolean(part.problem)]));
  fillTable("flags", parts("flagged_samples").length ? parts("flagged_samples") : [["none", ""]]);
}

async function poll() {
  try {
    const of = byId("of").value;
    const reply = await fetch(`plots.json?of=${of}&span=${byId("span").value}`, { signal: AbortSignal.timeout(3000) });
    const data = await reply.json();
    areSensors = of === "sensors";
    if (!byId("hold").checked) drawPlots(data);
    drawHealth(data.health, data.fatigue);
    document.body.classList.remove("stale");
  } catch {
    showState("no contact with the run; these values are old", true);
    document.body.classList.add("stale");
  }
  setTimeout(poll, 200);
}

// A bookmark such as /#1 opens at that span, and /#sensors at the sensors.
for (const choice of [byId("span"), byId("of")]) {
  if ([...choice.options].some((option) => `#${option.value}` === location.hash)) choice.value = location.hash.slice(1);
}
poll();
