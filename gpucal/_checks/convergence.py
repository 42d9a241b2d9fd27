"""A fit that stopped short of its limit."""

import math

from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding
from gpucal._solver.fit import Fit
from gpucal._solver.settings import Settings


def unconverged(evidence: Evidence) -> Finding | None:
    fit, settings = evidence.fit, evidence.settings
    if fit.remaining <= settings.tol:
        return None
    distance = f"{fit.remaining:.2g}" if math.isfinite(fit.remaining) else "an unknown distance"
    return Finding(
        "unconverged",
        f"not converged after {len(evidence.outcome.history):,} iterations: the constants may be "
        f"{distance} from their limit, against --tol {settings.tol:g}; {_remedy(fit, settings)}",
        evidence.everyone,
        status="unconverged",
    )


def _remedy(fit: Fit, settings: Settings) -> str:
    match fit.obstacle:
        case ("oscillation", _):
            return (
                f"α = {settings.damping:g} oscillates instead of converging, because the channels "
                "form two sets that pair only with each other (a bipartite geometry); use a "
                "smaller --alpha, or --alpha auto"
            )
        case ("slow damping", needed):
            count = f"at least {needed:,.0f}" if needed < 1e9 else "far more"
            return (
                f"α = {settings.damping:g} converges too slowly on this geometry and would need "
                f"{count} iterations; use --alpha auto"
            )
        case ("rounding", _):
            return "float64 cannot hold offsets this large so finely; raise --tol"
        case ("wandering", _):
            return "the fit wanders instead of settling; use more pairs or fewer terms"
    return f"raise {'--iterations' if settings.iterations else '--max-iterations'} or --tol"
