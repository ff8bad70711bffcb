"""How far each entry example, by each method, lies from its stored table.

python -m experiments.entry_examples [NAME ...]

The tests hold three of the six. The others would each need a compilation of their own.
"""

import sys
import tempfile

from jaxrecon.cases import reconstruct, write_example
from tests.stored import departures

if __name__ == "__main__":
    for name in sys.argv[1:] or ("entry", "lifting", "neptune"):
        with tempfile.TemporaryDirectory() as folder:
            case = write_example(name, folder)
            for method in ("bayesian", "direct"):
                moved, low, high = departures(reconstruct(case, method=method), f"{name}-{method}")
                print(f"{name}, {method}: {moved:.2g} sigma; sigmas {low:.3f} to {high:.3f} times")
