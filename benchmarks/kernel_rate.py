"""Samples summed a second on one core, by the whole kernel and by its inner loop; and what that loop compiles to."""

import re
import time

import numpy as np

from kirchinv.compute.jit import kernel
from kirchinv.compute.simd import LANES
from kirchinv.compute.threads import aligned_zeros
from kirchinv.summation.banks import lookup
from kirchinv.summation.banks.trace_bank import FilteredTraces
from kirchinv.summation.loop.integrand import Workspace
from kirchinv.summation.loop.pairs import BATCH, LINK


def of_job(function, *arguments, **keys) -> tuple[float, float, float]:
    """Samples summed, then seconds in the kernel and in all. The kernel's share includes weights and binning."""
    migrate = FilteredTraces.migrate
    totals = [0, 0.0]

    def timed(*given):
        start = time.perf_counter()
        totals[0] += migrate(*given) * given[0].tiles.offsets.shape[1]
        totals[1] += time.perf_counter() - start

    FilteredTraces.migrate, start = staticmethod(timed), time.perf_counter()
    try:
        function(*arguments, **keys)
    finally:
        FilteredTraces.migrate = staticmethod(migrate)
    return float(totals[0]), totals[1], time.perf_counter() - start


@kernel
def _sum_traces(samples, work, image, repeats):
    for _ in range(repeats):
        for trace in range(len(samples)):
            stretch = lookup.Stretch(trace * samples.shape[1], 10.0, 0.0, 60.0, 19, repeats % 2 + 1)
            lookup.read_stretch(samples, stretch, work, 0, lookup.Target(image, 0, True))


def of_inner_loop() -> tuple[float, str]:
    """One weighted, interpolated sum with all in cache: its rate, and the registers of its packed multiply-adds."""
    traces, count, repeats = 64, 8 * LANES, 20000
    times, weights, patch_times = aligned_zeros(1, count), aligned_zeros(1, LANES), aligned_zeros(1, LANES)
    times[:], weights[:] = np.linspace(1, 1.5, count), 1
    patch_times[:] = times.reshape(LANES, -1).mean(axis=1)
    work = Workspace(*[weights] * len(Workspace._fields))._replace(
        times=times, patch_times=patch_times, windows=aligned_zeros(LANES), links=np.zeros((LINK, BATCH), np.int32)
    )
    arguments = aligned_zeros(traces, 64), work, aligned_zeros(count)
    _sum_traces(*arguments, 2)
    _sum_traces.recompile()  # code that comes from the cache cannot be inspected
    start = time.perf_counter()
    _sum_traces(*arguments, repeats)
    rate = traces * count * repeats / (time.perf_counter() - start)
    assembly = _sum_traces.inspect_asm(_sum_traces.signatures[0])
    return rate, ", ".join(sorted(set(re.findall(r"(?:vfmadd\d+ps|fmla)\s.*?([xyz]mm|\.4s)", assembly)))) or "none"
