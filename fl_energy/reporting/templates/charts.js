const phone = matchMedia("(max-width: 640px)");

// As packing.py has packed it. Nothing here waits for the browser, so the charts are there when the page has loaded.
async function unpacked(script) {
  if (script.type === "application/json") return script.textContent;
  const text = script.textContent, words = new DataView(new ArrayBuffer((text.length - 1) / 5 * 4));
  for (let word = 0; word < words.byteLength / 4; word++) {
    let value = 0;
    for (let at = 1 + 5 * word; at < 6 + 5 * word; at++) {
      const code = text.charCodeAt(at);
      value = value * 85 + code - (code > 60 ? 41 : 40);
    }
    words.setUint32(4 * word, value);
  }
  const stream = new DecompressionStream("deflate"), writer = stream.writable.getWriter();
  writer.write(new Uint8Array(words.buffer, 0, words.byteLength - Number(text[0])));
  writer.close();
  const reader = stream.readable.getReader(), decoder = new TextDecoder(), parts = [];
  for (let part; !(part = await reader.read()).done;) parts.push(decoder.decode(part.value, {stream: true}));
  return parts.join("");
}

const plotly = (async script => {
  if (script.textContent) document.head.append(Object.assign(document.createElement("script"), {text: await unpacked(script)}));
})(document.getElementById("plotly"));

// Text is escaped for Plotly, so an entity counts as one letter and is never cut.
function wrapped(text, width) {
  const letters = text.match(/&[#\w]+;|./gsu) ?? [], lines = [];
  while (letters.length > width) {
    const gap = letters.slice(0, width).findLastIndex(letter => " _-:/".includes(letter));
    lines.push(letters.splice(0, gap > width / 3 ? gap + 1 : width).join(""));
  }
  return [...lines, letters.join("")].join("<br>");
}

// The plot gets the whole width: the legend goes above it, and long names and titles wrap.
function fitToPhone({data, layout}) {
  const listed = data.filter(trace => trace.showlegend !== false);
  layout.margin = {...layout.margin, l: 4, r: 16, t: 10, b: Math.min(layout.margin.b, 100)};
  if (layout.yaxis.type !== "category") layout.height = Math.round(layout.height * 0.8);
  // Crowded labels would turn and change the margin, which makes room for them to turn back, and so on.
  if (layout.xaxis.type === "log") Object.assign(layout.xaxis, {dtick: undefined, nticks: 4, tickangle: 0});
  if (layout.showlegend ?? listed.length > 1) {
    layout.legend = {orientation: "h", xref: "container", yref: "container", x: 0, y: 1, yanchor: "top", maxheight: 270};
    const columns = listed.some(trace => trace.name?.length > 15) ? 1 : 2;
    layout.height += Math.min(270, 10 + 19 * Math.ceil(listed.length / columns));
    for (const trace of listed) trace.name &&= wrapped(trace.name, 36);
  }
  if (layout.yaxis.type === "category") {
    const names = data.flatMap(trace => trace.y ?? [trace.name]);
    layout.yaxis.labelalias = Object.fromEntries(names.map(name => [name, wrapped(name, 18)]));
    const labels = Object.values(layout.yaxis.labelalias), lines = Math.max(...labels.map(label => label.split("<br>").length));
    layout.height += 12 * (lines - 1) * labels.length;
  }
  for (const axis of [layout.xaxis, layout.yaxis]) axis.title.text = wrapped(axis.title.text, 28);
  // A swipe scrolls the page, and does not zoom.
  layout.dragmode = false;
}

async function draw(chart) {
  if (chart.closest("[hidden]") || chart.dataset.drawn) return;
  chart.dataset.drawn = "yes";
  chart.source ??= unpacked(chart.querySelector("script"));
  await plotly;
  const figure = JSON.parse(await chart.source);
  if (figure.x) for (const trace of figure.data) trace.x = figure.x;
  if (phone.matches) fitToPhone(figure);
  chart.style.height = `${figure.layout.height}px`;
  const displayModeBar = phone.matches ? false : "hover";
  Plotly.newPlot(chart, figure.data, figure.layout, {responsive: true, displaylogo: false, showSendToCloud: false, displayModeBar});
}

const charts = document.querySelectorAll(".chart");
charts.forEach(draw);
phone.addEventListener("change", () => charts.forEach(chart => { delete chart.dataset.drawn; draw(chart); }));
document.querySelectorAll(".switch").forEach(group => {
  group.querySelector("select").addEventListener("change", event => {
    group.querySelectorAll(".pane").forEach((pane, index) => { pane.hidden = index !== event.target.selectedIndex; });
    group.querySelectorAll(".chart").forEach(draw);
  });
});

const lists = [...document.querySelectorAll("[data-rows]")].map(script => ({script, place: script.parentElement}));
document.querySelector(".finder input")?.addEventListener("input", async ({target}) => {
  for (const list of lists) {
    list.rows ??= unpacked(list.script).then(html => [...Object.assign(document.createElement("template"), {innerHTML: html}).content.children]);
    const rows = await list.rows, wanted = target.value.trim().toLowerCase();
    const nameIn = row => (row.firstElementChild ?? row).textContent.toLowerCase();
    // "home-1" is part of a thousand names, and its own row comes first.
    const found = rows.filter(row => nameIn(row).includes(wanted)).sort((one, other) => (nameIn(other) === wanted) - (nameIn(one) === wanted));
    list.place.replaceChildren(...found.slice(0, list.script.dataset.rows));
    if (wanted) list.place.closest("details")?.setAttribute("open", "");
  }
});
