"use strict";
// Plays data.trips on the canvases of release_map.html. Vehicle names reach the page only as text nodes.

const byId = (id) => document.getElementById(id);
const { trips, roads, stepS, pooled } = JSON.parse(byId("data").textContent);
const [TRUE, SENT, GUESS, ROAD] = ["#0072b2", "#d55e00", "#7b3294", "#e4e1da"];
const [X, Y, TIME, SENT_TIME] = [0, 1, 2, 3];
const MARGIN_PX = 24;
const FRAME_MS = 50;
const STEPS_PER_FRAME = 4;

// How many pieces the attacker had right before its first mistake.
function rightPieces(trip) {
  const same = (own, guessed) =>
    guessed && own[0][X] === guessed[0][X] && own[0][Y] === guessed[0][Y] && own[0][SENT_TIME] === guessed[0][TIME];
  const wrong = trip.pieces.findIndex((own, index) => !same(own, trip.guess[index]));
  return wrong < 0 ? trip.pieces.length : wrong;
}

// The guess on the true trip's clock: with the car while it is right, and then one piece after another.
function guessInTrueTime(trip) {
  const right = rightPieces(trip);
  let end = trip.true[0][TIME];
  return trip.guess.map((piece, index) => {
    const moved = index < right ? trip.pieces[index] : piece.map(([x, y, time]) => [x, y, end + stepS + time - piece[0][TIME]]);
    end = moved.at(-1)[TIME];
    return moved;
  });
}

function outcome(trip) {
  const [right, all] = [rightPieces(trip), trip.pieces.length];
  if (trip.followed) {
    return right === all
      ? `Followed: the attacker joined all ${all} pieces of this trip.`
      : `Followed: the attacker got from the first of ${all} pieces to the end of a trip of this vehicle.`;
  }
  const then = trip.guess.length > right ? "went on with a wrong piece" : "found no next piece";
  return `Not followed: after piece ${right} of ${all}, the attacker ${then}.`;
}

// Clears the canvas, draws the roads and a scale, and returns a pen that takes metres.
function mapOn(canvas, points) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const range = (axis) => [Math.min, Math.max].map((pick) => points.reduce((a, p) => pick(a, p[axis]), points[0][axis]));
  const [[left, right], [bottom, top]] = [range(X), range(Y)];
  const fit = (pixels, metres) => Math.max(pixels - 2 * MARGIN_PX, 1) / Math.max(metres, 50);
  const scale = Math.min(fit(width, right - left), fit(height, top - bottom));
  const place = ([x, y]) => [width / 2 + (x - (left + right) / 2) * scale, height / 2 - (y - (bottom + top) / 2) * scale];

  pen.fillStyle = ROAD;
  roads.map(place).forEach(([x, y]) => pen.fillRect(x - 1.5, y - 1.5, 3, 3));
  const metres = 10 ** Math.floor(Math.log10(150 / scale));
  [pen.fillStyle, pen.font] = ["#222", "13px system-ui, sans-serif"];
  pen.fillRect(10, height - 10, metres * scale, 1.5);
  pen.fillText(`${metres} m`, 10, height - 15);
  return {
    line(path, colour, lineWidth, dashes = []) {
      Object.assign(pen, { strokeStyle: colour, lineWidth, lineJoin: "round" });
      pen.setLineDash(dashes);
      pen.beginPath();
      path.forEach((point) => pen.lineTo(...place(point)));
      pen.stroke();
      if (path.length === 1) this.dot(path[0], colour, lineWidth / 2);
    },
    dot(point, colour, radius) {
      pen.fillStyle = colour;
      pen.beginPath();
      pen.arc(...place(point), radius, 0, 2 * Math.PI);
      pen.fill();
    },
    square(point, colour) {
      pen.fillStyle = colour;
      pen.fillRect(...place(point).map((pixel) => pixel - 5), 10, 10);
    },
  };
}

function draw() {
  const trip = trips[byId("trip").selectedIndex];
  const guess = guessInTrueTime(trip);
  const start = trip.true[0][TIME];
  const share = byId("scan").value / byId("scan").max;
  const now = start + share * (trip.true.at(-1)[TIME] - start);
  const soFar = (path) => path.filter((point) => point[TIME] <= now + 0.05);
  const [before, after] = ["before", "after"].map((id) => mapOn(byId(id), [...trip.true, ...guess.flat()]));

  before.line(trip.true, `${TRUE}55`, 4);
  before.line(soFar(trip.true), TRUE, 4);
  before.square(trip.true[0], TRUE);
  before.dot(soFar(trip.true).at(-1), TRUE, 7);

  for (const piece of trip.pieces) {
    after.line(piece, `${SENT}44`, 9);
    after.line(soFar(piece), `${SENT}77`, 9);
  }
  const current = trip.pieces.findLastIndex((piece) => piece[0][TIME] <= now && now <= piece.at(-1)[TIME] + stepS);
  const sent = current < 0 ? null : soFar(trip.pieces[current]).at(-1);
  if (sent) after.dot(sent, SENT, 8);
  for (const piece of guess) {
    after.line(piece, `${GUESS}aa`, 3, [6, 5]);
    after.line(soFar(piece), GUESS, 3, [6, 5]);
  }
  const guessed = soFar(guess.flat()).at(-1);
  if (guessed) after.dot(guessed, GUESS, 5);

  const moved = sent && Math.round(sent[SENT_TIME] - sent[TIME]);
  const when = pooled ? "on a pooled day" : `${Math.abs(moved)} s ${moved < 0 ? "earlier" : "later"}`;
  byId("clock").textContent = `${(now - start).toFixed(0)} s`;
  byId("true-time").textContent = `one trip of ${(trip.true.at(-1)[TIME] - start).toFixed(0)} s`;
  byId("sent-time").textContent = sent
    ? `piece ${current + 1} of ${trip.pieces.length}, published ${when}`
    : "this part is dropped";
  byId("outcome").textContent = outcome(trip);
}

let timer = null;

function advance() {
  const [value, last] = [Number(byId("scan").value), Number(byId("scan").max)];
  byId("scan").value = value === last ? 0 : value + STEPS_PER_FRAME;
  draw();
}

byId("play").onclick = () => {
  clearInterval(timer);
  timer = timer === null ? setInterval(advance, FRAME_MS) : null;
  byId("play").textContent = timer === null ? "Play" : "Pause";
};

trips.forEach((trip) => byId("trip").add(new Option(`${trip.vehicle} (${trip.followed ? "" : "not "}followed)`)));
byId("scan").value = 0.6 * byId("scan").max;
byId("scan").oninput = byId("trip").onchange = window.onresize = draw;
draw();
