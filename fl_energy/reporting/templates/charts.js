const phone = matchMedia("(max-width: 640px)");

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

function draw(chart) {
  if (chart.closest("[hidden]") || chart.dataset.drawn) return;
  chart.source ??= chart.querySelector("script").textContent;
  const figure = JSON.parse(chart.source);
  if (figure.x) for (const trace of figure.data) trace.x = figure.x;
  if (phone.matches) fitToPhone(figure);
  chart.dataset.drawn = "yes";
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
