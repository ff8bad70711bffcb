"""Questions about an estimator: is it consistent, how should it be tuned, how well does it do."""

from jaxrecon.studies._budget import Budget
from jaxrecon.studies._diagnose import diagnose
from jaxrecon.studies._diagnosis import Diagnosis
from jaxrecon.studies._error_budget import error_budget
from jaxrecon.studies._fit import Fit
from jaxrecon.studies._minimize import minimize
from jaxrecon.studies._monte_carlo import compare, monte_carlo
from jaxrecon.studies._problem import Problem, Solution
from jaxrecon.studies._run_trials import run_trials
from jaxrecon.studies._score import Scorecard, score
from jaxrecon.studies._series import Series
from jaxrecon.studies._simulate import Simulation, simulate
from jaxrecon.studies._study import Comparison, Study
from jaxrecon.studies._trial import Trial
from jaxrecon.studies._tune import tune

__all__ = [
    "Budget",
    "Comparison",
    "Diagnosis",
    "Fit",
    "Problem",
    "Scorecard",
    "Series",
    "Simulation",
    "Solution",
    "Study",
    "Trial",
    "compare",
    "diagnose",
    "error_budget",
    "minimize",
    "monte_carlo",
    "run_trials",
    "score",
    "simulate",
    "tune",
]
