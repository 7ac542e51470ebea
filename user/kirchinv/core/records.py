"""Declaring the layout of a record of numbers, so that kernels read its fields by name."""

QUAD = 4  # fields that a kernel gathers in one read


class Record:
    """Hands out offsets in the order of declaration. They are plain integers, which numba folds into the code."""

    def __init__(self) -> None:
        self.size = 0

    def field(self, width: int = 1) -> int:
        self.size += width
        return self.size - width

    def align(self, multiple: int = QUAD) -> int:
        """Start a new group of fields; returns where."""
        self.size += -self.size % multiple
        return self.size
