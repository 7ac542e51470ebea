"""The sources of the methods."""

BLEISTEIN_GRAY = (
    "Bleistein, N., and S. H. Gray, A proposal for common-opening-angle migration/inversion: Center for Wave "
    "Phenomena, Colorado School of Mines, research report."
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
KOENE = (
    "Koene, E. F. M., J. O. A. Robertsson, F. Broggini, and F. Andersson, 2018, Eliminating time dispersion from "
    "seismic wave modeling: Geophysical Journal International, 213, 169-180."
)
STORK = "Stork, C., 1992, Reflection tomography in the postmigrated domain: Geophysics, 57, 680-692."
