// Draws the figures and tables of page.py. Names reach the page only through textContent or plain().
"use strict";

const DATA = JSON.parse(document.getElementById("data").textContent);
const TYPES = { f4: Float32Array, f8: Float64Array, i4: Int32Array, u2: Uint16Array };
const FIRST_ROWS = 300;
const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};

function unpack({ dtype, bdata }) {
  const text = atob(bdata);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new TYPES[dtype](bytes.buffer);
}

function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function element(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

function formatted(value) {
  if (Number.isNaN(value)) return "";
  if (Number.isInteger(value)) return String(value);
  return Math.abs(value) < 0.001 ? value.toPrecision(2) : value.toFixed(4);
}

// A column gives each row's text, and a number to sort by.
function column({ name, labels, values }) {
  const numbers = unpack(values);
  const size = numbers.length;
  if (!labels) {
    return { name, size, isNumber: true, key: (row) => numbers[row], text: (row) => formatted(numbers[row]) };
  }
  let ranks;
  function key(row) {
    if (!ranks) {
      const { compare } = new Intl.Collator("en", { numeric: true });
      ranks = new Map([...labels].sort(compare).map((label, rank) => [label, rank]));
    }
    return ranks.get(labels[numbers[row]]);
  }
  return { name, size, key, text: (row) => labels[numbers[row]] };
}

// IDs are text, since a JavaScript number would round the long ones. They come sorted.
const IDS = DATA.channels.ids;
const CHANNELS = [
  { name: "channel", size: IDS.length, key: (row) => row, text: (row) => IDS[row] },
  ...DATA.channels.columns.map(column),
];

function listing(box, columns, usualRows) {
  const search = element(box, "input");
  Object.assign(search, { type: "search", placeholder: "Find", ariaLabel: "Find" });
  const count = element(box, "span");
  const more = element(box, "a", "Show more");
  more.href = "#";
  const scroll = element(box, "div");
  scroll.className = "scroll";
  const table = element(scroll, "table");
  const header = element(element(table, "thead"), "tr");
  const body = element(table, "tbody");
  const everyRow = Array.from({ length: columns[0].size }, (_, row) => row);
  const words = columns.filter((one) => !one.isNumber);
  let sorter = null;
  let direction = 1;
  let most = FIRST_ROWS;

  function show() {
    const wanted = search.value.trim();
    const matches = (row) => words.some((one) => one.text(row).includes(wanted));
    const rows = wanted ? everyRow.filter(matches) : [...(usualRows ?? everyRow)];
    if (sorter) {
      const lacks = (row) => Number.isNaN(sorter.key(row));
      rows.sort((a, b) => lacks(a) - lacks(b) || direction * (sorter.key(a) - sorter.key(b)));
    }
    body.replaceChildren();
    for (const row of rows.slice(0, most)) {
      const line = element(body, "tr");
      for (const one of columns) element(line, "td", one.text(row)).className = one.isNumber ? "number" : "";
    }
    const total = `${rows.length.toLocaleString("en")} ${rows.length === 1 ? "row" : "rows"}`;
    count.textContent = rows.length > most ? `The first ${most} of ${total}` : total;
    more.hidden = rows.length <= most;
    scroll.hidden = !rows.length;
  }

  for (const one of columns) {
    const cell = element(header, "th");
    cell.className = one.isNumber ? "number" : "";
    element(cell, "button", one.name).onclick = () => {
      direction = sorter === one ? -direction : 1;
      sorter = one;
      for (const other of header.children) other.ariaSort = null;
      cell.ariaSort = direction > 0 ? "ascending" : "descending";
      show();
    };
  }
  more.onclick = (click) => {
    click.preventDefault();
    most *= 4;
    show();
  };
  search.hidden = count.hidden = !usualRows && everyRow.length <= 10;
  search.oninput = show;
  show();
}

function showTip(row, mouse) {
  const tip = document.getElementById("tip");
  tip.hidden = row < 0;
  if (row < 0) return;
  const known = CHANNELS.filter((one) => one.text(row) !== "");
  tip.textContent = known.map((one) => `${one.name}: ${one.text(row)}`).join("\n");
  const fitsRight = mouse.clientX + tip.offsetWidth + 30 < innerWidth;
  tip.style.left = `${mouse.clientX + (fitsRight ? 15 : -15 - tip.offsetWidth)}px`;
  tip.style.top = `${Math.min(mouse.clientY + 15, innerHeight - tip.offsetHeight - 5)}px`;
}

// Channels stand at their ranks, which spreads sparse IDs evenly.
function channelTicks([low, high]) {
  const rough = Math.max((high - low) / 9, 1);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const tickvals = [];
  for (let row = Math.max(Math.ceil(low / step), 0) * step; row <= high && row < IDS.length; row += step) {
    tickvals.push(row);
  }
  const order = unpack(DATA.channels.order);
  return { tickvals, ticktext: tickvals.map((row) => plain(IDS[order[row]].slice(0, 24))) };
}

async function draw(box, { traces, layout, rows, byChannel }) {
  if (byChannel) Object.assign(layout.xaxis, channelTicks([0, IDS.length]));
  await Plotly.newPlot(box, traces, layout, CONFIG);
  const rowsOfTrace = rows.map((some) => some && unpack(some));
  box.on("plotly_hover", ({ points: [point], event }) => {
    const some = rowsOfTrace[point.curveNumber];
    if (!some) return;
    const at = point.pointNumber;
    const place = Array.isArray(at) ? at[0] * point.fullData.z[0].length + at[1] : at;
    showTip(some[place] - 1, event);
  });
  box.on("plotly_unhover", () => showTip(-1));
  box.on("plotly_relayout", (change) => {
    if (!byChannel || "xaxis.tickvals" in change) return;
    const { tickvals, ticktext } = channelTicks(box.layout.xaxis.range);
    Plotly.relayout(box, { "xaxis.tickvals": tickvals, "xaxis.ticktext": ticktext });
  });
}

async function start() {
  document.querySelectorAll(".units").forEach((box, number) => listing(box, DATA.tables[number].map(column)));
  const channels = document.getElementById("channels");
  if (channels) listing(channels, CHANNELS, unpack(DATA.channels.flagged));
  for (const [number, box] of document.querySelectorAll(".figure").entries()) {
    await draw(box, DATA.figures[number]);
    await new Promise((resume) => setTimeout(resume)); // lets the browser show it
  }
  document.body.dataset.drawn = Math.round(performance.now());
}

start();
