"""The reference's memory: weights of the stage values of every slab, from the kernel's moments."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from evodg.kernels.quadrature import Pieces

# Resolves the generator's smooth kernels of two variables over the whole run, to rounding.
SMOOTH_POINTS = 32


class Weights:
    """For the slab that follows the slabs of `grid`, whose Radau nodes are `nodes[slab]`."""

    def __init__(self, kernel, grid, nodes):
        self.kernel, self.nodes, self.q = kernel, nodes, nodes.shape[1] - 1
        self.start, self.ends, self.widths = grid[-1], grid[1:], np.diff(grid)

    def own(self, offsets):
        """J[i, j] = ∫ K(t_i, s) φ_j(s) ds from the slab's start to t_i = start + offsets[i]."""
        t, nodes = self.start + offsets, offsets / offsets[-1]
        weights, x = self._rule(t, t, 0 * t, offsets)
        return np.einsum("ig,igj->ij", weights, basis(nodes, np.outer(nodes, x))).astype(float)

    def past(self, offset):
        """∫ K(start + offset, s) φ_j(s) ds over each past slab, as [slab, j]."""
        return self._over(slice(None), offset, 0.0, self.widths, basis)

    def change(self, offset):
        """past(offset) − past(0), accurate however small the offset is."""
        if not self.kernel.is_convolution:
            return self._smooth_change(offset)
        change = np.empty(self.nodes.shape)
        wide = self.widths > 4 * offset
        widths = self.widths[~wide]
        later, now = (self._over(~wide, lag, 0.0, widths, basis) for lag in (offset, 0.0))
        change[~wide] = later - now
        # On wide slabs that would cancel. Shifting s moves the difference to the polynomial, and
        # leaves a sliver at each end.
        widths = self.widths[wide]
        shift, sliver = (offset / widths)[:, None], np.full_like(widths, offset)

        def difference(nodes, x):
            return basis_change(nodes, x, shift)

        change[wide] = (
            self._over(wide, offset, widths - offset, sliver, basis)
            + self._over(wide, 0.0, offset, widths - offset, difference)
            - self._over(wide, 0.0, 0.0, sliver, basis)
        )
        return change

    def increments(self, nodes, length):
        """What ∫ K dV takes from each V[slab, j] at each stage, the next slab included.

        The values at the stages gain the impulse that gives them the integral's mean over the slab.
        """
        x, w, _ = _gauss(SMOOTH_POINTS)
        values = np.array([self._by_parts(nodes, length, share) for share in (*nodes, *x)])
        at_stages, mean = values[: len(nodes)], np.tensordot(w, values[len(nodes) :], 1)
        missing = mean - np.tensordot(w @ basis(nodes, x), at_stages, 1)
        rising = -np.polynomial.Polynomial.fromroots(nodes)
        return at_stages - np.multiply.outer(rising.deriv()(nodes) / rising(0), missing)

    def _by_parts(self, nodes, length, share):
        """K(t, t) V(t) − ∫ ∂s K V ds, for a smooth kernel that takes complex numbers."""
        x, w, _ = _gauss(SMOOTH_POINTS)
        t, f, step = self.start + share * length, self.kernel.f, 1e-30 * length
        ends, widths = np.append(self.ends, t), np.append(self.widths, share * length)
        s = ends[:, None] - np.outer(widths, 1 - x)
        slopes = f(t, s + 1j * step).imag / step * np.outer(widths, w)
        polynomials = np.vstack([basis(self.nodes[:, None], x), basis(nodes, share * x)[None]])
        weights = -np.einsum("mg,mgj->mj", slopes, polynomials)
        weights[-1] += f(t, t) * basis(nodes, np.array(share))
        return weights

    def _over(self, slabs, offset, gap, width, polynomials):
        """∫ K(start + offset, s) polynomials ds, over `width` that ends `gap` before each end."""
        ends, whole = self.ends[slabs], self.widths[slabs]
        if not len(ends):
            return np.empty((0, self.q + 1))
        t, lag = np.full_like(ends, self.start + offset), (self.start - ends) + offset + gap
        weights, x = self._rule(t, ends - gap, lag, width)
        points = (1 - gap / whole)[:, None] - np.outer(width / whole, 1 - x)
        return np.einsum("mg,mgj->mj", weights, polynomials(self.nodes[slabs, None], points))

    def _rule(self, *pieces):
        """Weights[piece, g] and points in (0, 1) that integrate K times a polynomial."""
        x, _, to_legendre = _gauss(self.q + 1)
        return self.kernel.moments(Pieces(*pieces), self.q) @ to_legendre, x

    def _smooth_change(self, offset):
        x, w, _ = _gauss(SMOOTH_POINTS)
        s = (self.ends[:, None] - np.outer(self.widths, 1 - x)).astype(np.longdouble)
        start, f = np.longdouble(self.start), self.kernel.f
        weights = (f(start + offset, s) - f(start, s)) * np.outer(self.widths, w)
        return np.einsum("mg,mgj->mj", weights, basis(self.nodes[:, None], x))


def basis(nodes, x):
    """The Lagrange basis of nodes[..., j] at x, along a new last axis."""
    return _factors(nodes, x)[0].prod(axis=-1)


def basis_change(nodes, x, shift):
    """basis(x + shift) − basis(x), by changing one factor at a time."""
    (old, slopes), (new, _) = _factors(nodes, x), _factors(nodes, x + shift)
    terms = (
        new[..., :k].prod(axis=-1) * slopes[..., k] * old[..., k + 1 :].prod(axis=-1)
        for k in range(nodes.shape[-1])
    )
    return shift[..., None] * sum(terms)


@cache
def _gauss(count):
    """Points and weights on (0, 1), and the matrix from values there to Legendre coefficients."""
    x, w = legendre.leggauss(count)
    to_legendre = (np.arange(count) + 0.5)[:, None] * legendre.legvander(x, count - 1).T * w
    return (x + 1) / 2, w / 2, to_legendre


def _factors(nodes, x):
    """The linear factors [..., j, k] of φ_j at x, and their slopes."""
    own = np.eye(nodes.shape[-1], dtype=bool)
    slopes = ~own / (nodes[..., :, None] - nodes[..., None, :] + own)
    return own + slopes * (x[..., None, None] - nodes[..., None, :]), slopes
