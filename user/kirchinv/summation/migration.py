"""A migration as a job of blocks. For each block: trace its rays, then add its traces, a chunk at a time.

planning/block_sizes.py sizes the blocks, banks/loading.py loads the chunks, and block_sum.py adds them to the image.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kirchinv.compute.ahead import Call, compiling_ahead
from kirchinv.compute.threads import thread_map
from kirchinv.core.axes import Array, Axis, Blocks, Window
from kirchinv.core.errors import log, require
from kirchinv.jobs.blocks import Advance, Job, Resources, run_blocks
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays.folds import folded_share, near_a_fold
from kirchinv.summation.angle_nodes import AngleNodes
from kirchinv.summation.banks.loading import BankLoader, loader_for
from kirchinv.summation.banks.trace_bank import BankMaker
from kirchinv.summation.block_sum import BlockSum, Selector
from kirchinv.summation.loop.integrand import ANGLE, Integrand
from kirchinv.summation.planning.block_sizes import bytes_per_tile, plan_blocks
from kirchinv.summation.planning.geometry import Geometry
from kirchinv.summation.planning.strips import Block, Strip
from kirchinv.summation.shortcuts.choice import Shortcuts

FOLD_REMARK = (
    "the wavefronts fold, and near such caustics rays can put R out by tens of per cent; folds=FILE maps where"
)
_FOLDS_THAT_MATTER = 0.02  # the share of a tile's arrivals near a fold from which the user is told
_BANK_BYTES = 2**26  # a larger bank gains nothing: the traces of a chunk already share their stations' rays well
_BANK_GROWTH_WITH_HUBS = 3  # the tables of rays are then smaller, which leaves room for a larger bank
_HUB_SPACING = 1.5  # wavelengths: as far as the tiles that share a fan extend
_RAYS_SHARE = 0.25  # of a block's time, for the progress bar


@dataclass(frozen=True)
class Migration:
    """A diffraction sum. Its image has one panel for each of `gains`, and integrand.bins.count bins in each panel."""

    geometry: Geometry
    integrand: Integrand
    maker: BankMaker
    gains: Array  # (panels,): multiplies each panel
    nodes: AngleNodes | None = None  # those of a normalised sum
    selector: Selector | None = None
    bank_bytes: int = _BANK_BYTES  # the most that the traces of a chunk may take
    may_be_blank: bool = False  # otherwise a blank image is an error
    fold_warnings: list[str] = field(default_factory=list)  # a warning, to be given once if the rays fold
    shortcuts: Shortcuts = field(default_factory=Shortcuts)
    normals: Callable[[Array], Array] | None = None  # of the reflectors at points (n, 3), for their illumination
    spare_core: bool = False  # whether a core and memory are free to compile the sum while the rays are compiled

    @property
    def revision(self) -> int:
        """Raised when a correction changes the result so much that the blocks of older checkpoints must be redone."""
        return 1 if self.nodes else 0

    def blocks(self, problem: ImagingProblem, panels: tuple[Axis, ...], what: str) -> Blocks:
        """The image, with `panels` between depth and x. Nothing is computed until it is read.

        `what` names the work in the progress bar. The key `shortcuts` names any that are taken.
        """
        keys = problem.keys
        if names := self.shortcuts.names(self.geometry):
            keys = keys | {"shortcuts": ", ".join(names)}
        return Blocks(problem.image_axes(*panels), self._pieces(problem, what), keys=keys)

    def with_shortcuts(self, problem: ImagingProblem) -> Migration:
        """The same sum with the approximations of shortcuts/ that the model and the user allow."""
        if not problem.options.shortcuts:
            return self
        geometry = self.geometry
        shortcuts = Shortcuts.of(problem, geometry, self.integrand, self.nodes)
        if shortcuts.anchor_spacing:
            geometry = geometry.with_anchors(shortcuts.anchor_spacing)
        hub_spacing = 0.0
        bank_bytes = self.bank_bytes
        if min(geometry.tiles_to_a_fan[:2]) > 1:  # fans are shared along both y and x
            hub_spacing = _HUB_SPACING
            bank_bytes *= _BANK_GROWTH_WITH_HUBS
        leaders = shortcuts.groups.whole_leaders if shortcuts.groups else None
        geometry = replace(geometry, leaders=leaders, hub_spacing=hub_spacing)
        integrand = self.integrand._replace(moveout_taper=shortcuts.moveout_taper)
        return replace(self, geometry=geometry, integrand=integrand, shortcuts=shortcuts, bank_bytes=bank_bytes)

    def plan(self, options: Resources, images: int = 1) -> tuple[Migration, list[Window]]:
        """The job and its blocks, sized so that it can hold so many `images` of a block within its memory."""
        tile_bytes = bytes_per_tile(self.geometry, self.integrand, images * len(self.gains), bool(self.selector))
        if self.nodes:
            tile_bytes += np.dtype(np.float32).itemsize * math.prod(self.nodes.table_shape)
        plan = plan_blocks(self.geometry, options, tile_bytes, self.bank_bytes)
        return replace(self, bank_bytes=plan.bank_bytes, spare_core=plan.spare_core), plan.windows

    def compute(self, part: Window, advance: Advance = lambda _: None, block: Block | None = None) -> Array:
        """A window of the image as (y, x, panels and bins, z). `block` holds its rays, if they are already traced."""
        image = self._tiled_image(part, advance, block)
        image *= self.gains.astype(np.float32)[:, None, None]
        return self.geometry.tiling.untiled(image, part)

    def _pieces(self, problem: ImagingProblem, what: str) -> Iterator[tuple[Window, Array]]:
        job, windows = self.plan(problem.options)
        yield from image_pieces(job, windows, problem, what, self.may_be_blank)

    def _tiled_image(self, part: Window, advance: Advance, block: Block | None) -> Array:
        """(tiles, panels, bins, points), before the gains. The rays and the bank are freed when this returns."""
        if not block:
            with compiling_ahead(self._kernels_to_compile):
                block = self.geometry.block(part)
        if self.fold_warnings and any(thread_map(_sees_folds, block.strips)):
            log.warning(self.fold_warnings.pop())
        if self.nodes:
            block = self.nodes.with_tables(block)
        if self.normals:
            block = _with_normals(block, self.normals)
        block_sum = BlockSum(self.geometry, self.integrand, self.maker, block, self.shortcuts, self.selector)
        loader = self._loader()
        covered = block_sum.count_coverage(loader.chunks_to_count(block)) if self.nodes else []
        advance(_RAYS_SHARE)

        image = block_sum.blank_image(part, len(self.gains))
        chunks = loader.chunks(block)
        for chunk, bank in loader.banks(block, chunks):
            block_sum.add(chunk, bank, image)
            advance((1 - _RAYS_SHARE) / len(chunks))
        if self.nodes and self.integrand.bins.kind == ANGLE:
            return self.nodes.gathers(image, block, covered)
        return image

    def _loader(self) -> BankLoader:
        return loader_for(self.maker, self.geometry, self.integrand, self.bank_bytes)

    def _kernels_to_compile(self) -> list[Call]:
        return self._loader().sample_calls() if self.spare_core else []


def image_pieces(
    job: Job, windows: list[Window], problem: ImagingProblem, what: str, may_be_blank: bool = False
) -> Iterator[tuple[Window, Array]]:
    """The windows of an image as they are finished. An image that overflows, or is blank, is an error."""
    blank = True
    for window, piece in run_blocks(job, windows, problem.options, what):
        require(np.isfinite(piece).all(), "the image overflows float32; scale the data down")
        blank = blank and not piece.any()
        if problem.dim == 3:
            yield window, piece
        else:  # the image of a line has no axis y
            yield window[1:], piece[0]
    require(
        may_be_blank or not blank,
        "the image is blank: no recorded time reaches it within the aperture and angles; "
        "check the image grid (oz=, ox=), the angles (na=, amax=), the units and the time axis",
    )


def _with_normals(block: Block, normals: Callable[[Array], Array]) -> Block:
    strips = [replace(strip, tiles=strip.tiles._replace(normals=normals(strip.centres))) for strip in block.strips]
    return replace(block, strips=strips)


def _sees_folds(strip: Strip) -> bool:
    starts, records = strip.arrivals
    return bool(folded_share(starts, near_a_fold(records)).max() > _FOLDS_THAT_MATTER)
