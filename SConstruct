"""scons builds the default flow, scons NAME another, and scons all every one. Keys such as data=FILE are passed on."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

from SCons.Script import ARGUMENTS, COMMAND_LINE_TARGETS, Exit, GetLaunchDir, GetOption, SetOption

flows = sorted(path.parent.name for path in Path("flows").glob("*/SConstruct"))
default = "ava" if "data" not in ARGUMENTS else "line" if "vel" in ARGUMENTS else "velocity"
chosen = list(COMMAND_LINE_TARGETS) or [default]
if "all" in chosen:
    chosen = [name for name in flows if name != "madagascar" or importlib.util.find_spec("rsf")]
if unknown := set(chosen) - set(flows):
    print(f"scons: no flow is named {unknown.pop()}; there are all, {', '.join(flows)}", file=sys.stderr)
    Exit(1)

SetOption("num_jobs", sys.maxsize)  # only a -j on the command line overrides this
has_jobs = GetOption("num_jobs") != sys.maxsize
options = [
    *[f"-j{GetOption('num_jobs')}"] * has_jobs,
    *["-c"] * GetOption("clean"),
    *["-n"] * GetOption("no_exec"),
    *["-s"] * GetOption("silent"),
]
keys = [f"{key}={value}" for key, value in ARGUMENTS.items()]
for name in chosen:
    folder = Path("flows", name)
    command = [sys.executable, "-m", "SCons", "-Q", "-C", folder.resolve(), *options, *keys]
    if name == "land3d" and "all" in COMMAND_LINE_TARGETS and "size" not in ARGUMENTS:
        command.append("size=small")  # at its full size it takes longer than several others together
    if subprocess.call(command, cwd=GetLaunchDir()):
        Exit(1)
    if not (GetOption("clean") or GetOption("no_exec")):
        print(f"\nFigures: {folder / 'Fig'}{os.sep}\n{(folder / 'errors.txt').read_text()}")
Exit(0)
