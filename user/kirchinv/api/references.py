"""The sources of the methods."""

BLEISTEIN_GRAY = (
    "Bleistein, N., and S. H. Gray, 2002, A proposal for common-opening-angle migration/inversion: Center for Wave "
    "Phenomena, Colorado School of Mines, report CWP-420, 293-303."
)
KHANIANI = (
    "Khaniani, H., G. F. Margrave, and J. C. Bancroft, Comparison of three Kirchhoff integral formulas for true "
    "amplitude inversion: CREWES research report, University of Calgary."
)
FERREIRA_CRUZ = (
    "Ferreira, C. A. S., and J. C. R. Cruz, 2009, A comparison of two true-amplitude Gaussian beam "
    "migration/inversion operators: 11th International Congress of the Brazilian Geophysical Society, Salvador."
)
JAKUBOWICZ_MILLER = (
    "Jakubowicz, H., and D. Miller, 1989, Two-pass 3D migration and linearized inversion in the (x, t)-domain: "
    "Geophysical Prospecting, 37, 143-148."
)
FOWLER = (
    "Fowler, P., 1988, Seismic velocity estimation using prestack time migration: PhD thesis, Stanford University, "
    "chapter 3."
)
CERVENY = "Cerveny, V., 2001, Seismic ray theory: Cambridge University Press."
SHUEY = "Shuey, R. T., 1985, A simplification of the Zoeppritz equations: Geophysics, 50, 609-614."
RUEGER = (
    "Rueger, A., 1997, P-wave reflection coefficients for transversely isotropic models with vertical and horizontal "
    "axis of symmetry: Geophysics, 62, 713-722."
)
KOENE = (
    "Koene, E. F. M., J. O. A. Robertsson, F. Broggini, and F. Andersson, 2018, Eliminating time dispersion from "
    "seismic wave modeling: Geophysical Journal International, 213, 169-180."
)
PEACOCK_TREITEL = (
    "Peacock, K. L., and S. Treitel, 1969, Predictive deconvolution: theory and practice: Geophysics, 34, 155-169."
)
TANER_KOEHLER = "Taner, M. T., and F. Koehler, 1981, Surface consistent corrections: Geophysics, 46, 17-22."
WIGGINS = (
    "Wiggins, R. A., K. L. Larner, and R. D. Wisecup, 1976, Residual statics analysis as a general linear inverse "
    "problem: Geophysics, 41, 922-938."
)
VERSCHUUR = (
    "Verschuur, D. J., A. J. Berkhout, and C. P. A. Wapenaar, 1992, Adaptive surface-related multiple elimination: "
    "Geophysics, 57, 1166-1177."
)
SACCHI_ULRYCH = (
    "Sacchi, M. D., and T. J. Ulrych, 1995, High-resolution velocity gathers and offset space reconstruction: "
    "Geophysics, 60, 1169-1177."
)
STORK = "Stork, C., 1992, Reflection tomography in the postmigrated domain: Geophysics, 57, 680-692."
