#!/usr/bin/env python3
from kirchinv.api.figures import plot
from kirchinv.cli.program import Run


@plot.program_with
def main(run: Run) -> None:
    figure, suffix = plot.run(run), run.stdout_suffix()
    from kirchinv.plots.figures import encoded

    form = run.par.format or (suffix if suffix in ("pdf", "svg") else "png")
    run.write_bytes(encoded(figure, form, run.par.dpi), binary=True)


if __name__ == "__main__":
    main()
