"""Questions about an estimator: is it consistent, how should it be tuned, how well does it do."""

from ._budget import Budget
from ._diagnose import Diagnosis, diagnose
from ._error_budget import error_budget
from ._fit import Fit
from ._minimize import minimize
from ._monte_carlo import compare, monte_carlo
from ._run_trials import run_trials
from ._simulate import Simulation, simulate
from ._study import Comparison, Study
from ._trial import Trial
from ._tune import tune

__all__ = [
    "Budget",
    "Comparison",
    "Diagnosis",
    "Fit",
    "Simulation",
    "Study",
    "Trial",
    "compare",
    "diagnose",
    "error_budget",
    "minimize",
    "monte_carlo",
    "run_trials",
    "simulate",
    "tune",
]
