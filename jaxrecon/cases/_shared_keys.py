"""The keys that every kind shares, as changes to its problem and as additions to its result."""

from jaxrecon.cases._kinds import Loaded
from jaxrecon.io import InputError
from jaxrecon.io.schema import Case
from jaxrecon.report import Result
from jaxrecon.studies import Problem, Solution


class SharedKeys:
    def __init__(self, case: Case, loaded: Loaded, tuning: bool) -> None:
        if case.outliers or case.leave_out or case.sensors:
            raise InputError("sensors: the shared keys do not apply to this kind")

    def applied_to(self, problem: Problem) -> Problem:
        return problem

    simulated = applied_to

    def reported_in(self, result: Result, solution: Solution) -> Result:
        return result

    def settings(self, solution: Solution) -> dict[str, str]:
        return {}

    def free_units(self) -> dict[str, str]:
        return {}

    def study_notes(self) -> list[str]:
        return []
