"""What the heading of a column says about it."""

import re
from dataclasses import dataclass
from functools import cached_property

from evodg.tables.units import bare, dimension, plain

_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[{]\s*([^(\[{]*?)\s*[)\]}]")
_TRAILING_UNIT = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[_\s]+)([^\s_]+)")
# As in E(t), Re(ε) and ε (real): these are no units.
_ARGUMENTS = re.compile(r"t|f|w|ω|omega|eps\w*|ε\w*|[Rr]e(al)?|[Ii]m(ag\w*)?")

_TIME = "(time|times|zeit|temps|tiempo|tempo|tijd|tid|czas|время)"
_MORE = r"(?![^\W\d]).*"  # the word ends, and anything may follow
# Patterns for whole names, in lower case and with blanks for underscores. Several may apply.
_NAMES = {
    "time": _TIME,
    "some time": rf"(.*\W)?{_TIME}\b.*",
    "relaxation time": r"\W*(tau|τ|lambda|λ)(\W*[ikn])?\W*",
    "term": r"rel\w* times?\b.*|weights?|shares?|.* i",
    "frequency": rf"(angular |ang\. |kreis)?(f|w|ω|omega|fr[eé]qu?|fr[eé](qu|cu|kv)en\w*){_MORE}",
    "angular": rf"(angular|ang\.|kreis).*|(w|ω|omega){_MORE}",
    "wavelength": rf"(wl|wave ?(length|number)|wellenlänge|(photon )?energy){_MORE}",
    "temperature": rf"(temp|temp[eé]rat\w*){_MORE}",
    "strain": rf"((shear|tensile|axial) )?(strain|dehnung|displacement){_MORE}",
    "stress": r"(?!.*mod[uü]l)(.*(stress|spannung).*|sigma|σ)",
    "logarithm": r"(log|lg|ln)(10)?(\W.*|[teg]\b.*|time.*|freq.*)?",
    "counter": r"#|i|nr\.?|no\.?|index|mode|term|point.*",
    "modulus": r"[egk]( ?(\(t\)|t|r|rel|relax\w*))?'*|.*(modul|módul).*",
    "dynamic modulus": r"[gk] ?('+|pp?|stor\w*|loss)( ?\(.*\))?|e ?(stor\w*|loss)|.*m[oó]dul.*",
    "permittivity": r".*(\beps|ε|permittiv|dielectric).*|e ?[12]|er'+|dk",
    "index": r"n|k|κ|kappa|.*(refractive|extinction).*",
    "compliance": r"[jd] ?('+|\(t\))|.*(complian|nachgiebig).*",
    "viscosity": r"(eta|η)\W*|.*viscosit.*",
    "conductivity": r".*\bcond(uctiv.*|\.)?|sig(ma)?'*|σ'*",
    "tangent": r"(.*\W)?(tan|tg\b|(loss|damping|dissipation) factor).*|verlustfaktor|df|1/q",
    "loss factor": r"(.*\W)?loss factor",
    "polar": r"\|.*\||.*\*|.*(complex|phase|angle|magnitude).*|delta|δ",
    "real": (
        r"[^']*'( ?\(.*\))?|.*(stor|speicher|\breal|\bre\b|refractive).*|n|[eg]p|(e|g|eps|ε) ?1|"
        r"(relative )?permittivity|dielectric constant|dk"
    ),
    "imaginary": (
        r"[^']*''( ?\(.*\))?|.*(loss|verlust|\bimag|\bim\b|extinction).*|k|κ|kappa|[eg]pp|"
        r"(e|g|eps|ε) ?2"
    ),
    # These leave it open what they are a part of. Z' and χ' do not.
    "any part": r"e ?('+|pp?)|g ?[12]|(re|im|real|imag\w*|storage|loss)( part)?",
}
_AXES_BY_UNIT = {"frequency": "frequency", "temperature": "temperature", "stress": "modulus"}


def _key(name: str) -> str:
    return re.sub(r"^#|[ _]", "", plain(name).lower())


@dataclass(frozen=True)
class Heading:
    """A column's cells in the header and in the units row. Either may be empty."""

    text: str = ""
    unit_cell: str = ""

    @cached_property
    def _name_and_unit(self) -> tuple[str, str]:
        text = plain(self.text)
        if (parts := _BRACKETED_UNIT.fullmatch(text)) and not _ARGUMENTS.fullmatch(parts[2]):
            return parts[1], parts[2]
        # In "E at 23 °C" the unit belongs to the number.
        parts = _TRAILING_UNIT.fullmatch(text)
        if parts and dimension(parts[2]) and not re.search(r"[\s_=-][\d.]+$", parts[1]):
            return parts[1], parts[2]
        return text, ""

    @property
    def name(self) -> str:
        return self._name_and_unit[0]

    @property
    def unit(self) -> str:
        return bare(self.unit_cell) or self._name_and_unit[1]

    @property
    def dimension(self) -> str | None:
        return dimension(self.unit)

    def names(self, *quantities: str) -> bool:
        """Whether the name is that of one of these quantities, which are keys of `_NAMES`."""
        name = self.name[:100].lower().replace("_", " ")
        # T is a temperature.
        return any(
            re.fullmatch(_NAMES[quantity], name) or (quantity == "time" and self.name == "t")
            for quantity in quantities
        )

    def answers_to(self, name: str) -> bool:
        """Whether `name` is this heading, up to case, blanks, underscores and the unit."""
        return _key(name) in {_key(self.text), _key(self.name)} - {""}

    @property
    def is_time(self) -> bool:
        return self.names("time") or self.dimension == "time"

    @property
    def is_modulus(self) -> bool:
        return self.names("modulus") or self.dimension == "stress"

    @property
    def other_axis(self) -> str | None:
        """What the column holds, if that is a known axis other than time."""
        if self.dimension != "frequency" and (self.dimension == "time" or self.names("some time")):
            return None
        if self.dimension in ("length", "photon") and self.names("wavelength"):
            return "wavelength"
        by_name = filter(self.names, ("frequency", "temperature", "strain"))
        return _AXES_BY_UNIT.get(self.dimension or "") or next(by_name, None)

    @property
    def is_known(self) -> bool:
        """Whether this heads a quantity that values are given against."""
        return self.is_time or bool(self.other_axis) or self.names("relaxation time")

    def __str__(self) -> str:
        unit = f" [{bare(self.unit_cell)}]" if self.unit_cell else ""
        return f"{self.text}{unit}".strip()
