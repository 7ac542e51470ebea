"""Angle gathers of a line from pairs of Gaussian beams."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from kirchinv.core.axes import Array, Axis, Blocks, Window
from kirchinv.core.cells import labels
from kirchinv.core.errors import require
from kirchinv.core.machine import thread_count
from kirchinv.core.survey import TraceStore
from kirchinv.filters.slant import split_parts
from kirchinv.filters.spectra import low_pass
from kirchinv.imaging.angle import Angles
from kirchinv.imaging.beam_fans import Fans
from kirchinv.imaging.beam_pairs import PAIR, ROW_FIELDS, Fan, Reading, Scratch, Shots, sum_beam_pairs
from kirchinv.imaging.beam_source import kept_frequencies, weighted_spectra
from kirchinv.imaging.common import ANGLE_TAPER, inversion_recipe, response
from kirchinv.parallel.blocks import Advance
from kirchinv.parallel.format_1 import digest
from kirchinv.parallel.simd import LANES
from kirchinv.parallel.threads import aligned_zeros, spans, thread_map
from kirchinv.rays.landing import Surface
from kirchinv.rays.medium import build_medium
from kirchinv.summation import measures
from kirchinv.summation import recipe as kinds
from kirchinv.summation.migration import image_pieces
from kirchinv.summation.recipe import Recipe
from kirchinv.summation.setting import Setting
from kirchinv.summation.stations import SmoothSurface, build_network
from kirchinv.summation.tiling import Tiling, tile_size

_RATE = 12.0  # least samples in a dominant period
_STRIP = 16  # tiles
_SPECTRA_BYTES = 2**27
_SCRATCH_BYTES = 2**25  # for each thread, about


def beam_angle_gathers(setting: Setting, angles: Angles, widths: tuple[float, float]) -> Blocks:
    """R times the source wavelet as (z, angle, x): sfkiangle's sum, with each Green's function a sum of beams.

        R = 16 pi Int Int dtheta_s dtheta_r delta((theta_r - theta_s) / 2 - theta) Int Int ds dr Bs Br fs fr D2

    B is a beam of beam_fans.py, `widths` bounds its width in wavelengths, and f = cos(b) / v. The inner integral keeps
    only the wave with both beams' slopes, so nothing migrates along the wrong branch.
    """
    frame, options, spread = setting.frame, setting.options, setting.spread
    require(angles.naz == 1, "naz= needs dim=3")
    measure = measures.whole_survey(spread, setting.taper, angles.oa >= 0)
    widest = min(angles.widest + angles.da + ANGLE_TAPER + 5, 90)
    recipe = inversion_recipe(setting, kinds.OPENING, measure, "r", widest)._replace(bins=angles.bins())
    paths = recipe.path, recipe.other_path if np.any(measure.other_spacing) else recipe.path
    path, other = (own._replace(first=(own.first[0] * options.antialias, 0.0)) for own in paths)

    medium, stations = build_medium(setting.velocity, frame), np.concatenate([setting.sources, setting.receivers])
    along = np.arange(stations[:, 0].min(), stations[:, 0].max() + widths[0], widths[0] / 2)
    depths = SmoothSurface.through(stations, widths[0])(np.column_stack([along, 0 * along]))[:, 2].copy()
    latest = float(setting.span[:, 1].max()) + 1
    one_way = min(latest, 0.55 * (latest + np.abs(spread.offsets).max() / medium.slowest) + 2 * widths[1])
    fans = Fans(
        medium,
        Surface(depths, float(along[0]), widths[0] / 2),
        one_way,
        math.radians(min(options.dipmax + widest, 130)),
        np.inf if options.aperture is None else options.aperture / frame.length,
        widths,
        options.kmah,
    )
    tiling, time, top = (
        Tiling.cheapest(frame.grid(setting.grid), tile_size(medium, options.tile)),
        frame.times(setting.survey.time),
        setting.band.top * frame.time,
    )
    size, f = kept_frequencies(time, top)
    gain = response(setting, "r", f) * low_pass(f, top) * f * np.exp(-2j * np.pi * f * time.o) * 2 / recipe.bins.step
    network = build_network(setting.sources, setting.receivers, 1.0, False, True)
    order = np.lexsort((network.ends[:, 1], network.ends[:, 0], labels(setting.sources[:, 0])))
    job = _Sum(
        setting.survey.traces,
        time,
        size,
        setting.rows[order],
        (spread.gathers.area * measure.taper)[order],
        network.ends[order],
        np.column_stack(
            [(network.anchors[network.anchor_of] + network.places[:, :3])[:, [0, 2]], network.places[:, 3]]
        ),
        (float(setting.span[:, 0].min()) - 1, latest),
        recipe._replace(path=path, other_path=other),
        fans,
        tiling,
        _reading(f, gain, top, tiling, medium.slowest),
    )
    return Blocks(setting.image_axes(*angles.axes), job.pieces(setting), keys=setting.keys)


def _reading(frequencies: Array, gain: Array, top: float, tiling: Tiling, slowest: float) -> Reading:
    half = 2 * tiling.radius / slowest + 0.1
    count = LANES * math.ceil((2 * half * max(_RATE, 4 * top) + 1) / LANES)
    rate, table = (count - 1) / (2 * half), aligned_zeros(-(-len(frequencies) // LANES) * LANES, 2, count)
    waves = (gain / np.sinc(frequencies / rate) ** 2)[:, None] * np.exp(
        2j * np.pi * np.outer(frequencies, np.linspace(-half, half, count))
    )
    table[: len(waves), 0], table[: len(waves), 1] = waves.real, -waves.imag
    return Reading(table, rate, tiling.offsets())


@dataclass(frozen=True)
class _Sum:
    """`rows`, `weights` and `ends` describe the traces, in order of source; `stations` are as in Shots."""

    data: TraceStore
    time: Axis
    size: int
    rows: Array
    weights: Array
    ends: Array
    stations: Array
    span: tuple[float, float]
    recipe: Recipe
    fans: Fans
    tiling: Tiling
    reading: Reading
    spectra_bytes: int = _SPECTRA_BYTES

    def pieces(self, setting: Setting) -> Iterator[tuple[Window, Array]]:
        setting = replace(setting, options=replace(setting.options, thread_bytes=_SCRATCH_BYTES))
        room = setting.options.room(2 * self.fans.medium.nodes.nbytes + 320 * len(self.rows))
        column = 12 * self.recipe.bins.count * self.tiling.points * self.tiling.counts[2]
        # A window about as wide as the aperture keeps the traces that each one looks through few.
        wide = self.fans.latest * self.fans.medium.fastest / abs(self.tiling.grid.x.d * self.tiling.shape[1])
        columns = min(room / 2 / column, wide, self.tiling.counts[1] // setting.options.least_blocks)
        job = replace(self, spectra_bytes=min(_SPECTRA_BYTES, room // 4))
        yield from image_pieces(job, self.tiling.windows(max(1, int(columns))), setting, "migrating beams")

    def format_1_fingerprint(self) -> str:
        return digest([getattr(self, field.name) for field in fields(self)[1:-1]], traces=self.data)

    def compute(self, part: Window, advance: Advance) -> Array:
        centres, x = self.tiling.centres(part)[:, [0, 2]], self.stations[:, 0]
        reach = min(self.fans.latest * self.fans.medium.fastest, self.fans.aperture + 4 * self.fans.widths[1])
        near = np.flatnonzero(
            ((x > centres[:, 0].min() - reach) & (x < centres[:, 0].max() + reach))[self.ends].all(axis=1)
        )
        image, local = aligned_zeros(len(centres), self.recipe.bins.count, self.tiling.points), threading.local()
        chunks = spans(len(near), self.spectra_bytes // (8 * len(self.reading.table)))
        for chunk in chunks:
            shots = self._shots(near[chunk])

            def add(strip: slice, shots: Shots = shots) -> None:
                for fan, tile in zip(self.fans.shoot(centres[strip], (x.min(), x.max())), image[strip], strict=True):
                    links = 24 * len(shots.stations)
                    while links and len(fan.rays):
                        links = sum_beam_pairs(
                            self.recipe, fan, shots, self.reading, self._scratch(local, fan, shots, links), tile
                        )
                advance((strip.stop - strip.start) / (len(centres) * len(chunks)))

            thread_map(add, spans(len(centres), min(_STRIP, -(-len(centres) // thread_count()))))
        return self.tiling.untiled(image, part)

    def _shots(self, traces: Array) -> Shots:
        count = len(self.reading.table)
        spectra = aligned_zeros(count // LANES, len(traces), PAIR, cleared=False)

        def fill(cut: slice) -> None:
            own = traces[cut]
            parts = split_parts(
                weighted_spectra(self.data[self.rows[own]], self.time, self.weights[own], self.size)[:, :count]
            )
            parts = np.pad(parts, [(0, 0), (0, 0), (0, count - parts.shape[2])])
            spectra[:, cut] = parts.reshape(len(own), 2, -1, LANES).transpose(2, 0, 1, 3).reshape(-1, len(own), PAIR)

        thread_map(fill, spans(len(traces), 256))
        used, ends = np.unique(self.ends[traces], return_inverse=True)
        sources, receivers = ends.reshape(-1, 2).T
        starts = np.append(np.flatnonzero(np.diff(sources, prepend=-1)), len(traces))
        step = 1 / (self.size * self.time.d)
        return Shots(spectra, starts, sources[starts[:-1]], receivers.copy(), self.stations[used], step, *self.span)

    def _scratch(self, local: threading.local, fan: Fan, shots: Shots, links: int) -> Scratch:
        """Each thread keeps its own for as long as it is large enough."""
        sizes = np.array([len(fan.rays), links, len(shots.stations), len(shots.starts)])
        if (sizes > getattr(local, "sizes", 0)).any():
            local.sizes = np.maximum(sizes * 5 // 4, getattr(local, "sizes", 0))
            beams, links, stations, count = local.sizes.tolist()
            local.work = Scratch(
                first=np.empty(stations + 1, np.int64),
                beam=np.empty(links, np.int64),
                factors=aligned_zeros(links, PAIR),
                advance=aligned_zeros(links, 3),
                number=np.empty(beams**2, np.int32),
                sums=aligned_zeros(beams**2 + 1, PAIR),
                traces=aligned_zeros(beams**2 + 1, self.reading.table.shape[2]),
                shot=aligned_zeros(beams, PAIR),
                touched=np.empty(count * (beams + 1), np.int32),
                rows=aligned_zeros(beams, self.tiling.points // LANES, ROW_FIELDS * LANES),
                points=aligned_zeros(3, self.tiling.points),
            )
        return local.work
