// The viewer's samples. Every z, x and y here is the number of a sample in the whole file.
const byId = id => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const [Z, ANGLE, AZIMUTH, X, Y] = content.axes;
const ALL_SECTORS = -1;
const LEAST_FOLD = 0.25;  // of the angles: a sample with fewer is not raised to full strength in a stack
const LIT = 0.5;  // as in sfkiava, angles that are lit less count as not covered
const SAME_SAMPLE = 1e-3;  // of a gather's peak: float16 rounds by half of that
const HALF_FLOATS = Float32Array.from({ length: 65536 }, (_, bits) => {
  const exponent = (bits >> 10) & 31;
  const fraction = (bits & 1023) / 1024;
  const size = exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14;
  return bits >> 15 ? -size : size;
});

function decoded(text, Kind) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Kind(bytes.buffer);
}

function layerOf(held, Kind) {
  if (!held) return null;
  const [z, x, y] = held.kept;
  return { ...held, z, x, y, samples: decoded(held.samples, Kind), scales: held.scales && decoded(held.scales, Float32Array) };
}
const gathers = layerOf(content.gathers, Uint16Array);
const wholeStack = layerOf(content.stack, Int8Array);
const velocity = layerOf(content.velocity, Uint16Array);

// Of the samples that a layer keeps along an axis: the rank of the nearest to `sample`, and the sample of a rank.
const rankOf = (kept, sample) => Math.max(0, Math.min(kept.n - 1, Math.round((sample - kept.first) / kept.step)));
const sampleOf = (kept, rank) => kept.first + rank * kept.step;
const positionIn = (layer, x, y) => rankOf(layer.y, y) * layer.x.n + rankOf(layer.x, x);

// A gather has its own x, y and kept depths, and read(sector, angle, rank of the depth).
function heldGather(x, y) {
  const position = positionIn(gathers, x, y);
  const read = (sector, angle, rank) => {
    const trace = (position * AZIMUTH.n + sector) * ANGLE.n + angle;
    return HALF_FLOATS[gathers.samples[trace * gathers.z.n + rank]] * gathers.scales[position];
  };
  return { x: sampleOf(gathers.x, rankOf(gathers.x, x)), y: sampleOf(gathers.y, rankOf(gathers.y, y)), z: gathers.z, read };
}

// One sector's sample, or the mean of the sectors that have one.
function amplitude(gather, sector, angle, rank) {
  if (sector !== ALL_SECTORS) return gather.read(sector, angle, rank);
  let sum = 0, count = 0;
  for (let each = 0; each < AZIMUTH.n; each++) {
    const value = gather.read(each, angle, rank);
    sum += value;
    if (value) count++;
  }
  return count ? sum / count : 0;
}

// The layer that gives the stack of these angles and this sector, and its value at (z, x, y).
function stackOf(low, high, sector) {
  if (wholeStack && low === 0 && high === ANGLE.n - 1 && sector === ALL_SECTORS) {
    const valueAt = (z, x, y) => {
      const position = positionIn(wholeStack, x, y);
      const root = wholeStack.samples[position * wholeStack.z.n + rankOf(wholeStack.z, z)];
      return root * Math.abs(root) * wholeStack.scales[position];
    };
    return { layer: wholeStack, valueAt };
  }
  const valueAt = (z, x, y) => {
    const gather = heldGather(x, y), rank = rankOf(gather.z, z);
    let sum = 0, count = 0;
    for (let angle = low; angle <= high; angle++) {
      const value = amplitude(gather, sector, angle, rank);
      sum += value;
      if (value) count++;
    }
    return sum / Math.max(count, LEAST_FOLD * (high - low + 1));
  };
  return { layer: gathers, valueAt };
}

const velocityLevel = (z, x, y) => velocity.samples[positionIn(velocity, x, y) * velocity.z.n + rankOf(velocity.z, z)];

// The velocity of the nearest sample that the page holds, and whether that is the very point.
function velocityAt(z, x, y) {
  const isExact = [[velocity.z, z], [velocity.x, x], [velocity.y, y]].every(
    ([kept, sample]) => sampleOf(kept, rankOf(kept, sample)) === sample);
  return { value: velocity.low + (velocity.high - velocity.low) * velocityLevel(z, x, y) / 65535, isExact };
}

// The gather at (x, y), from the user's own files of float32 samples. An RSF header may come before the samples.
async function gatherFromFiles([data, light], x, y) {
  const length = 4 * Z.n * ANGLE.n * AZIMUTH.n;
  async function samplesIn(file) {
    const start = file.size - length * X.n * Y.n + length * (y * X.n + x);
    return new Float32Array(await file.slice(start, start + length).arrayBuffer());
  }
  let values = await samplesIn(data);
  if (light) {
    const illumination = await samplesIn(light);
    values = values.map((value, i) => illumination[i] > LIT ? value / illumination[i] : 0);
  }
  const read = (sector, angle, rank) => values[(sector * ANGLE.n + angle) * Z.n + rank];
  return { x, y, z: { first: 0, step: 1, n: Z.n }, read };
}

// Of the files chosen, the gathers and any illumination that reproduce the page's strongest gather; or null.
async function matchingFiles(chosen) {
  const large = chosen.filter(file => file.size >= 4 * Z.n * ANGLE.n * AZIMUTH.n * X.n * Y.n);
  const candidates = content.hasLight ? large.flatMap(data => large.map(light => [data, light])) : large.map(data => [data]);
  const strongest = gathers.scales.indexOf(gathers.scales.reduce((a, b) => Math.max(a, b)));
  const held = heldGather(sampleOf(gathers.x, strongest % gathers.x.n), sampleOf(gathers.y, Math.floor(strongest / gathers.x.n)));
  const tolerance = SAME_SAMPLE * 2 ** 15 * gathers.scales[strongest];
  for (const files of candidates) {
    if (agree(held, await gatherFromFiles(files, held.x, held.y), tolerance)) return files;
  }
  return null;
}

function agree(held, whole, tolerance) {
  for (let sector = 0; sector < AZIMUTH.n; sector++) {
    for (let angle = 0; angle < ANGLE.n; angle++) {
      for (let rank = 0; rank < held.z.n; rank++) {
        const difference = held.read(sector, angle, rank) - whole.read(sector, angle, sampleOf(held.z, rank));
        if (!(Math.abs(difference) <= tolerance)) return false;
      }
    }
  }
  return true;
}
