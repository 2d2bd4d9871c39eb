"""Where the pickles of earlier solvers look for their `Scaling`."""

from hybridqml.linalg.scaling import Scaling as Scaling
