"""The imaging problem: traces, a medium and an image grid, checked and put in one frame."""
