"""Fitting ε∞ + χ(iω), where χ is a sum of few terms that are each passive at all frequencies.

The terms are Lorentz lines, Drude and Debye terms and a conductivity, with non-negative weights.
They are added one at a time: the one that best meets the remaining misfit, after which all move to
their best places. Then those are dropped again that the misfit can do without.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from evodg.kernels.measured.fitting import Allowance
from evodg.kernels.measured.points import parts
from evodg.kernels.measured.susceptibility import PARAMETERS, Term
from evodg.runtime.arrays import Complexes, Floats

_MOST_TERMS = 40
_MOST_POINTS = 1500
_LEAST_GAIN = 0.03  # of the rms misfit: what a term must bring, however many the points
_PATIENCE = 2  # terms that bring less, before the search ends
_TRIALS = 3  # of the ways to simplify a model, the most promising are refined
_WIDTHS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)  # γ/ω of the lines that are tried
_MOST_CENTRES = 150
_REACH = 30  # how far outside the measured band a line or a Debye term may lie
_UNSEEN_WIDTH = 0.01  # γ/ω of a line outside the band, which would else ring for ever
_NARROWEST = 1e-9  # γ/ω


class _Model(NamedTuple):
    terms: list[Term]
    constant: float
    misfit: Floats

    @property
    def rms(self) -> float:
        return math.sqrt(np.mean(self.misfit**2))

    def cost(self, tol: float) -> float:
        """The misfit, made dearer by each number that it took."""
        numbers = sum(1 + len(PARAMETERS[term.kind]) for term in self.terms)
        return max(self.rms, tol) * (1 + _LEAST_GAIN / 3) ** numbers


def fit_permittivity(
    omega: Floats, values: Complexes, sizes: Complexes, tol: float, max_terms: int | None
) -> tuple[tuple[Term, ...], float]:
    """The terms and ε∞, for ε′ − i ε″ at ascending ω. `sizes` divide the misfits of the two."""
    unit = math.sqrt(omega[0] * omega[-1])
    kept = np.unique(np.linspace(0, len(omega) - 1, _MOST_POINTS).round().astype(int))
    data = _Data(omega[kept] / unit, values[kept], parts(sizes[kept]), least_constant=1.0)
    model = data.shortest(tol, max_terms)
    # ε∞ ≥ 1, as of any matter, unless the data plainly say otherwise. M0 needs it positive.
    if model.constant == 1 and model.rms > tol:
        lower = replace(data, least_constant=1e-3 * min(1.0, np.abs(values).min()))
        other = lower.shortest(tol, max_terms)
        model = other if other.rms < model.rms / 2 else model
    terms = sorted(
        model.terms, key=lambda term: (len(PARAMETERS[term.kind]), term.omega, term.gamma)
    )
    return tuple(term.in_unit(unit) for term in terms), model.constant


@dataclass(frozen=True)
class _Data:
    omega: Floats
    values: Complexes
    sizes: Floats
    least_constant: float

    def shortest(self, tol: float, max_terms: int | None) -> _Model:
        model = self._grown(tol)
        allowed = Allowance(model.misfit, tol)
        while model.terms:
            trials = sorted(map(self._weighted, _simpler(model.terms)), key=lambda trial: trial.rms)
            trials = [self._refined(trial.terms) for trial in trials[:_TRIALS]]
            simpler = min(trials, key=lambda trial: trial.rms)
            if not allowed.admits(simpler.misfit) and len(model.terms) <= (max_terms or math.inf):
                break
            model = simpler
        return model

    def _grown(self, tol: float) -> _Model:
        """Add terms for as long as they bring more than a term that fits the noise would."""
        model = best = self._weighted([])
        count = len(self.sizes)
        idle = 0
        for _ in range(_MOST_TERMS):
            if idle == _PATIENCE or best.rms <= tol and np.abs(best.misfit).max() <= 5 * tol:
                break
            trials = [self._refined([*model.terms, term]) for term in self._candidates(model)]
            model = min(trials, key=lambda trial: trial.cost(tol), default=model)
            idle += 1
            # Schwarz's criterion for three more numbers. Noise is what neighbours do not share.
            noise = np.mean((best.misfit[2:] - best.misfit[:-2]) ** 2) / 2
            chance = min(3 * math.log(count) / count * noise, best.rms**2 / 2)
            if model.rms**2 < best.rms**2 * (1 - _LEAST_GAIN) ** (2 * idle) - idle * chance:
                best, idle = model, 0
        return best

    def _columns(self, columns: list[Complexes]) -> Floats:
        return parts(np.transpose(columns)) / self.sizes[:, None]

    def _basis(self, terms: list[Term]) -> tuple[Floats, Floats]:
        """Columns of length 1 for the terms and the constant, and their lengths before."""
        s = 1j * self.omega
        basis = self._columns([*(term.shape(s) for term in terms), np.ones_like(s)])
        norms = np.linalg.norm(basis, axis=0)
        return basis / norms, norms

    def _weighted(self, terms: list[Term]) -> _Model:
        """These terms with their best weights."""
        (basis, norms), target = (
            self._basis(terms),
            parts(self.values - self.least_constant) / self.sizes,
        )
        shares = nnls(basis, target, maxiter=100 * len(norms))[0]
        *weights, constant = (shares / norms).tolist()
        terms = [term._replace(weight=weight) for term, weight in zip(terms, weights, strict=True)]
        return _Model(terms, self.least_constant + constant, basis @ shares - target)

    def _unexplained(self, model: _Model, columns: Floats) -> Floats:
        """What of these columns the model's own weights cannot give."""
        used = [*(term.weight > 0 for term in model.terms), model.constant > self.least_constant]
        span = np.linalg.qr(self._basis(model.terms)[0][:, used])[0]
        return columns - span @ (span.T @ columns)

    def _gap(self, omega: float) -> float:
        """The width below which a line at ω could hide between the samples, or beside them."""
        i = np.searchsorted(self.omega, omega)
        inside = 0 < i < len(self.omega)
        return float(self.omega[i] - self.omega[i - 1]) if inside else _UNSEEN_WIDTH * omega

    @cached_property
    def _dictionary(self) -> tuple[list[Term], Floats]:
        low, high = self.omega[0], self.omega[-1]
        rates = np.geomspace(low / 10, high * 10, 8 + int(4 * math.log10(high / low)))
        inside = self.omega[:: len(self.omega) // _MOST_CENTRES + 1]
        terms = [Term("conductivity", 0)]
        terms += [Term(kind, 0, 0, rate) for kind in ("Debye", "Drude") for rate in rates]
        terms += [
            Term("Lorentz", 0, centre, max(width * centre, self._gap(centre)))
            for centre in (*inside, high * 1.2, high * 3)
            for width in _WIDTHS
        ]
        return terms, self._basis(terms)[0][:, :-1]

    def _candidates(self, model: _Model) -> list[Term]:
        """Of each kind, the term that would lower the misfit most."""
        terms, columns = self._dictionary
        new = self._unexplained(model, columns)
        gains = -model.misfit @ new / np.maximum(np.linalg.norm(new, axis=0), 1e-6)
        best = {terms[j].kind: j for j in np.argsort(gains) if gains[j] > gains.max() / 5}
        return [terms[j] for j in best.values()]

    def _refined(self, terms: list[Term]) -> _Model:
        """The terms in their best places. Those that the samples hardly see must pay well."""
        model = self._moved(terms, modest=True)
        lines = [term for term in model.terms if term.kind == "Lorentz"]
        if any(t.gamma < 1.1 * self._gap(t.omega) or t.omega < 1.1 * self.omega[0] for t in lines):
            free = self._moved(model.terms, modest=False)
            model = free if free.rms < model.rms / 2 else model
        return model._replace(terms=[term for term in model.terms if term.weight > 0])

    def _moved(self, terms: list[Term], modest: bool) -> _Model:
        """Least squares in log γ and log ω, with the weights projected out (Kaufman).

        If `modest`, no line becomes narrower than its gap, or moves below the band, where it
        would stand in for a Drude term and make a metal an insulator.
        """
        low, high = self.omega[0] / _REACH, self.omega[-1] * _REACH
        ranges = []
        for term in terms:
            width = self._gap(term.omega) if modest else _NARROWEST * term.omega
            slowest = {"Lorentz": width, "Drude": low / _REACH**2}.get(term.kind, low)
            both = [
                (term.gamma, slowest, high),
                (term.omega, self.omega[0] if modest else low, high),
            ]
            ranges += both[: len(PARAMETERS[term.kind])]
        if not ranges:
            return self._weighted(terms)
        start, lower, upper = np.log(np.transpose(ranges))
        known: dict[bytes, _Model] = {}

        def model_at(x: Floats) -> _Model:
            if x.tobytes() not in known:
                numbers = iter(np.exp(start + x).tolist())
                names = (PARAMETERS[term.kind] for term in terms)
                moved = [
                    term._replace(**dict(zip(own, numbers, strict=False)))
                    for term, own in zip(terms, names, strict=True)
                ]
                known[x.tobytes()] = self._weighted(moved)
            return known[x.tobytes()]

        def jacobian(x: Floats) -> Floats:
            model = model_at(x)
            slopes = [slope for term in model.terms for slope in term.slopes(1j * self.omega)]
            return self._unexplained(model, self._columns(slopes))

        # From zero, the first steps are of the size 1 in any units.
        bounds = np.minimum(lower - start, -1e-9), np.maximum(upper - start, 1e-9)
        found = least_squares(
            lambda x: model_at(x).misfit,
            0 * start,
            jacobian,
            bounds,
            ftol=1e-3,
            gtol=1e-15,
            max_nfev=80,
        )
        return model_at(found.x)


def _simpler(terms: list[Term]) -> Iterator[list[Term]]:
    """The terms without one, or with a conductivity or a Debye term in the place of one."""
    for i, term in enumerate(terms):
        others = terms[:i] + terms[i + 1 :]
        yield others
        if term.kind in ("Debye", "Drude") and all(t.kind != "conductivity" for t in others):
            yield [*others, Term("conductivity", 0)]
        if term.kind == "Lorentz" and term.gamma > term.omega:
            yield [*others, Term("Debye", 0, 0, term.omega**2 / term.gamma)]
