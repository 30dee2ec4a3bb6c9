"""Names that users try, which the package does not have, and what to write in their place."""

import difflib
import re
from collections.abc import Iterable

_ADVICE = {
    "deterministic|det|constant|fixed|degenerate|dirac": "A constant is a plain number, as in service=2.5.",
    "discrete|categorical|choice": "Write a discrete law as {value: probability}.",
    "normal|gaussian|pareto|lomax|weibull|beta|triangular|zipf": "Pass such a law from scipy.stats.",
    "phasetype|ph|coxian|hypoexponential": "Write a law in phases with Erlang, HyperExponential or Mixture.",
    "poissonprocess": "A Poisson stream is its rate, as in arrivals=120.",
    "mmpp|map|bmap": "Correlated arrivals are Modulated or MarkovArrivals.",
    "(jackson|open|queueing)?network|jackson": "A Jackson network is a GeometricNetwork of single tasks.",
    "erlang[abc]|(m|d|g|gi|mx)[mdg]([0-9]+|c|n|s|inf)[ck]?(queue)?": "Any queue in Kendall's notation is a Queue.",
    "simulate|simulation|simulator": "Build a model, such as a Queue, and call its simulate().",
}


def advice(name: str, known: Iterable[str]) -> str:
    """What to append to the message that the name is missing, or ""."""
    plain = name.replace("_", "").casefold()
    for pattern, text in _ADVICE.items():
        if re.fullmatch(pattern, plain):
            return f". {text}"
    by_folded = {other.replace("_", "").casefold(): other for other in known}
    nearest = difflib.get_close_matches(plain[:100], by_folded, n=1, cutoff=0.75)
    return f". The nearest is fq.{by_folded[nearest[0]]}." if nearest else ""
