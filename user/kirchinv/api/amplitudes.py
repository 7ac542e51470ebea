"""What is read from migrated gathers: horizons, AVA, and the scale of R."""

from __future__ import annotations

import math
import pickle
import tempfile
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kirchinv.api import references
from kirchinv.api.call import Call, Source
from kirchinv.api.gathers import GATHERS
from kirchinv.api.method import method
from kirchinv.api.streaming import FITTING_BYTES, StoredImage, by_last_axis, in_batches, slabs
from kirchinv.core import domains, notes
from kirchinv.core.axes import Array, Axis, Blocks, Field, Window
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_angle, is_azimuth, is_gather
from kirchinv.core.machine import require_memory
from kirchinv.core.selection import nearest_sample
from kirchinv.parameters.amplitudes import (
    AlongHorizon,
    AvaFit,
    AzimuthalAva,
    Calibration,
    HorizonTable,
    Tracking,
    TrackingOutputs,
)
from kirchinv.parameters.wells import WELL_KEYS, Well

_IMAGE = "image: An image or migrated gathers: a Field, or the path of an RSF file."
_FEWEST_TRACKED = 3  # traces: on fewer, the seed has not found a reflector
_BYTES_HELD = 2**22  # of a result that waits to be written: a smaller one need not go to disk
_BYTES_PER_AMPLITUDE = 40  # along a horizon: itself, and the copies and weights of its fit
_FIT_BYTES = 2**24  # for the slab that is read, beyond what a process without kernels has to spare


@method(
    program="sfkihorizon",
    groups=(Tracking, TrackingOutputs, HorizonTable),
    input=_IMAGE,
    positional=("seed",),
    stdin="image.rsf",
    stdout="horizon.rsf",
    example="sfkihorizon < image.rsf seed=3000,1250 polarity=trough > horizon.rsf",
    python_example="depths = ki.horizon(image.sel(x=(200, 900)), seed=(600, 300))",
)
def horizon(call: Call) -> Field:
    """Track a reflector from a seed point, with its polarity held.

    Input: an image (depth or time, x, [y]), or gathers, which are stacked. Output: the depth or time (x, [y]) of the
    peak or trough at the seed. Where the reflector is lost, as at a fault, the nearest value is repeated.
    """
    call = call.with_images("")
    call.need("seed")
    depths, confidence = _tracked(call, call.take(Tracking))
    call.output("confidence", lambda: confidence)
    if "table" in call:
        from kirchinv.api.horizon_files import picks_of, write_table

        tracked = replace(depths, values=np.where(confidence.values > 0, depths.values, np.nan))
        write_table(call, picks_of(tracked, "the horizon"))
    return depths


def _tracked(call: Call, keys: Tracking) -> tuple[Field, Field]:
    """The depth or time (x, [y]) of the reflector at seed=, and the confidence, which is zero where it was lost."""
    from kirchinv.interpretation import horizons

    image = _stacked_input(call)
    z, x, y, *beyond = *image.axes, Axis(1), Axis(1)
    require(all(axis.n == 1 for axis in beyond), "the image should have no axis after x and y")
    is_areal = y.n > 1
    axes = (x, y) if is_areal else (x,)
    require(len(keys.seed) == len(axes) + 1, f"seed= should be {'x,y,z' if is_areal else 'x,z'} for this image")
    require(keys.polarity != "either", "polarity=either is for window=; a tracked horizon is a peak or a trough")
    column = nearest_sample(x.values, x.d, keys.seed[0], "seed")
    line = nearest_sample(y.values, y.d, keys.seed[1], "seed") if is_areal else 0
    nearest_sample(z.values, z.d, keys.seed[-1], "seed")  # refuses a depth outside the image
    seed = (line, column, z.index(keys.seed[-1]))
    samples, confidence = horizons.track(image.traces, (y.n, x.n), seed, keys.polarity, keys.likeness)
    require(
        np.count_nonzero(confidence) >= min(_FEWEST_TRACKED, confidence.size),
        "no reflector can be followed from seed=; check its depth, or lower likeness=",
    )
    if not confidence.all():
        log.warning(
            f"the reflector was tracked on {100 * (confidence > 0).mean():.0f} % of the traces; beyond those, "
            "its nearest depth is repeated"
        )
    is_doubtful = (confidence > 0) & (confidence < keys.likeness)
    if is_doubtful.any():
        log.warning(
            f"on {is_doubtful.sum()} trace(s) the horizon may have passed onto another bed, as at a fault; "
            "sfkihorizon confidence= shows where"
        )
    depths = z.o + z.d * samples
    return (
        Field(depths.astype(np.float32), axes, z.unit, image.keys | {"label": z.label}),
        Field(confidence.astype(np.float32), axes, keys=image.keys | {"label": "Confidence"}),
    )


def _stacked_input(call: Call) -> StoredImage:
    """The input if it is an image, and else the stack of its gathers."""
    from kirchinv.interpretation import stacks

    data = call.source()
    require(
        data.axes[1:2] == () or data.axes[1].label != "Trace",
        f"axis 2 of {data.name} only counts traces; read it with sfkisegy tfile=, so that its headers place them",
    )
    if not is_gather(data.axes):
        return StoredImage.of(data)
    return StoredImage.of_gathers(data, stacks.stack, call.files)


def _in_memory(result: Field | Blocks) -> Field:
    return result.assemble() if isinstance(result, Blocks) else result


@method(
    program="sfkiava",
    groups=(AlongHorizon, AvaFit, AzimuthalAva),
    input=GATHERS,
    positional=("horizon",),
    stdin="gathers.rsf",
    stdout="ava.rsf",
    example="sfkiava < gathers.rsf seed=3000,1250 robust=y fit=terms.rsf error=errors.rsf > ava.rsf",
    python_example=("intercept_and_gradient = ki.ava(gathers)\nr_against_angle = ki.ava(gathers, horizon=300)"),
    references=(references.SHUEY, references.RUEGER),
)
def ava(call: Call) -> Field | Blocks:
    """Amplitude against angle (AVA): R along a horizon, or sections of intercept and gradient.

    Input: angle gathers (depth, angle, [azimuth,] x, [y]).
    Output with horizon= or seed=: R (angle, [azimuth,] x, [y,] [horizon]).
    Output without: the intercept A, the gradient B and, with terms=3, the curvature C of

        R = A + B sin^2(angle) + C (tan^2(angle) - sin^2(angle))

    at every point, as (depth, [azimuth,] x, [y,] term). A term that the covered angles cannot determine is zero,
    and its error is infinite.

    With azimuth sectors, anisotropy= gets the size and direction in B + size cos 2(azimuth - direction), at every point
    or along the horizon; sfkiplot draws their map. The direction is that of the greatest gradient, in degrees from x
    towards y, and the bearing is the same clockwise from north. Both are -1 where they are not determined. Fractures
    strike either along that direction or across it.
    """
    from kirchinv.interpretation.ava import fitted_curves
    from kirchinv.interpretation.missing_terms import with_remark_on_missing_terms

    call = call.with_images("", "illum")
    keys = call.take(AlongHorizon)
    fit = call.take(AvaFit)
    data = call.source()
    if data.keys.get(notes.GAINED):
        log.warning("the gathers come from gained traces, so their amplitudes and their change with angle are not R's")
    has_horizon = "horizon" in call or "seed" in call
    call.unused("window polarity fit mix", has_horizon, "without horizon= or seed=")
    azimuthal = call.take(AzimuthalAva)
    call.unused("covered", azimuthal.anisotropy, "without anisotropy=")
    if azimuthal.anisotropy:
        _require_covered_sectors(call, azimuthal, data)
    curves, smoothing = _curves(call, keys, data) if has_horizon else (None, None)
    if curves is not None and fit.mix:
        from kirchinv.interpretation.mixing import mixed_curves

        curves = mixed_curves(curves, fit.mix)
    if azimuthal.anisotropy:
        _write_anisotropy(call, keys, fit, data, curves, smoothing)
    if curves is None:
        return with_remark_on_missing_terms(_sections(call, keys, fit, data))
    if fit.fit or fit.error:
        terms, errors = fitted_curves(curves, keys, fit, smoothing)
        call.output("fit", lambda: with_remark_on_missing_terms(terms))
        call.output("error", lambda: errors)
    return curves


def _require_covered_sectors(call: Call, azimuthal: AzimuthalAva, data: Source) -> None:
    """Refuse gathers that cannot show anisotropy, before any work is done."""
    from kirchinv.interpretation.azimuthal_ava import sectors_of

    sectors_of(data.axes, data.keys)
    require(
        "illum" in call or azimuthal.covered,
        "anisotropy= needs illum= from sfkiangle, since a sector that fades looks like anisotropy; "
        "if none fades, say covered=y",
    )


def _write_anisotropy(
    call: Call, keys: AlongHorizon, fit: AvaFit, data: Source, curves: Field | None, smoothing: Array | None
) -> None:
    """The gradient's variation with azimuth: along the horizon if its `curves` are given, and else at every point."""
    from kirchinv.interpretation.azimuthal_ava import Tally, anisotropy_maps, anisotropy_volumes

    tally = Tally()

    def volumes(gathers: Field, lit: Field | None) -> Field:
        return tally.add(anisotropy_volumes(gathers, keys, fit, lit))

    if curves is None:
        call.output("anisotropy", lambda: by_last_axis(volumes, data, call.optional_source("illum"), FITTING_BYTES))
    else:
        call.output("anisotropy", lambda: tally.add(anisotropy_maps(curves, keys, fit, smoothing)))
    tally.report(keys)


def _sections(call: Call, keys: AlongHorizon, fit: AvaFit, data: Source) -> Field | Blocks:
    """The fitted terms at every point. Their standard errors go to error=."""
    from kirchinv.interpretation.ava import fitted_sections

    illumination = call.optional_source("illum")

    def terms_and_errors(gathers: Field, lit: Field | None) -> tuple[Field, Field]:
        return fitted_sections(gathers, keys, fit, lit)

    if not fit.error:
        return by_last_axis(lambda gathers, lit: terms_and_errors(gathers, lit)[0], data, illumination, FITTING_BYTES)

    # One fit gives both results, but error= is written first. Meanwhile the terms wait in a temporary file.
    waiting_terms = call.files.enter_context(
        tempfile.SpooledTemporaryFile(_BYTES_HELD, dir=call.files.scratch)  # noqa: SIM115
    )

    def errors_of_slab(gathers: Field, lit: Field | None) -> Field:
        terms, errors = terms_and_errors(gathers, lit)
        pickle.dump(terms, waiting_terms)
        return errors

    call.output("error", lambda: by_last_axis(errors_of_slab, data, illumination, FITTING_BYTES))
    waiting_terms.seek(0)
    return by_last_axis(lambda gathers, lit: pickle.load(waiting_terms), data, None, FITTING_BYTES)


def _curves(call: Call, keys: AlongHorizon, data: Source) -> tuple[Field, Array | None]:
    """R against angle along the horizon, and zero where tracking lost it; and how far it was smoothed over angle.

    An image counts as the one angle zero.
    """
    from kirchinv.api.horizon_files import along_image
    from kirchinv.interpretation.ava import (
        FULLY_LIT,
        LIT,
        along_horizon,
        covered_stack,
        horizon_samples,
        moved_to_peaks,
        require_angles,
        smoothing_at,
    )

    depths: Field | float
    confidence: Field | None
    if keys.seed:
        depths, confidence = _tracked(call, keys)
    else:
        depths, confidence = along_image(call, "horizon", data)
        if confidence is not None and not confidence.all():
            log.warning(
                f"the horizon is absent from {100 * (1 - confidence.mean()):.3g} % of the traces, where R is zero"
            )
    illumination = call.optional_source("illum")
    if "r" in call and not is_gather(data.axes):
        data = data.on_axes((data.axes[0], Axis(1, 0, 1, "Angle"), *data.axes[1:]))
    require_angles(data.axes)
    trace_count = math.prod(axis.n for axis in data.axes[1:])
    require_memory(_BYTES_PER_AMPLITUDE * trace_count + _FIT_BYTES, "R along the horizon")
    samples = horizon_samples(data.axes, depths)
    require_memory(_BYTES_PER_AMPLITUDE * trace_count * len(samples) + _FIT_BYTES, "R along the horizons")
    samples = samples.reshape(len(samples), -1)
    if keys.window:
        stacks = (covered_stack(gathers, lit) for gathers, lit in slabs(data, illumination))
        samples = moved_to_peaks(samples, stacks, keys.window, keys.polarity)
    gathers_done = 0
    least_light = FULLY_LIT if "anisotropy" in call else LIT

    def curves_of_slab(gathers: Field, lit: Field | None) -> Field:
        nonlocal gathers_done
        start = gathers_done
        gathers_done += math.prod(axis.n for axis in gathers.axes[2:] if not is_azimuth(axis))
        return along_horizon(gathers, samples[:, start:gathers_done], lit, least_light)

    curves = _in_memory(by_last_axis(curves_of_slab, data, illumination))
    z = data.axes[0]
    smoothing = smoothing_at(data.keys, z, z.o + z.d * samples)
    if confidence is None:
        return curves, smoothing
    is_tracked = confidence.values.reshape(-1, 1) > 0
    tracked_curves = curves.values.reshape(confidence.size, -1) * is_tracked
    return replace(curves, values=tracked_curves.reshape(curves.shape)), smoothing


@method(
    program="sfkiscale",
    groups=(Calibration, Well, AlongHorizon),
    input=_IMAGE,
    stdin="gathers.rsf",
    stdout="scaled.rsf",
    example="sfkiscale < gathers.rsf well=well.las at=3200 > scaled.rsf",
    python_example="scaled = ki.calibrate(5 * gathers.sel(x=(300, 700)), r=0.1, horizon=300)",
)
def calibrate(call: Call) -> Blocks:
    """Scale gathers or an image to R, by a known reflector or a well log.

    Field data have a source of unknown strength, so their image is R times one unknown factor. This finds it, on the
    intercept of angle gathers or on the image itself, and divides by it. The output's header gives the multiplier as
    calibration=. A negative one means that the polarity was reversed.
    """
    call = call.with_images("", "illum")
    keys = call.take(Calibration)
    along = call.take(AlongHorizon)
    data = call.source()
    require(("well" in call) != bool(keys.r), "give well= and at=, or r= (not zero) and horizon= or seed=")
    call.unused(f"{WELL_KEYS} datum", "well" in call, "without well=")
    require(not is_gather(data.axes) or is_angle(data.axes[1]), "the input should be an image or angle gathers")
    if data.keys.get(notes.GAINED):
        log.warning("the input comes from gained traces, so no one factor brings it to R")
    factor = _factor_on_horizon(call, keys.r, along, data) if keys.r else _factor_at_well(call, keys, along, data)

    def pieces() -> Iterator[tuple[Window, Array]]:
        for rows, values, _ in in_batches(data, 1):
            yield (slice(rows[0], rows[-1] + 1),), values * np.float32(factor)

    return Blocks(data.axes, pieces(), "", data.keys | {notes.CALIBRATION: f"{factor:.6g}"}, by_trace=True)


def _factor_on_horizon(call: Call, known_r: float, along: AlongHorizon, data: Source) -> float:
    """The multiplier that brings the median amplitude or intercept along the horizon to `known_r`."""
    from kirchinv.interpretation.ava import fitted_curves
    from kirchinv.interpretation.calibration import without_faded_sectors

    require("horizon" in call or along.seed, "r= needs horizon= or seed=, to say which reflector has it")
    curves, _ = _curves(call, along, data)
    if is_gather(data.axes):
        terms, _ = fitted_curves(curves, along, AvaFit(robust=True))
        amplitudes = terms.values[0]  # the intercept
        if is_azimuth(terms.axis(1)) and "illum" not in call:
            amplitudes = without_faded_sectors(amplitudes.reshape(-1, terms.axis(1).n, 1))
    else:
        amplitudes = curves.values
    require(amplitudes.any(), "the input is zero along the horizon")
    lower_quartile, median, upper_quartile = np.percentile(amplitudes[amplitudes != 0], [25, 50, 75])
    spread = upper_quartile - lower_quartile
    require(spread < abs(median), "the amplitude along the horizon varies by more than its size; see window= and seed=")
    factor = known_r / float(median)
    log.info(f"multiplied by {factor:.4g}; half of the horizon is within {50 * spread / abs(median):.0f} % of r")
    return factor


def _factor_at_well(call: Call, keys: Calibration, along: AlongHorizon, data: Source) -> float:
    """The multiplier that ties the image or the intercept at at= to the synthetic of the well's log."""
    from kirchinv.api.along_well import trace_along_well, well_in_image
    from kirchinv.interpretation.calibration import well_tie

    z = data.axes[0]
    require(domains.domain_of(z) != "time", "a well is tied in depth; convert the input with sfkiconvert")
    well = well_in_image(call, data, keys.at)
    if well.densities is None:
        log.warning("the well has no density, so its R comes from velocity alone, and is usually too small")
    tie = well_tie(trace_along_well(call, along, data, well), z, well, keys.freq)
    log.info(
        f"multiplied by {tie.factor:.4g}; the image is {1e3 * tie.delay:.2g} ms late on the log, and their"
        f" correlation is {tie.correlation:.2f}"
    )
    return tie.factor
