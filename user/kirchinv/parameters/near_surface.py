"""The parameters of first breaks and their tomography."""

from __future__ import annotations

from kirchinv.parameters.declaration import File, Keys, Output, group, iterations, key


@group
class BreakPicking(Keys):
    assume: str = key(
        "auto",
        "The pulse's phase. A minimum-phase pulse is picked at its onset, and a zero-phase one at its peak. auto takes "
        "zero if the headers say that the traces are correlated vibroseis.",
        choices=("auto", "minimum", "zero"),
    )
    picks: File = key(
        None,
        "Take the picks from this text table instead. Its heading names a column time, in s or as time_ms, and columns "
        "that tell the trace: sx and gx (with sy and gy), or fldr and tracf, or trace. confidence is optional.",
    )
    weight: Output = key(None, "Also write the confidence of each pick, from 0 to 1.")
    reciprocity: Output = key(
        None, "Also write each pick less that of the trace with source and receiver swapped, or NaN if there is none."
    )
    table: str | None = key(None, "Also write the picks to this text file, which can be edited and given as picks=.")


@group
class Refraction(Keys):
    weight: File = key(None, "The confidence of each pick, as sfkibreaks writes it. Default: all alike.")
    maxoffset: float | None = key(None, "Leave out the picks at longer offsets.", "length", above=0)
    dx: float | None = key(
        None,
        "Step between the model's columns. Default: two receiver steps, or more on a sparse 3-D survey.",
        "length",
        above=0,
    )
    depth: float | None = key(
        None, "The model's thickness under the ground. Default: a quarter of the longest offset.", "length", above=0
    )
    smooth: float = key(1.0, "More gives a smoother model, which fits the picks less closely.", within=(0.01, 100))
    niter: int = iterations(8, "Most updates, each with new rays.", least=1)
    vrep: float | None = key(
        None,
        "The replacement velocity of the statics. Default: that of the bedrock, where the longer rays turn; "
        "on an area, it then varies smoothly.",
        "length/s",
        above=0,
    )
    coverage: Output = key(None, "Also write the density of rays, over its mean. The model is a guess where it is 0.")
    residuals: Output = key(None, "Also write each pick less its time through the model.")
    statics: Output = key(None, "Also write the delays of each trace's shot and receiver, for sfkifilter statics=.")
    corrected: Output = key(
        None, "Also write the first breaks less those statics, for sfkifilter breaks=. The model fills in bad picks."
    )
    replaced: Output = key(
        None,
        "Also write the velocity that holds after the statics: the model, but never slower than vrep. It is NaN below "
        "the rays. For sfkimva shallow=.",
    )


@group
class Shallow(Keys):
    shallow: File = key(
        None,
        "The velocity near the surface, NaN where it is not known, as from sfkirefract replaced=. It is merged into "
        "the top of the starting model, and is not updated.",
        "length/s",
    )
