"""The operator B: integrals of a model along rays (Fowler, 3.5), combined by the filter A into rows of G."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from kirchinv.compute.jit import kernel
from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, Axis

_SUBSTEP = 0.5  # cells: the longest piece of a ray that is taken at its middle
_MOST_SUBSTEPS = 1e6  # in one step of a ray, so that a runaway ray cannot hang the loop
_INSIDE_LAST_CELL = 1.000001  # an index of at most n less this has a node after it to interpolate with
_DENSE_BYTES = 2**22  # of rows that are built densely before they are made sparse


@kernel
def _back_project(paths: Array, factors: Array, step_x: float, step_z: float, rows: Array) -> None:
    """rows (points, outputs, x, z) += factors (points, outputs, traces) along paths, whose positions count cells."""
    _, outputs, nx, nz = rows.shape
    for point in range(len(paths)):
        for trace in range(paths.shape[1]):
            for leg in range(2):
                path = paths[point, trace, leg]
                for i in range(len(path) - 1):
                    dx = path[i + 1, 0] - path[i, 0]
                    dz = path[i + 1, 1] - path[i, 1]
                    count = math.ceil(min(max(abs(dx), abs(dz)) / _SUBSTEP, _MOST_SUBSTEPS))
                    if count == 0:
                        continue
                    length = math.sqrt((dx * step_x) ** 2 + (dz * step_z) ** 2) / count
                    for j in range(count):
                        x = min(max(path[i, 0] + dx * (j + 0.5) / count, 0.0), nx - _INSIDE_LAST_CELL)
                        z = min(max(path[i, 1] + dz * (j + 0.5) / count, 0.0), nz - _INSIDE_LAST_CELL)
                        ix = int(x)
                        iz = int(z)
                        for k in range(outputs):
                            amount = length * factors[point, k, trace]
                            rows[point, k, ix, iz] += amount * (ix + 1 - x) * (iz + 1 - z)
                            rows[point, k, ix, iz + 1] += amount * (ix + 1 - x) * (z - iz)
                            rows[point, k, ix + 1, iz] += amount * (x - ix) * (iz + 1 - z)
                            rows[point, k, ix + 1, iz + 1] += amount * (x - ix) * (z - iz)


def filtered_rows(paths: Array, factors: Array, z: Axis, x: Axis) -> sparse.csr_array:
    """The matrix (points * outputs, nx * nz) of  Sum_traces factor Int model dl.

    `paths` are (points, traces, 2, samples, 2), as in Reflections, and `factors` are (points, outputs, traces). The
    model is linear between its nodes, and keeps its edge values beyond them.
    """
    factors = np.ascontiguousarray(factors, np.float64)
    outputs = factors.shape[1]
    cells = np.empty(paths.shape)
    cells[..., 0] = (paths[..., 0] - x.o) / x.d
    cells[..., 1] = (paths[..., 1] - z.o) / z.d

    # Each point's row is built only on the columns around its own rays, so its cost does not grow with the line.
    columns = cells[..., 0].reshape(len(paths), -1)
    leftmost = np.nan_to_num(columns.min(axis=1)).clip(0, x.n - 1).astype(int)
    rightmost = np.nan_to_num(columns.max(axis=1), nan=x.n).clip(0, x.n - 1).astype(int)
    width = min(int((rightmost - leftmost).max()) + 2, x.n)
    first_columns = np.minimum(leftmost, x.n - width)
    cells[..., 0] -= first_columns[:, None, None, None]

    blocks = []
    for batch in spans(len(paths), _DENSE_BYTES // (8 * outputs * width * z.n)):
        rows = np.zeros((len(cells[batch]), outputs, width, z.n))
        _back_project(cells[batch], factors[batch], float(x.d), float(z.d), rows)
        first_nodes = np.repeat(first_columns[batch] * z.n, outputs)
        blocks.append(_sparse_rows(rows.reshape(len(first_nodes), -1), first_nodes, x.n * z.n))
    return sparse.vstack(blocks, format="csr")


def _sparse_rows(windows: Array, first_nodes: Array, node_count: int) -> sparse.csr_array:
    """The matrix (rows, nodes) whose rows are zero but for the `windows` (rows, length), from `first_nodes` on."""
    row_count, length = windows.shape
    entries = np.flatnonzero(windows != 0)
    window_starts = length * np.arange(row_count + 1)
    row_starts = np.searchsorted(entries, window_starts)
    nodes = entries + np.repeat(first_nodes - window_starts[:-1], np.diff(row_starts))
    return sparse.csr_array((windows.ravel()[entries], nodes, row_starts), (row_count, node_count))
