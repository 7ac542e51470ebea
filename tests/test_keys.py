import contextlib
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from kirchinv import InputError
from kirchinv.cli.catalogue import programs
from kirchinv.cli.keys import Key, Parameters

KEYS = [
    Key("count", "int", 3, "A count."),
    Key("size", "float", None, "A size.", above=0),
    Key("flag", "bool", False, "A flag."),
    Key("list", "floats", None, "Some numbers."),
    Key("vel", "file", None, "A file."),
]


@given(st.integers(-(2**53), 2**53), st.floats(1e-300, 1e300), st.lists(st.floats(-1e30, 1e30), min_size=1))
def test_values_round_trip(count, size, numbers):
    par = Parameters(KEYS, [f"count={count}", f"size={size}", "list=" + ",".join(map(str, numbers))])
    assert (par.count, par.size, par.list) == (count, size, numbers)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from([f"{key.name}=".encode() for key in KEYS] + [b" ", b'"', b"2"]) | st.binary(max_size=5))
)
def test_any_par_file_gives_values_or_our_error(pieces):
    Path("keys.par").write_bytes(b"".join(pieces))
    with contextlib.suppress(InputError):
        assert isinstance(Parameters(KEYS, ["par=keys.par"]).count, int)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_par_files_are_read_in_place(encoding):
    Path("keys.par").write_bytes('count=5 flag=true\r\nsize= vel="modèle 1.rsf"\r\nlist=2x1.5,3'.encode(encoding))
    par = Parameters(KEYS, ["flag=n", "par=keys.par", "count=7"])
    assert (par.count, par.flag, par.size, par.vel, par.list) == (7, True, None, "modèle 1.rsf", [1.5, 1.5, 3])


@pytest.mark.parametrize("argument", ["count=2.5", "size=0", "size=nan", "size=0,5", "flag=maybe", "count", "par=none"])
def test_bad_values_name_their_key(argument):
    with pytest.raises(InputError, match=argument.partition("=")[0]):
        Parameters(KEYS, [argument])


def test_an_unknown_key_suggests_the_nearest(sh):
    done = sh("sfkimodel nz=3 dz=1 smoth=2 > a.rsf")
    assert done.stderr == "sfkimodel: unknown key smoth= is ignored; did you mean smooth=?\n"


@pytest.mark.parametrize("name", programs())
def test_help_lists_every_key(name, sh):
    program, text = programs()[name], sh(name).stdout
    assert len({key.name for key in program.keys}) == len(program.keys)
    assert all(f"  {key.name}=" in text for key in program.keys)
    assert program.example in text and program.summary in text


@pytest.mark.parametrize("command", ["Mkiangle --help", "Mkifilter band=5,40", "Mkistack sum=y", "Mkiinfo survey=y"])
def test_programs_without_kernels_do_not_import_numba(command, shots):
    module, key = command.split()
    with open("shots.rsf") as stdin, open("out.rsf", "w") as stdout:
        arguments = [sys.executable, "-X", "importtime", "-m", f"kirchinv.{module}", key]
        done = subprocess.run(arguments, stdin=stdin, stdout=stdout, stderr=subprocess.PIPE, text=True, check=True)
    assert " numpy" in done.stderr and "numba" not in done.stderr
