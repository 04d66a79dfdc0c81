"""When to renew a preconditioner that the system has drifted away from. No clock has a say."""

from dataclasses import dataclass


@dataclass
class Renewal:
    """Renews once the iterations `wasted` on an old preconditioner cost as much as a new one."""

    fresh: int = 0  # the iterations that it took for its own system
    fewest: int = 10**6  # and the fewest for another
    wasted: int = 0

    def record(self, iterations: int, is_drifting: bool) -> None:
        """Count a solve with the old preconditioner."""
        self.fewest = min(self.fewest, iterations)
        # While the system drifts, a new one is old after a slab too. One more is mere scatter.
        fair = self.fewest + 1 if is_drifting else self.fresh
        self.wasted += max(iterations - fair, 0)
