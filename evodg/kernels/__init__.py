"""Kernels K(t, s). Each is callable on arrays, and they can be scaled and added."""

from evodg.kernels.functions import Convolution, Kernel
from evodg.kernels.measured.readers import PoorFitWarning, from_spectrum, from_table, read_prony
from evodg.kernels.mittag_leffler import ColeCole, MittagLeffler
from evodg.kernels.poles import Lorentz, Poles
from evodg.kernels.power import Fractional, PowerLaw
from evodg.kernels.prony import Prony
from evodg.kernels.tempered import TemperedPowerLaw
from evodg.kernels.transforms.havriliak_negami import HavriliakNegami
from evodg.kernels.transforms.inverse import from_laplace

__all__ = [
    "ColeCole",
    "Convolution",
    "Fractional",
    "HavriliakNegami",
    "Kernel",
    "Lorentz",
    "MittagLeffler",
    "Poles",
    "PoorFitWarning",
    "PowerLaw",
    "Prony",
    "TemperedPowerLaw",
    "from_laplace",
    "from_spectrum",
    "from_table",
    "read_prony",
]
