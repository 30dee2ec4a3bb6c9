"""Recognise a `scipy.stats` distribution, of either generation, without importing scipy.stats."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from fastq.errors import ParameterError


def scipy_law(name: str, value: Any) -> tuple[Any, bool] | None:
    """The value with the methods of a frozen distribution, and whether it is discrete. None if it is not scipy's."""
    kinds = {kind.__name__ for kind in type(getattr(value, "dist", value)).__mro__}
    if "rv_generic" in kinds:
        if not hasattr(value, "dist"):
            if value.numargs:
                raise ParameterError(f"{name} needs its parameters: write {value.name}({value.shapes}).")
            value = value()
        law, discrete = value, "rv_discrete" in kinds
    elif "_ProbabilityDistribution" in kinds:
        law, discrete = in_frozen_names(value), "DiscreteDistribution" in kinds
    else:
        return None
    with np.errstate(invalid="ignore"):
        low = law.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise ParameterError(f"{name} must be a single scipy.stats distribution with valid parameters.")
    if low < 0 and (discrete or not -low <= 1e-13 * law.ppf(0.5)):  # a law cut at 0 may start a rounding below it
        raise ParameterError(f"{name} must not take negative values, but its support starts at {low:g}.")
    return law, discrete


def family_of(law: Any) -> str:
    """scipy's name for the family, such as "poisson"."""
    family = getattr(law, "dist", None)
    return family.name if family is not None and type(family).__module__.startswith("scipy.") else ""


def has_closed_moments(law: Any) -> bool:
    """Whether scipy has formulas for this family's mean, in place of its generic sum or integral."""
    return bool(family_of(law)) and any(
        not getattr(type(law.dist), name).__qualname__.startswith("rv_") for name in ("_stats", "_munp")
    )


def shapes_of(law: Any) -> list[float]:
    """The shape parameters of a frozen distribution, however they were passed."""
    names = (law.dist.shapes or "").replace(",", " ").split()
    given = dict(zip(names, law.args)) | law.kwds
    return [float(given[shape]) for shape in names]


def in_frozen_names(law: Any) -> SimpleNamespace:
    """A new-style distribution, under the method names of the old."""
    kept = ("support", "mean", "moment", "cdf", "pdf", "logpdf", "pmf", "logpmf")
    renamed = {"sf": law.ccdf, "ppf": law.icdf, "isf": law.iccdf, "var": law.variance}
    return SimpleNamespace(
        **{name: getattr(law, name, None) for name in kept},
        **renamed,
        rvs=lambda size, random_state: law.sample(size, rng=random_state),
    )
