"""When to renew a preconditioner that the system has drifted away from. No clock has a say."""

from dataclasses import dataclass


@dataclass
class Renewal:
    """The iterations that one preconditioner has taken: for its own system, and since."""

    fresh: int = 0
    slabs: int = 0
    total: int = 0
    last: int = 0

    def record(self, iterations: int) -> None:
        self.slabs, self.total, self.last = self.slabs + 1, self.total + iterations, iterations

    def is_due(self, price: float, is_drifting: bool) -> bool:
        """Whether a new one, which costs `price` iterations, would pay."""
        # While the system drifts it would age as this one has, so compare with a lifetime's mean.
        if price and is_drifting:
            return self.last * (self.slabs + 1) >= price + self.fresh + self.total
        return self.total - self.slabs * self.fresh >= price
