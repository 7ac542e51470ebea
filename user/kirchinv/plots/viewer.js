// The viewer's panels and controls. It follows viewer_data.js in the page.
const COLOURS = [[48, 18, 160], [40, 130, 250], [30, 215, 190], [150, 245, 70], [250, 190, 50], [235, 80, 15], [130, 5, 5]];
const SECTOR_COLOURS = ["#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#8c564b", "#999933"];
const LONGEST_MAP = 4;  // length over width: a longer map is not drawn to scale
const IS_CUBE = Y.n > 1;
const AXES = { z: Z, x: X, y: Y };
const SLIDERS = { z: "depth", x: "column", y: "line" };
// Of each picture of the stack, the axes that run across it and down it, and the one that is fixed.
const VIEWS = { image: ["x", "z", "y"], across: ["y", "z", "x"], map: ["x", "y", "z"] };
const point = { z: Z.n >> 1, x: X.n >> 1, y: Y.n >> 1 }, frames = {};
let gather, usualClip, openFiles = null;
let reading = Promise.resolve();  // of the latest gather from openFiles

const setting = id => Number(byId(id).value);
const at = (axis, index) => axis.o + index * axis.d;
const rounded = (value, digits = 6) => String(Number(value.toPrecision(digits)));
const named = axis => axis.label + (axis.unit ? ` (${axis.unit})` : "");
const place = (axis, index) => `${axis.label} ${rounded(at(axis, index), 8)} ${axis.unit}`.trim();
const ends = axis => [at(axis, -0.5), at(axis, axis.n - 0.5)];
const angleRange = () => [setting("low"), setting("high")].sort((a, b) => a - b);
const clip = () => usualClip * 10 ** setting("clip");
const sectorName = () => setting("sector") === ALL_SECTORS ? "mean of all sectors" : place(AZIMUTH, setting("sector"));

function colour(fraction) {
  const position = fraction * (COLOURS.length - 1), i = Math.min(Math.floor(position), COLOURS.length - 2);
  return COLOURS[i].map((level, k) => level + (COLOURS[i + 1][k] - level) * (position - i));
}
const PALETTE = Array.from({ length: 256 }, (_, i) => colour(i / 255));

function ticks([a, b], most) {
  const low = Math.min(a, b), high = Math.max(a, b), least = (high - low) / Math.max(most, 1);
  const step = [1, 2, 5, 10].map(k => k * 10 ** Math.floor(Math.log10(least))).find(size => size >= least), found = [];
  for (let i = Math.ceil(low / step); i * step <= high; i++) found.push(i * step);
  return found;
}

// Clears a canvas, draws its axes, and returns the maps from values to pixels and back.
function frame(id, title, across, down, acrossName, downName, { right = 12, toScale = false } = {}) {
  const canvas = byId(id), ratio = window.devicePixelRatio, pen = canvas.getContext("2d");
  const { clientWidth, clientHeight } = canvas, left = 68, top = 24;
  let width = Math.max(clientWidth - left - right, 10), height = Math.max(clientHeight - top - 42, 10);
  const shape = Math.abs((across[1] - across[0]) / (down[1] - down[0]));
  if (toScale && shape <= LONGEST_MAP && shape >= 1 / LONGEST_MAP) {
    width = Math.min(width, height * shape);
    height = width / shape;
  }
  [canvas.width, canvas.height] = [clientWidth * ratio, clientHeight * ratio];
  pen.scale(ratio, ratio);
  const x = value => left + width * (value - across[0]) / (across[1] - across[0]);
  const y = value => top + height * (value - down[0]) / (down[1] - down[0]);
  const acrossAt = pixel => across[0] + (across[1] - across[0]) * (pixel - left) / width;
  const downAt = pixel => down[0] + (down[1] - down[0]) * (pixel - top) / height;
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  const titleWidth = Math.min(pen.measureText(title).width, clientWidth - 8);
  const titleMiddle = Math.max(titleWidth / 2, Math.min(left + width / 2, clientWidth - 4 - titleWidth / 2));
  pen.fillText(title, titleMiddle, 11, titleWidth);
  pen.fillText(acrossName, left + width / 2, top + height + 32, width);
  const widest = Math.max(...across.map(value => pen.measureText(rounded(value, 8)).width), 20);
  for (const tick of ticks(across, width / (widest + 24))) {
    pen.fillRect(x(tick), top + height, 1, 4);
    pen.fillText(rounded(tick, 8), x(tick), top + height + 13);
  }
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(downName, -top - height / 2, 9, height);
  pen.restore();
  pen.textAlign = "right";
  for (const tick of ticks(down, height / 45)) {
    pen.fillRect(left - 4, y(tick), 4, 1);
    pen.fillText(rounded(tick, 8), left - 7, y(tick), 44);
  }
  pen.strokeRect(left, top, width, height);
  return frames[id] = { pen, x, y, acrossAt, downAt, left, top, width, height };
}

// Paints the samples `columns` and `rows` that a layer keeps of two axes, each at its own position.
function paint(view, [across, columns], [down, rows], valueAt, tintAt) {
  const pixels = new ImageData(columns.n, rows.n), limit = clip(), share = tintAt ? setting("tint") : 0;
  for (let i = 0; i < columns.n; i++) {
    for (let j = 0; j < rows.n; j++) {
      const column = sampleOf(columns, i), row = sampleOf(rows, j), start = 4 * (j * columns.n + i);
      const grey = 127.5 * (1 + Math.max(-1, Math.min(1, valueAt(column, row) / limit)));
      const tint = PALETTE[share ? tintAt(column, row) >> 8 : 0];
      for (let k = 0; k < 3; k++) pixels.data[start + k] = grey + share * (tint[k] - grey);
      pixels.data[start + 3] = 255;
    }
  }
  const picture = Object.assign(document.createElement("canvas"), { width: columns.n, height: rows.n });
  picture.getContext("2d").putImageData(pixels, 0, 0);
  const [x0, x1] = [-0.5, columns.n - 0.5].map(rank => view.x(at(across, sampleOf(columns, rank))));
  const [y0, y1] = [-0.5, rows.n - 0.5].map(rank => view.y(at(down, sampleOf(rows, rank))));
  const { pen } = view;
  pen.save();
  pen.beginPath();
  pen.rect(view.left, view.top, view.width, view.height);
  pen.clip();
  pen.transform(x1 - x0, 0, 0, y1 - y0, x0, y0);
  pen.drawImage(picture, 0, 0, 1, 1);
  pen.restore();
}

function stroke(pen, style, points) {
  pen.beginPath();
  points.forEach(([x, y]) => pen.lineTo(x, y));
  pen.strokeStyle = style;
  pen.stroke();
}

function dot(pen, style, x, y) {
  pen.beginPath();
  pen.arc(x, y, 3, 0, 2 * Math.PI);
  pen.fillStyle = style;
  pen.fill();
}

// One of the VIEWS, through the point or as near to it as the page has samples. A blue dot marks the gather shown.
function drawStack(id) {
  const [across, down, fixed] = VIEWS[id], isMap = id === "map";
  const { layer, valueAt } = stackOf(...angleRange(), setting("sector"));
  const where = { [fixed]: sampleOf(layer[fixed], rankOf(layer[fixed], point[fixed])) };
  const title = "Stack" + (IS_CUBE ? ` at ${place(AXES[fixed], where[fixed])}` : "");
  const hasBar = velocity && id === (IS_CUBE ? "map" : "image");
  const downEnds = isMap ? ends(Y).sort((a, b) => b - a) : ends(Z);
  const view = frame(id, title, ends(AXES[across]), downEnds, named(AXES[across]), named(AXES[down]), { right: hasBar ? 78 : 12, toScale: isMap });
  const inPlane = lookUp => (column, row) => {
    where[across] = column;
    where[down] = row;
    return lookUp(where.z, where.x, where.y);
  };
  paint(view, [AXES[across], layer[across]], [AXES[down], layer[down]], inPlane(valueAt), velocity && inPlane(velocityLevel));
  const { pen, left, top, width, height } = view;
  const x = view.x(at(AXES[across], point[across])), y = view.y(at(AXES[down], point[down]));
  stroke(pen, "#d00", [[x, top], [x, top + height]]);
  stroke(pen, "#d00", isMap ? [[left, y], [left + width, y]] : [[x - 9, y], [x + 9, y]]);
  if (gather.x !== point.x || gather.y !== point.y) {
    dot(pen, "#16a", view.x(at(AXES[across], gather[across])), isMap ? view.y(at(Y, gather.y)) : y);
  }
  if (hasBar) drawVelocityBar(view);
}

function drawVelocityBar({ pen, left, top, width, height }) {
  pen.textAlign = "left";
  pen.fillStyle = "#000";
  pen.fillText(velocity.unit, left + width + 10, top + height + 13);
  const range = velocity.high - velocity.low;
  for (const tick of range ? ticks([velocity.low, velocity.high], height / 60) : [velocity.low]) {
    pen.fillText(rounded(tick), left + width + 26, top + height * (tick - velocity.low) / (range || 1));
  }
  PALETTE.forEach((levels, i) => {
    pen.fillStyle = `rgb(${levels})`;
    pen.fillRect(left + width + 10, top + height * i / 256, 12, height / 256 + 1);
  });
}

const gatherPlaces = () => [place(X, gather.x), ...(IS_CUBE ? [place(Y, gather.y)] : [])];

function drawGather() {
  const view = frame("gather", `Gather at ${gatherPlaces().join(", ")}`, ends(ANGLE), ends(Z), named(ANGLE), named(Z));
  const { pen, left, top, width, height } = view, y = view.y(at(Z, point.z)), [low, high] = angleRange();
  const sector = setting("sector"), allAngles = { first: 0, step: 1, n: ANGLE.n };
  paint(view, [ANGLE, allAngles], [Z, gather.z], (angle, z) => amplitude(gather, sector, angle, rankOf(gather.z, z)));
  pen.fillStyle = "rgba(255, 255, 255, 0.6)";
  pen.fillRect(left, top, width * low / ANGLE.n, height);
  pen.fillRect(left + width * (high + 1) / ANGLE.n, top, width * (1 - (high + 1) / ANGLE.n), height);
  stroke(pen, "#d00", [[left, y], [left + width, y]]);
}

// The least-squares A and B of R = A + B sin^2(angle), or nothing if there are too few angles.
function twoTerms(curve) {
  const mean = of => curve.reduce((sum, sample) => sum + of(sample), 0) / curve.length;
  const square = mean(sample => sample.square), r = mean(sample => sample.r);
  const spread = mean(sample => (sample.square - square) ** 2);
  if (!(spread > 1e-12)) return null;
  const gradient = mean(sample => (sample.square - square) * sample.r) / spread;
  return [r - gradient * square, gradient];
}

// The amplitude at each angle that has a value, for a sector and the rank of a depth in the gather.
function curveOf(sector, rank) {
  const [low, high] = angleRange();
  return Array.from({ length: ANGLE.n }, (_, angle) => ({
    degrees: at(ANGLE, angle),
    square: Math.sin(at(ANGLE, angle) * Math.PI / 180) ** 2,
    r: amplitude(gather, sector, angle, rank),
    used: angle >= low && angle <= high,
  })).filter(sample => sample.r);
}

function drawCurve() {
  const rank = rankOf(gather.z, point.z), z = sampleOf(gather.z, rank), curve = curveOf(setting("sector"), rank);
  const bySector = AZIMUTH.n > 1 ? Array.from({ length: AZIMUTH.n }, (_, sector) => curveOf(sector, rank)) : [];
  const limit = 1.15 * Math.max(clip(), ...[curve, ...bySector].flat().map(sample => Math.abs(sample.r)));
  const used = curve.filter(sample => sample.used), fit = twoTerms(used);
  const { pen, x, y, left, top, width, height } = frame(
    "curve", `${content.quantity} at ${place(Z, z)}`, ends(ANGLE), [limit, -limit], named(ANGLE), content.quantity,
    { right: bySector.length ? 50 : 12 });
  stroke(pen, "#999", [[left, y(0)], [left + width, y(0)]]);
  pen.textAlign = "left";
  bySector.forEach((samples, sector) => {
    pen.fillStyle = SECTOR_COLOURS[sector % SECTOR_COLOURS.length];
    stroke(pen, pen.fillStyle, samples.map(sample => [x(sample.degrees), y(sample.r)]));
    pen.fillText(`${rounded(at(AZIMUTH, sector), 4)}\u00b0`, left + width + 6, top + 8 + sector * Math.min(16, height / AZIMUTH.n));
  });
  if (fit) stroke(pen, "#d00", used.map(sample => [x(sample.degrees), y(fit[0] + fit[1] * sample.square)]));
  for (const sample of curve) dot(pen, sample.used ? "#16a" : "#bbb", x(sample.degrees), y(sample.r));

  const parts = [...gatherPlaces(), place(Z, z)];
  if (AZIMUTH.n > 1) parts.push(sectorName());
  if (velocity) {
    const { value, isExact } = velocityAt(z, gather.x, gather.y);
    parts.push(`${isExact ? "velocity" : "velocity nearby"} ${rounded(value, 4)} ${velocity.unit}`.trim());
  }
  if (fit) parts.push(`intercept ${rounded(fit[0], 3)}`, `gradient ${rounded(fit[1], 3)}`);
  byId("readout").textContent = parts.join(", ");
}

function draw() {
  byId("clip-text").textContent = rounded(clip(), 2);
  byId("sector-text").textContent = sectorName();
  for (const id of ["low", "high"]) byId(`${id}-text`).textContent = `${rounded(at(ANGLE, setting(id)))}\u00b0`;
  for (const [name, id] of Object.entries(SLIDERS)) {
    byId(id).value = point[name];
    byId(`${id}-text`).textContent = place(AXES[name], point[name]);
  }
  drawCurve();
  drawGather();
  for (const id of IS_CUBE ? Object.keys(VIEWS) : ["image"]) drawStack(id);
}

// `samples` holds any of z, x and y.
function moveTo(samples) {
  for (const [name, sample] of Object.entries(samples)) point[name] = Math.max(0, Math.min(AXES[name].n - 1, sample));
  const { x, y } = point;
  if (!openFiles) {
    gather = heldGather(x, y);
    return draw();
  }
  return reading = gatherFromFiles(openFiles, x, y).then(found => {
    if (x !== point.x || y !== point.y) return;  // the point has moved on
    gather = found;
    draw();
  }, () => useFiles(null, "The file can no longer be read. "));
}

function useFiles(files, trouble = "") {
  openFiles = files;
  const wanted = content.hasLight ? "the binary files (.rsf@) of the gathers and of their illumination" : "the gathers' binary file (.rsf@)";
  const invitation = `${trouble}For the gather at every point, choose ${wanted}:`;
  byId("files-text").textContent = files ? `Each gather is now read from ${files[0].name}.` : invitation;
  return moveTo({});
}

for (const [id, [across, down]] of Object.entries({ ...VIEWS, gather: [null, "z"] })) {
  const sampleAt = (name, value) => Math.round((value - AXES[name].o) / (AXES[name].d || 1));
  byId(id).addEventListener("click", event => {
    const box = byId(id).getBoundingClientRect();
    const samples = { [down]: sampleAt(down, frames[id].downAt(event.clientY - box.top)) };
    if (across) samples[across] = sampleAt(across, frames[id].acrossAt(event.clientX - box.left));
    moveTo(samples);
    byId(id).focus();
  });
  byId(id).addEventListener("keydown", event => {
    const sideways = across || "x", deeper = id === "map" ? -Math.sign(Y.d) : 1, through = VIEWS[id]?.[2] ?? "y";
    const [name, step] = {
      ArrowLeft: [sideways, -1], ArrowRight: [sideways, 1], ArrowUp: [down, -deeper], ArrowDown: [down, deeper],
      PageUp: [through, -1], PageDown: [through, 1],
    }[event.key] ?? [];
    if (!name) return;
    event.preventDefault();
    moveTo({ [name]: point[name] + step });
  });
}
for (const [name, id] of Object.entries(SLIDERS)) {
  byId(id).max = AXES[name].n - 1;
  byId(id).addEventListener("input", () => moveTo({ [name]: setting(id) }));
  byId(`${id}-label`).hidden = !IS_CUBE;
}
for (const id of ["low", "high", "sector", "clip", "tint"]) byId(id).addEventListener("input", draw);
byId("files").addEventListener("change", () => {
  const matching = matchingFiles([...byId("files").files]).catch(() => null);
  reading = matching.then(files => useFiles(files, "That is not what this page was made from. "));
});
window.addEventListener("resize", draw);

// The 99th percentile of the stack's magnitude, on a sparse grid.
function percentileClip(valueAt) {
  const sizes = [];
  for (let y = 0; y < Y.n; y += Math.ceil(Y.n / 12)) {
    for (let x = 0; x < X.n; x += Math.ceil(X.n / (IS_CUBE ? 12 : 150))) {
      for (let z = 0; z < Z.n; z++) sizes.push(Math.abs(valueAt(z, x, y)));
    }
  }
  const live = Float32Array.from(sizes).filter(Boolean).sort();
  return live[Math.floor(0.99 * live.length)] || 1;
}

function start() {
  document.title = byId("title").textContent = content.title;
  const keys = IS_CUBE ? "the arrow keys, Page Up and Page Down move it" : "the arrow keys move it";
  byId("note").textContent = `Click the stack or the gather to choose a point; ${keys}. ${content.note}`;
  byId("low").max = byId("high").max = ANGLE.n - 1;
  byId("high").value = ANGLE.n - 1;
  byId("sector").max = AZIMUTH.n - 1;
  byId("sector-label").hidden = AZIMUTH.n === 1;
  byId("tint-label").hidden = !velocity;
  byId("files-label").hidden = !wholeStack;
  byId("across").hidden = byId("map").hidden = !IS_CUBE;
  byId("panels").classList.toggle("cube", IS_CUBE);
  const { valueAt } = stackOf(0, ANGLE.n - 1, ALL_SECTORS);
  usualClip = percentileClip(valueAt);
  const { x, y } = heldGather(point.x, point.y);
  const middle = Array.from({ length: Z.n }, (_, z) => Math.abs(valueAt(z, x, y)));
  Object.assign(point, { x, y, z: middle.indexOf(middle.reduce((a, b) => Math.max(a, b))) });
  useFiles(null);
  draw();  // again, since the first readout took room from the panels
}
start();
