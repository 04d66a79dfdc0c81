"""What the heading of a column says about it."""

import re
import unicodedata
from dataclasses import dataclass

_TIME_UNIT = re.compile(
    r"[mμunpf]?s|m?sec(ond)?s?|sek|min(ute)?s?|h|hrs?|hours?|d|days?|years?", re.IGNORECASE
)
_FREQUENCY_UNIT = re.compile(r"[mkgt]?hz|(rad|1) ?/ ?s(ec)?|(rad[ ·*.]?)?s\^?[-−]1|rpm", re.I)
_TEMPERATURE_UNIT = re.compile(r"(°|o|deg ?)?[CF]|K")
_MODULUS_UNIT = re.compile(r"[kmg]?pa|[km]?psi|ksi|bar|([km]?n|dyne?)/[cm]?m\^?2", re.IGNORECASE)
_UNITS = (_TIME_UNIT, _FREQUENCY_UNIT, _TEMPERATURE_UNIT, _MODULUS_UNIT)

_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[{]\s*([^(\[{]*?)\s*[)\]}]")
_TRAILING_UNIT = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[_\s]+)(\S+)")
_TIME_WORDS = {"time", "times", "zeit", "temps", "tiempo", "tempo", "tijd", "tid", "czas", "время"}
_MODULUS_NAME = re.compile(r"[egk]([ _]?(\(t\)|t|r|rel|relax\w*))?|.*(modul|módul).*")
# Columns that cannot be the time of a relaxation curve, by their first word.
_OTHER_AXES = {
    "a frequency": r"(angular |ang\. |kreis)?(f|w|ω|omega|fr[eé]qu?|fr[eé](qu|cu|kv)en\w*)",
    "a temperature": r"temp|temp[eé]rat\w*",
    "a strain": r"strain|dehnung|displacement",
}


def _plain(text: str) -> str:
    """One spelling for what looks alike: µ and μ, composed accents, runs of blanks."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def _key(name: str) -> str:
    return re.sub(r"^#|[ _]", "", _plain(name).lower())


def bare_unit(cell: str) -> str:
    """A cell of a units row, without its brackets."""
    return cell.strip("()[]{} ")


def is_unit(cell: str) -> bool:
    """Whether `cell` is a unit of time, frequency, temperature or stress."""
    return any(unit.fullmatch(_plain(bare_unit(cell))) for unit in _UNITS)


def is_units_row(cells: list[str]) -> bool:
    """Whether these cells give units, not names."""
    filled = [cell for cell in cells if cell]
    # Alone, f, K, h or d may as well be names.
    certain = any(is_unit(cell) and (len(cell) > 1 or cell == "s") for cell in filled)
    named = any(Heading(cell).is_called_time for cell in filled)
    return not named and (certain or all(cell[0] in "([" for cell in filled))


@dataclass(frozen=True)
class Heading:
    """A column's cells in the header and in the units row. Either may be empty."""

    text: str = ""
    unit_cell: str = ""

    def _name_and_unit(self) -> tuple[str, str]:
        text = _plain(self.text)
        if (parts := _BRACKETED_UNIT.fullmatch(text)) and parts[2] != "t":
            return parts[1], parts[2]
        # In "E at 23 °C" the unit belongs to the number.
        parts = _TRAILING_UNIT.fullmatch(text)
        if parts and is_unit(parts[2]) and not re.search(r"[\s_=-][\d.]+$", parts[1]):
            return parts[1], parts[2]
        return text, ""

    @property
    def name(self) -> str:
        return self._name_and_unit()[0]

    @property
    def unit(self) -> str:
        return bare_unit(self.unit_cell) or self._name_and_unit()[1]

    @property
    def _words(self) -> list[str]:
        return re.findall(r"[^\W_]+", self.name.lower())

    def answers_to(self, name: str) -> bool:
        """Whether `name` is this heading, up to case, blanks, underscores and the unit."""
        return _key(name) in {_key(self.text), _key(self.name)} - {""}

    @property
    def is_called_time(self) -> bool:
        return self.name == "t" or self.name.lower() in _TIME_WORDS

    @property
    def is_time(self) -> bool:
        return self.is_called_time or bool(_TIME_UNIT.fullmatch(_plain(self.unit)))

    @property
    def mentions_time(self) -> bool:
        return not _TIME_WORDS.isdisjoint(self._words)

    @property
    def is_relaxation_time(self) -> bool:
        """Whether this is named like the times of Prony terms."""
        return bool(re.fullmatch(r"(tau|τ|lambda|λ)( ?[ikn])?", " ".join(self._words)))

    @property
    def is_modulus(self) -> bool:
        by_name = _MODULUS_NAME.fullmatch(self.name.lower())
        return bool(by_name or _MODULUS_UNIT.fullmatch(_plain(self.unit)))

    @property
    def is_logarithm(self) -> bool:
        return bool(re.match(r"(log|lg|ln)(10)?([\W_]|[teg]\b|time|$)", self.text.lower()))

    @property
    def other_axis(self) -> str | None:
        """What the column holds, if that is a known axis other than time."""
        unit, name = _plain(self.unit), self.name.lower().replace("_", " ")
        if _FREQUENCY_UNIT.fullmatch(unit):
            return "a frequency"
        if self.is_time and _TIME_UNIT.fullmatch(unit) or self.mentions_time:
            return None
        if _TEMPERATURE_UNIT.fullmatch(unit):
            return "a temperature"
        if _MODULUS_UNIT.fullmatch(unit):
            return "a modulus"
        for axis, pattern in _OTHER_AXES.items():
            if re.match(rf"({pattern})(?![^\W\d])", name):
                return axis
        return None

    def __str__(self) -> str:
        unit = f" [{bare_unit(self.unit_cell)}]" if self.unit_cell else ""
        return f"{self.text}{unit}".strip()
