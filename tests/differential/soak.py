"""Compare random problems with the reference: `make soak COUNT=1000 FIRST=0`.

`make soak COUNT=1 FIRST=17` runs one seed again. Each line has the seed, the verdict, the worst
field's error, the reference's own doubt, the solver asked for, the path taken, the size, the
seconds and the problem.
"""

import json
import signal
import sys
from collections import Counter

from mpi4py import MPI  # noqa: F401  (DOLFINx can be imported only after it)

import launch
from differential import heredity
from differential.cases import draw
from differential.comparison import TOLERANCE, Outcome
from differential.seeds import asked_seeds


def outcomes(seeds, ranks):
    """From one launch on so many ranks. A crash fails its case, and a new launch does the rest."""
    seeds = list(seeds)
    while seeds:
        output = []
        with launch.start(ranks, "-m", "differential.worker", *seeds) as process:
            try:
                for text in process.stdout:
                    if text.startswith("outcomes "):
                        seeds.pop(0)
                        output.clear()
                        yield from (Outcome(*row) for row in json.loads(text.partition(" ")[2]))
                    else:
                        output.append(text)
            except BaseException:
                process.terminate()
                raise
        if seeds:
            yield Outcome(seeds.pop(0), "auto", "FAILED", message="Crashed:" + "".join(output))


def line(outcome):
    case = draw(outcome.seed)
    text = (
        f"{case.seed:4} {outcome.verdict:7} {outcome.error:7.1e} ±{outcome.doubt:<5.0e} "
        f"{outcome.solver:9} {outcome.path:16} {case.size:6} {outcome.unknowns:5} on {case.ranks} "
        f"{outcome.seconds:4.1f} s  {case} {heredity.draw(case) or ''}"
    )
    return f"{text}\n     {outcome.message}" if outcome.message else text


def summary(results):
    lines = []
    for solver in sorted({outcome.solver for outcome in results}):
        own = [outcome for outcome in results if outcome.solver == solver]
        counts = Counter(outcome.verdict for outcome in own)
        anyway = sum(outcome.verdict == "said so" and outcome.error <= TOLERANCE for outcome in own)
        failed = sorted(outcome.seed for outcome in own if outcome.verdict == "FAILED")
        lines.append(
            f"{solver}: {len(own)} cases, {counts['agreed']} agreed, {counts['said so']} said that "
            f"they are ill-conditioned ({anyway} of which agreed), {counts['refused']} refused, "
            f"{len(failed)} failed {failed or ''}"
        )
    return "\n".join(lines)


def main(arguments=None):
    cases = [draw(seed) for seed in asked_seeds(__doc__, 1000, arguments)]
    results = []
    for ranks in sorted({case.ranks for case in cases}):
        for outcome in outcomes([case.seed for case in cases if case.ranks == ranks], ranks):
            print(line(outcome), flush=True)
            results.append(outcome)
    print(summary(results))
    return int(any(outcome.verdict == "FAILED" for outcome in results))


if __name__ == "__main__":
    # As an exception, it ends the workers too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main())
