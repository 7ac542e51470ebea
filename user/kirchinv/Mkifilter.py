#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program
from kirchinv.core.errors import log, require

KEYS = [
    Key("nan", "string", "stop", "What NaN and infinite samples lead to.", ("stop", "zero")),
    Key("dc", "bool", False, "Remove each trace's mean."),
    Key(
        "despike",
        "float",
        None,
        "Replace samples this many times as large as their neighbours; 5 is a fair choice.",
        above=1,
    ),
    Key("shift", "float", 0.0, "Delay the traces by this many seconds."),
    Key(
        "wavelet",
        "file",
        None,
        "The source wavelet, on a time axis whose zero is the shot: shape it to zero phase and height 1.",
    ),
    Key("freq", "float", None, "Shape it to a Ricker wavelet of this peak frequency instead.", above=0),
    Key(
        "band",
        "floats",
        None,
        "Zero-phase band-pass in Hz: the two ends of the flat band, or four corners.",
        within=shared.NOT_NEGATIVE,
    ),
    Key("phase", "float", 0.0, "Advance the phase by this many degrees."),
    Key("hilbert", "bool", False, "Hilbert transform: a cosine becomes a sine."),
    Key(
        "inversion",
        "float",
        None,
        "Apply the inversion filter of this dimension. The migrations do so themselves.",
        (2, 2.5, 3),
    ),
    Key("tpow", "float", 0.0, "Multiply by time to this power. Gain spoils true amplitudes."),
    Key("agc", "float", None, "Automatic gain control, with a window of this many seconds.", above=0),
    Key("scale", "float", 1.0, "Multiply by this."),
    Key("vmute", "float", None, "Mute before tmute + offset / vmute.", above=0),
    Key("tmute", "float", None, "The mute's time at zero offset."),
    Key("tend", "float", None, "Mute after this time."),
    Key(
        "ramp",
        "float",
        None,
        "Length of the mutes' tapers in seconds. Default: ten samples.",
        within=shared.NOT_NEGATIVE,
    ),
    *shared.SURVEY,
]


@program(
    "sfkifilter",
    KEYS,
    "traces.rsf",
    "filtered.rsf",
    "sfkifilter < shots.rsf band=5,60 vmute=1500 tmute=0.1 > clean.rsf",
)
def main(run: Run) -> None:
    """Prepare traces for inversion.

    Input and output: time, then any axes. The steps act in the order of the keys below. Only vmute= needs geometry.
    """
    import dataclasses
    from collections.abc import Iterator

    import numpy as np

    from kirchinv.cli import inputs
    from kirchinv.core import units
    from kirchinv.core.axes import Array, Blocks, Window
    from kirchinv.filters.traces import TraceFilter
    from kirchinv.filters.wavelet import Wavelet
    from kirchinv.formats.surveys import AlignedTraces

    par, data = run.par, run.stdin
    require(data.header.dtype.kind != "c", f"{data.name} is complex, and should be real")
    keys = par.given(*(field.name for field in dataclasses.fields(TraceFilter)))
    if par.wavelet:
        keys["wavelet"] = Wavelet.of(run.read("wavelet"))
    steps = TraceFilter(**keys)
    time, offsets, traces = units.in_seconds(data.axes[0], data.name), None, data.rows()
    if par.t0 is not None:
        time = dataclasses.replace(time, o=par.t0)
    delays = np.broadcast_to(0.0, traces.shape[0])
    if par.vmute:
        survey = inputs.survey(run)
        offsets = np.hypot(*(survey.receivers - survey.sources)[:, :2].T)
        if isinstance(survey.traces, AlignedTraces):
            delays = survey.time.o + survey.traces.delays * time.d - time.o

    def pieces() -> Iterator[tuple[Window, Array]]:
        count, step, blank = traces.shape[0], max(1, 2**18 // time.n), True
        for start in range(0, count, step):
            rows = np.arange(start, min(count, start + step))
            filtered = steps(traces[rows], time, None if offsets is None else offsets[rows], delays[rows])
            blank = blank and not filtered.any()
            yield (slice(start, start + step),), filtered
        if blank:
            log.warning("the output is zero everywhere; times are in seconds, and vmute= in length per second")

    run.write(
        Blocks(data.axes, pieces(), data.header.keys.get("unit", ""), inputs.geometry_keys(run, data), by_trace=True)
    )


if __name__ == "__main__":
    main()
