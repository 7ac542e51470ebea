"""Cutting an image into blocks whose rays, traces and samples fit in memory."""

from __future__ import annotations

from typing import NamedTuple

from kirchinv.core.axes import Window
from kirchinv.core.errors import require
from kirchinv.core.machine import size_text
from kirchinv.jobs.blocks import Resources
from kirchinv.summation.loop.integrand import Integrand
from kirchinv.summation.planning.geometry import Geometry

LARGEST_BLOCK_BYTES = 2**30
_LARGEST_BEAM_BLOCK_BYTES = 100 * 2**20  # beams are summed on a line, where further blocks cost little
_LEAST_BEAM_COLUMNS = 16  # of tiles: a block of beams may pass that size to hold so many
_USABLE = 0.7  # of the room for a block: the tables are an estimate, and freed memory is not all returned
_COMPILER_BYTES = 2**29  # what a second process needs to compile the sum
_IMAGE_COPIES = 3  # tiled, untiled and being written
_FLOAT_BYTES = 4
_SELECTION_BYTES = 12  # for each trace that a selector picks for a tile: its number, branches and weight


class BlockPlan(NamedTuple):
    windows: list[Window]
    bank_bytes: int  # the most for the traces of a chunk
    spare_core: bool  # whether a core and memory are left to compile the sum while the rays are compiled


def bytes_per_tile(geometry: Geometry, integrand: Integrand, panels: int, has_selector: bool) -> int:
    """What one tile needs beside its rays: its samples and its selected traces."""
    size = _IMAGE_COPIES * _FLOAT_BYTES * panels * integrand.bins.count * geometry.tiling.points
    if has_selector:
        size += _SELECTION_BYTES * len(geometry.order)
    return size


def plan_blocks(geometry: Geometry, resources: Resources, tile_bytes: int, wanted_bank_bytes: int) -> BlockPlan:
    """The largest blocks that fit. A block is made of whole columns of tiles, and it is an error if not one fits."""
    count_y, count_x, count_z = geometry.tiling.counts
    job_room = resources.room(geometry.size)
    bank_bytes = min(wanted_bank_bytes, job_room // 4)
    column_bytes = geometry.table_bytes() + tile_bytes * count_z
    block_room = int(_USABLE * (job_room - 2 * bank_bytes))
    require(
        column_bytes <= block_room,
        f"memory= leaves {size_text(block_room)} for a block, and the smallest needs {size_text(column_bytes)}; "
        "raise it, or lower nz=",
    )
    if geometry.refine:
        largest_block = max(_LARGEST_BEAM_BLOCK_BYTES, _LEAST_BEAM_COLUMNS * column_bytes)
    else:
        largest_block = LARGEST_BLOCK_BYTES
    columns = int(min(block_room, largest_block) / column_bytes)
    columns = min(columns, count_y * count_x // resources.least_blocks)
    spare_core = resources.threads > 1 and block_room > _COMPILER_BYTES
    return BlockPlan(geometry.tiling.windows(max(1, columns)), bank_bytes, spare_core)
