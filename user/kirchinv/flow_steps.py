"""What the flows for raw field surveys, marine and land, have in common."""

from __future__ import annotations

import atexit
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from SCons import Script

from kirchinv.core.axes import Field
from kirchinv.core.gathers import lateral_axes
from kirchinv.flow import Errors, Flow, Result, Step, copy, keys_for, own_key, stop
from kirchinv.flow_checks import BruteStacks, Row, near_surface_figure
from kirchinv.flow_project import runner
from kirchinv.flow_survey import SECTORS, SurveyKind, kind_of_input
from kirchinv.flow_velocity import find_velocity, well_keys

_MUTES = "vmute tmute vinner tinner tend ramp"
_SAMPLES_JUDGED = 2**22  # of the gathers: hundreds of them, which give their flatness to two decimals
_IMAGE = "pclip=98 height=7"


class Steps:
    """A chain of steps from the file `source`. On the command line, skip= leaves out any of those in `names`."""

    def __init__(self, source: str, names: str, kind: SurveyKind | None = None) -> None:
        """This also describes the survey, and applies the user's selection of traces. The survey's `kind` is read
        from the user's file. Give it if the flow itself makes the traces of an areal survey."""
        runner().lanes.open()
        known = [*names.split(), "mute", "tomography", "radon", "flatten", "fractures"]
        self.kind = kind or kind_of_input(source)
        self.raw = source
        self.last = source
        self.skipped = set(filter(None, own_key("skip").split(",")))
        self.geometry = keys_for("sfkiinfo")
        if unknown := self.skipped - set(known):
            stop(f"skip={unknown.pop()}: the steps are {', '.join(known)}")
        self.hints: dict[str, str] = {}
        self._has_near_surface = False
        atexit.register(self._explain_failures)
        Flow("summary.txt", source, f"sfkiinfo survey=y {self.geometry}")
        Result("geometry", source, f"sfkiplot kind=geometry {self.geometry}")
        if self.kind.is_areal:
            Result("fold", source, f"sfkiplot kind=fold {self.geometry}")
        self._stacks = BruteStacks(source, self.geometry)
        if clearing := keys_for("sfkifilter", "nan"):
            self.traces("finite", f"sfkifilter {clearing}", "Without NaN", subtracts=False)
        if conditions := keys_for("sfkiselect", "keep drop"):
            self.traces("select", f"sfkiselect {conditions}", "Selection", subtracts=False)

    def traces(self, name: str, command: str, title: str, subtracts: bool = True) -> None:
        """Run a program on the traces. Draw shots and the brute stack before and after it; and what it removed, if it
        `subtracts`."""
        look = f"gather=shot autogain=y pclip=98 title='{title}' {self.geometry}"
        self._step(name, [], f"{command} {self.geometry}", look, subtracts)
        if name not in self.skipped:
            self._stacks.after(name, title)

    def near_surface(self) -> None:
        """Pick the first breaks of the traces so far, and find the near surface from them."""
        if "refraction" in self.skipped:
            return
        self._has_near_surface = True
        picking = f"sfkibreaks weight=${{TARGETS[1]}} table=${{TARGETS[2]}} {keys_for('sfkibreaks', without='table')}"
        Flow("breaks confidence breaks.txt", self.last, picking)
        look = f"gather=shot autogain=y title='First breaks' height=7 {self.geometry}"
        Result("breaks", [self.last, "breaks"], f"sfkiplot breaks=${{SOURCES[1]}} {look}")
        outputs = "coverage=${TARGETS[1]} residuals=${TARGETS[2]} statics=${TARGETS[3]} corrected=${TARGETS[4]}"
        tomography = f"sfkirefract weight=${{SOURCES[1]}} {outputs} replaced=${{TARGETS[5]}}"
        Flow(
            "near near-coverage near-residuals near-statics near-breaks near-bedrock",
            "breaks confidence",
            f"{tomography} {keys_for('sfkirefract', without='weight dx smooth niter')}",
        )
        Step("Fig/near.png", "near near-coverage", near_surface_figure)
        for name in "breaks", "near":
            self.hints[f"{name}.rsf"] = f"to go on without this step, give {self._skipping('refraction')}"

    def deconvolution(self) -> None:
        """Surface-consistent, to a Ricker wavelet in the band that stacks, and in time with any first breaks."""
        guides = f"brute={self._stacks.files[-1]}.rsf"
        if self._has_near_surface:
            guides += " breaks=breaks.rsf"
        command = f"sfkidecon decon=ricker design=surface {guides} {keys_for('sfkidecon', without='brute breaks')}"
        self.traces("decon", command, "Deconvolution", subtracts=False)

    def refraction_statics(self) -> None:
        """Take out the delays that `near_surface` found."""
        command = "sfkifilter statics=near-statics.rsf slant=y"
        self.traces("refraction", command, "Refraction statics", subtracts=False)

    def residual_statics(self) -> None:
        slow = "slow=n" if self._has_near_surface else ""
        keys = f"{keys_for('sfkistatics')} {keys_for('sfkistatics', 'vel')}"
        self.traces("statics", f"sfkistatics {slow} {keys}", "Residual statics", subtracts=False)

    def ground_roll(self) -> None:
        """On an area, what the fan filter leaves is subtracted and not muted, so that the angles under it keep R."""
        remedy = "predict=y" if self.kind.is_areal else "cone=y"
        self.traces("fan", f"sfkifan {remedy} {keys_for('sfkifan')}", "Slow linear noise")

    def multiples(self, steering: str) -> None:
        """On a line they are predicted. An area lacks the traces for that, so there they are told by their moveout,
        against the user's velocity or against stacking velocities that are picked with the keys `steering`."""
        if not self.kind.is_areal:
            prediction = f"sfkimultiple {keys_for('sfkimultiple', without='aperture dx niter')}"
            self.traces("multiple", prediction, "Surface multiples")
            return
        velocity = keys_for("sfkiradon", "vel veltype")
        if "vel" not in Script.ARGUMENTS and "multiple" not in self.skipped:
            scan = f"sfkivscan {keys_for('sfkivscan', without='dx dy width')}"
            Flow("stacking-picks", self.last, f"{scan} | sfkipick {steering} {keys_for('sfkipick')}")
            Step("stacking", "stacking-picks", _primary_picks)
            self.hints["stacking-picks.rsf"] = f"give vel=, or {self._skipping('multiple')}"
            velocity = "vel=stacking.rsf"
        self.traces("multiple", f"sfkiradon nmo=y {velocity}", "Multiples, by Radon")

    def mute(self) -> None:
        """The first arrivals, along their picks if there are any; and then the user's own filters."""
        follows_picks = self._has_near_surface and "vmute" not in Script.ARGUMENTS
        along = "breaks=near-breaks.rsf" if follows_picks else ""
        self.traces("mute", f"sfkifilter automute=y {along} {keys_for('sfkifilter', _MUTES)}", "Mute")
        if filters := keys_for("sfkifilter", "dc despike shift band phase tpow agc scale"):
            self.traces("filter", f"sfkifilter {filters}", "Filters", subtracts=False)

    def image(self, steering: str = "", medium: str = "") -> None:
        """From the traces so far to all the products. `steering` holds keys for velocity analysis, and `medium` for
        the migrations."""
        Flow("clean", self.last, "sfkifilter")
        Result("spectra", [self.raw, "clean"], "sfkiplot kind=spectrum tpow=1 more=${SOURCES[1]} names=Raw:Processed")
        if "vel" in Script.ARGUMENTS:
            self.vel = keys_for("sfkiangle", "vel veltype")
        else:
            self.vel = self._velocity(steering, medium)
        if self.kind.is_areal:
            medium += " bearing=survey"
        self._structure(medium)
        if self.kind.is_areal:  # near the edges, a dip of a few degrees changes the illumination much
            medium += " illumimage=balanced-depth.rsf"
        self._gathers(medium)
        self._products()
        if self.kind.is_areal:
            self._maps()
        if self.kind.is_wide and "fractures" not in self.skipped:
            self._fractures(medium)

    def _step(self, name: str, sources: list[str], command: str, look: str, subtracts: bool) -> None:
        """Make `name` from the last file and any other `sources`, and draw the two with the keys `look`."""
        if name in self.skipped:
            return
        before = self.last
        if subtracts:
            removed = f"{name}-removed"
            Flow([name, removed], [before, *sources], f"{command} removed=${{TARGETS[1]}}")
            panels = "more=${SOURCES[1]}:${SOURCES[2]} names=Before:After:Removed"
            Result(name, [before, name, removed], f"sfkiplot {panels} {look}")
        else:
            Flow(name, [before, *sources], command)
            Result(name, [before, name], f"sfkiplot more=${{SOURCES[1]}} names=Before:After shared=n columns=3 {look}")
        self.hints[f"{name}.rsf"] = f"to go on without this step, give {self._skipping(name)}"
        self.last = name

    def _skipping(self, name: str) -> str:
        return f"skip={','.join(sorted({*self.skipped, name}))}"

    def _explain_failures(self) -> None:
        for failure in Script.GetBuildFailures():
            if hint := self.hints.get(str(failure.node)):
                print(f"scons: {hint}", file=sys.stderr)

    def _velocity(self, steering: str, medium: str) -> str:
        """Find vel.rsf from time picks and then depth tomography, and return the key that names it."""
        find_velocity(steering, medium, "tomography" not in self.skipped, self._has_near_surface, self.kind.is_areal)
        for name in "semblance", "picks", "timevel", "vel":
            self.hints[f"{name}.rsf"] = "no velocity from these data can be trusted; give vel="
        self.hints["vel.rsf"] += f", or {self._skipping('tomography')} for the model from time picks"
        return "vel=vel.rsf"

    def _gathers(self, medium: str) -> None:
        """Migrate to angle gathers, take out multiples and residual moveout, and scale them if R is known anywhere."""
        migration = f"sfkiangle {self.vel} autogrid=y na=21 illum=${{TARGETS[1]}} {medium}"
        Flow("migrated light", "clean", f"{migration} {keys_for('sfkiangle', without='vel veltype naz')}")
        self.last = "migrated"
        light = "illum=${SOURCES[1]}"
        radon = f"sfkiradon {light} {keys_for('sfkiradon', 'cut most')}"
        self._step("radon", ["light"], radon, "pclip=98 title='Radon demultiple'", subtracts=True)
        if "flatten" not in self.skipped:
            Flow("moveout flatten", self.last, "sfkirmo flat=${TARGETS[1]}")
            look = "more=${SOURCES[1]} names=Before:After pclip=98 title='Residual moveout'"
            Result("flatten", [self.last, "flatten"], f"sfkiplot {look}")
            self.hints["moveout.rsf"] = f"to go on without this step, give {self._skipping('flatten')}"
            self.last = "flatten"
        if known := _known_r():
            Flow("gathers", [self.last, "light"], f"sfkiscale {light} {known}")
            self.hints["gathers.rsf"] = "to go on with the amplitudes as they are, give calibrate=n"
        else:
            copy("gathers", self.last)

    def _structure(self, medium: str) -> None:
        """The image for interpretation: from balanced traces, so that no loud one draws a smile, and in time."""
        image = "picked"  # the scan's time migration, which no error of the depth model can bend
        if "vel" in Script.ARGUMENTS or self.kind.is_areal:
            image = "balanced"
            keys = keys_for("sfkiangle", without="vel veltype structural naz illumimage")
            migration = f"sfkiangle {self.vel} autogrid=y structural=y na=11 da=4 {medium} {keys}"
            Flow("balanced-depth", "clean", f"sfkifilter autogain=y | {migration} | sfkistack")
            Flow(image, "balanced-depth", f"sfkiconvert {self.vel}")
        Step("structure", [image, "near-statics"] if self._has_near_surface else image, _as_recorded)
        Flow("structure.segy", "structure", "sfkisegy write=y")
        self._stacks.beside("structure", "Image for interpretation")

    def _products(self) -> None:
        """The images, the AVA sections and the viewer, with their figures and SEG-Y files."""
        Flow("image", "gathers", "sfkistack")
        Flow("timeimage", "image", f"sfkiconvert {self.vel}")
        fit = f"sfkiava illum=${{SOURCES[1]}} robust=y {keys_for('sfkiava', 'amin amax terms robust')}"
        Flow("ava ava-error", "gathers light", f"{fit} error=${{TARGETS[1]}}")
        Step("intercept gradient", "ava", _first_two_terms)
        for name in "gathers", "image", "timeimage", "intercept", "gradient":
            Flow(f"{name}.segy", name, "sfkisegy write=y")
        Flow("view.html", "gathers light", f"sfkiview {self.vel} illum=${{SOURCES[1]}}")
        Result("gathers", "gathers", f"sfkiplot title='Conditioned angle gathers' {_IMAGE}")
        Result("image", "image", f"sfkiplot title='Depth image' {_IMAGE}")
        Result("timeimage", "timeimage", f"sfkiplot title='Time image' {_IMAGE}")
        Result("ava", "ava", "sfkiplot pclip=98 height=8")
        Result("crossplot", "ava", "sfkiplot kind=crossplot")
        if along := _along_horizon():
            Flow(
                "curves terms terms-error", "gathers light", f"{fit} {along} fit=${{TARGETS[1]}} error=${{TARGETS[2]}}"
            )
            Result("curves", "curves", "sfkiplot title='Amplitude against angle along the horizon'")

    def _maps(self) -> None:
        """Of an areal survey: slices at constant depth, the footprint, and the AVA along any horizon."""
        depths = keys_for("sfkiplot", "depths")
        Result("slices", "image", f"sfkiplot kind=slices title='Depth image' width=13 {depths}")
        Result("footprint", "image", "sfkiplot kind=footprint")
        Result("ava-slices", "ava", f"sfkiplot kind=slices pclip=98 {depths}")
        if _along_horizon():
            Result("ava-maps", "terms", "sfkiplot kind=slices pclip=98 color=RdBu_r title='AVA along the horizon'")

    def _fractures(self, medium: str) -> None:
        """Gathers in sectors of azimuth, treated as the others were, and the variation of their gradient.

        Each sector is flattened by itself, since moveout that varies with azimuth would pass for fractures.
        """
        keys = keys_for("sfkiangle", without="vel veltype na oa da")
        migration = f"sfkiangle {self.vel} autogrid=y naz={SECTORS} na=10 da=4 illum=${{TARGETS[1]}} {medium} {keys}"
        Flow("sectors-migrated sectors-light", "clean", migration)
        self.hints["sectors-migrated.rsf"] = f"to go on without this step, give {self._skipping('fractures')}"
        light = "illum=${SOURCES[1]}"
        sectors = "sectors-migrated"
        if "radon" not in self.skipped:
            Flow("sectors-radon", [sectors, "sectors-light"], f"sfkiradon {light} {keys_for('sfkiradon', 'cut most')}")
            sectors = "sectors-radon"
        if "flatten" not in self.skipped:
            Flow("sectors-moveout sectors-flatten", sectors, "sfkirmo flat=${TARGETS[1]}")
            sectors = "sectors-flatten"
        if known := _known_r():
            Flow("sectors", [sectors, "sectors-light"], f"sfkiscale {light} {known}")
        else:
            copy("sectors", sectors)
        fit = f"sfkiava {light} anisotropy=${{TARGETS[1]}} {keys_for('sfkiava', 'amin amax terms')} {_along_horizon()}"
        Flow("sectors-ava fractures", "sectors sectors-light", fit)
        Result("fractures", "fractures", "sfkiplot")

    @property
    def judged(self) -> list[str]:
        """The files that `verdict` takes."""
        return ["gathers"] if "vel" in Script.ARGUMENTS else ["gathers", "vel"]

    def errors(self, function: Callable[..., Iterable[Row]], *more: str) -> None:
        """Write errors.txt: the brute stack's coherence after each step, then the rows of `function(*judged)`.
        Any `more` files come before those."""
        stacks = self._stacks

        def rows(*fields: Field) -> Iterator[Row]:
            yield from stacks.coherences(fields[: len(stacks.files)])
            yield from function(*fields[len(stacks.files) :])

        Errors([*stacks.files, *more, *self.judged], rows)


def _primary_picks(picks: Field) -> Field:
    from kirchinv.processing.radon_recorded import primary_picks

    return primary_picks(picks)


def _known_r() -> str:
    """The keys by which sfkiscale can bring the gathers to R; none if the user gave none, or calibrate=n."""
    if "r" in Script.ARGUMENTS:
        known = keys_for("sfkiscale", "r horizon seed window polarity")
    else:
        known = keys_for("sfkiscale", well_keys()) + keys_for("sfkiplot", "wellx").replace("wellx=", " at=")
        known += keys_for("sfkiscale", "at").replace("at=", " at=")
    return known if known and own_key("calibrate") != "n" else ""


def _along_horizon() -> str:
    """The keys that tell sfkiava the user's horizon, if there is one."""
    if {"seed", "horizon"} & Script.ARGUMENTS.keys():
        return keys_for("sfkiava", "horizon seed window polarity likeness mix")
    return ""


def verdict(gathers: Field, velocity: Field | None = None) -> Iterator[Row]:
    """The rows of errors.txt that need no known answer."""
    from kirchinv.api.depth_velocity import flatness

    yield "1 - flatness of the angle gathers", 1 - flatness.function(_some_gathers(gathers)), None
    for doubt in filter(None, velocity.keys.get("doubts", "").split("; ") if velocity else []):
        yield f"The velocity cannot be trusted: {doubt}", 1.0, None


def _some_gathers(gathers: Field) -> Field:
    """Evenly spaced along x, and about _SAMPLES_JUDGED in all."""
    x_index, x, _ = lateral_axes(gathers.axes)
    every = min(math.ceil(gathers.values.size / _SAMPLES_JUDGED), x.n)
    if every == 1:
        return gathers
    kept = range(every // 2, x.n, every)
    axes = list(gathers.axes)
    axes[x_index] = replace(x, n=len(kept), o=x.o + kept.start * x.d, d=every * x.d)
    return replace(gathers, values=gathers.values.take(kept, axis=-1 - x_index), axes=tuple(axes))


def _as_recorded(image: Field, statics: Field | None = None) -> Field:
    """An image in time, with the mean static put back, so that its times are those of the records and their stack."""
    delay = 0.0 if statics is None else float(statics.values.sum(axis=0).mean())
    time, *lateral = image.axes
    later = replace(time, o=time.o + round(delay / time.d) * time.d)
    return replace(image, axes=(later, *lateral), keys=image.keys | {"gained": "y"})


def _first_two_terms(terms: Field) -> list[Field]:
    keys = {key: value for key, value in terms.keys.items() if key != "parts"}
    return [replace(terms[i], keys=keys | {"label": name}) for i, name in enumerate(("Intercept", "Gradient"))]
