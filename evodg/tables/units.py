"""The units that stand over columns, and what they measure."""

import math
import re
import unicodedata

import numpy as np
from scipy import constants

from evodg.runtime.arrays import Floats

_DIMENSIONS = {
    "time": r"(?i)[mμunpf]?s|m?sec(ond)?s?|sek|min(ute)?s?|h|hrs?|hours?|d|days?|years?",
    "frequency": r"(?i)[mkgtp]?hz|(rad|1) ?/ ?s(ec)?|(rad[ ·*.]?)?s\^?[-−]1|rpm",
    "temperature": r"(°|o|deg ?)?[CF]|K",
    "stress": r"(?i)[kmg]?pa|[km]?psi|ksi|bar|([km]?n|dyne?)/[cm]?m\^?2",
    "compliance": r"(?i)1 ?/ ?[kmg]?pa|[kmg]?pa\^?[-−]1",
    "length": r"[nμum]m|microns?|Å",
    "photon": r"m?eV|keV|cm\^?[-−]1|1/cm",
}

# The frequency in Hz is factor × value^power.
_PER_VOLT = constants.e / constants.h
_PREFIXES = {"m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "Å": 1e-10}
SPECTRAL_UNITS = {
    **{f"{prefix}Hz": (factor, 1) for prefix, factor in _PREFIXES.items()},
    "rad/s": (1 / (2 * math.pi), 1),
    **{name: (constants.c / length, -1) for name, length in _LENGTHS.items()},
    **{f"{prefix}eV": (_PREFIXES[prefix] * _PER_VOLT, 1) for prefix in ("m", "", "k")},
    "1/cm": (100 * constants.c, 1),
}
_SPELLINGS = {
    r"rad ?/ ?sec|rad / s|rad[ ·*.]?s\^?[-−]1|rad/s": "rad/s",
    r"1? ?/ ?s(ec)?|s\^?[-−]1": "1/s",
    r"μm|microns?": "um",
    r"cm\^?[-−]1": "1/cm",
    # In another case, mHz and MHz cannot be told apart.
    **{name: name for name in ("Hz", "kHz", "GHz", "THz", "eV", "nm", "um")},
}


def plain(text: str) -> str:
    """One spelling for what looks alike: µ and μ, primes, composed accents, runs of blanks."""
    text = unicodedata.normalize("NFKC", text.replace("´", "'"))
    return " ".join(re.sub('["”“]', "''", re.sub("[′’‘`]", "'", text)).split())


def bare(cell: str) -> str:
    """A cell of a units row, without its brackets."""
    return cell.strip("()[]{} ")


def dimension(unit: str) -> str | None:
    """What this unit measures, if it is a known one."""
    unit = plain(bare(unit))
    return next((name for name, units in _DIMENSIONS.items() if re.fullmatch(units, unit)), None)


def spectral_unit(unit: str) -> str:
    """`unit` as `SPECTRAL_UNITS` spells it, if that has it."""
    unit = plain(unit)
    return next((name for way, name in _SPELLINGS.items() if re.fullmatch(way, unit, re.I)), unit)


def in_hertz(values: Floats, unit: str) -> Floats:
    """Frequencies, wavelengths in vacuum, photon energies or wavenumbers, as frequencies."""
    factor, power = SPECTRAL_UNITS[unit]
    with np.errstate(all="ignore"):
        return factor * values**power
