"use strict";
// Draws data.charts. Each entry is named by an element's id, and lists one or more Plotly figures for it.
// A select with the id "<id>-choice" chooses among them. A figure's `labels` are placed so as not to overlap.
// The button "<id>-save" saves the chart as it is shown.
{
  const { charts } = JSON.parse(document.getElementById("data").textContent);
  const FONT_PX = 12;
  const LABEL_HEIGHT_PX = 15;
  const MARKER_PX = 12;
  const SAME_SPOT_PX = 3;
  const DIRECTIONS = 16;
  const GAPS_PX = [7, 16, 28, 42, 58, 76, 96, 120, 150, 190];
  const ruler = document.createElement("canvas").getContext("2d");

  // Boxes are given by their centre and size, in pixels.
  const overlap = (a, b) =>
    Math.abs(a.x - b.x) < (a.width + b.width) / 2 && Math.abs(a.y - b.y) < (a.height + b.height) / 2;
  const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

  // Boxes for a label around its point, nearest first, and at each distance first to the right.
  function* boxesAround(point, width) {
    for (const gap of GAPS_PX) {
      for (let turn = 0; turn < DIRECTIONS; turn++) {
        const angle = ((turn % 2 ? -1 : 1) * Math.ceil(turn / 2) * 2 * Math.PI) / DIRECTIONS;
        const [right, down] = [Math.cos(angle), Math.sin(angle)];
        const x = point.x + right * gap + (Math.max(-1, Math.min(1, 2 * right)) * width) / 2;
        yield { x, y: point.y + down * (gap + LABEL_HEIGHT_PX / 2), width, height: LABEL_HEIGHT_PX };
      }
    }
  }

  // Tiny boxes along the line from a point to its label.
  function leader(point, box) {
    const steps = Math.ceil(Math.hypot(box.x - point.x, box.y - point.y) / 6);
    const along = (i, axis) => point[axis] + ((box[axis] - point[axis]) * (i + 1)) / steps;
    return Array.from({ length: steps }, (_, i) => ({ x: along(i, "x"), y: along(i, "y"), width: 1, height: 1 }));
  }

  function annotations(panel, { data, layout, labels = [] }) {
    const width = panel.clientWidth - layout.margin.l - layout.margin.r;
    const height = panel.clientHeight - layout.margin.t - layout.margin.b;
    const share = (value, { range: [low, high] }) => (value - low) / (high - low);
    const pixels = (x, y) => ({ x: width * share(x, layout.xaxis), y: height * (1 - share(y, layout.yaxis)) });
    const marker = (x, y) => ({ ...pixels(x, y), width: MARKER_PX, height: MARKER_PX });
    const markers = labels.length ? data.flatMap(({ x, y }) => x.map((_, i) => marker(x[i], y[i]))) : [];
    const inside = (box) =>
      box.x > box.width / 2 &&
      box.x + box.width / 2 < width + layout.margin.r &&
      box.y - box.height / 2 > -layout.margin.t &&
      box.y + box.height / 2 < height;
    const [placed, lines] = [[], []];
    const clear = (box, others) => !others.some((other) => overlap(box, other));
    const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

    // Labels of one spot become one: the first, with a count of the others.
    const spots = [];
    for (const label of labels) {
      const point = pixels(label.x, label.y);
      const spot = spots.find((other) => distance(other.point, point) < SAME_SPOT_PX);
      if (spot) spot.more += 1;
      else spots.push({ ...label, point, more: 0 });
    }

    return spots.flatMap(({ x, y, point, more, colour, bold, ...label }) => {
      const text = more ? `${label.text} +${more}` : label.text;
      const others = markers.filter((marker) => distance(marker, point) > MARKER_PX);
      ruler.font = `${bold ? "bold " : ""}${FONT_PX}px ${layout.font.family}`;
      const free = [...boxesAround(point, ruler.measureText(text).width + 6)].filter(
        (box) => inside(box) && clear(box, markers) && clear(box, placed),
      );
      // Best is a place where no line crosses a label, and no other point seems to own this one.
      const uncrossed = (box) => clear(box, lines) && leader(point, box).every((dot) => clear(dot, placed));
      const apart = (box) => clear({ ...box, width: box.width + MARKER_PX }, others);
      const box = free.find((box) => apart(box) && uncrossed(box)) ?? free.find(uncrossed) ?? free[0];
      if (!box) return []; // it is still named on hover
      placed.push(box);
      lines.push(...leader(point, box));
      return {
        x,
        y,
        ax: box.x - point.x,
        ay: box.y - point.y,
        text: asText(text),
        font: { size: FONT_PX, color: colour, weight: bold ? 700 : 400 },
        arrowhead: 0,
        arrowwidth: 0.7,
        arrowcolor: "#aaa",
        standoff: 5,
        borderpad: 0,
        bgcolor: "rgba(255, 255, 255, 0.85)",
      };
    });
  }

  for (const [id, figures] of Object.entries(charts)) {
    const panel = document.getElementById(id);
    const choice = document.getElementById(`${id}-choice`);
    const draw = () => {
      const figure = structuredClone(figures[choice?.selectedIndex ?? 0]);
      const layout = { annotations: annotations(panel, figure), ...figure.layout };
      if (layout.height) panel.style.height = `${layout.height}px`;
      Plotly.newPlot(panel, figure.data, layout, { displayModeBar: false });
    };
    document.getElementById(`${id}-save`).addEventListener("click", () => {
      const { xaxis, yaxis, title } = figures[choice?.selectedIndex ?? 0].layout;
      const names = [title?.text ?? yaxis.title.text, xaxis.title?.text ?? "scheme"];
      const filename = names.join(" by ").replace(/ \(.*?\)/g, "").replace(/\W+/g, "-").toLowerCase();
      Plotly.downloadImage(panel, { format: "svg", filename, width: panel.clientWidth, height: panel.clientHeight });
    });
    choice?.addEventListener("change", draw);
    window.addEventListener("resize", draw);
    draw();
  }
}
