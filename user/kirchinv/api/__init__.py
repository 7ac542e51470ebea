"""The methods, each declared once as a function of the library and as a program."""

# Every program starts here, and that package must limit the threads of BLAS before numpy loads.
import kirchinv.cli  # noqa: F401
