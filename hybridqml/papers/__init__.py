"""The source papers' own circuits, built from the package's parts.

They are here to be studied and compared. For answers, use `hybridqml.solve`.
"""

from hybridqml.papers.ece396 import fit_by_peaks, peak_hhl
from hybridqml.papers.gloa import gloa
from hybridqml.papers.hoffnagle import textbook_hhl
from hybridqml.papers.readout import PaperSolution
from hybridqml.papers.small_rotations import dutta_hhl, reciprocal_swap_hhl

__all__ = [
    "PaperSolution",
    "dutta_hhl",
    "fit_by_peaks",
    "gloa",
    "peak_hhl",
    "reciprocal_swap_hhl",
    "textbook_hhl",
]
