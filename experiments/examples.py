"""How far each example's result, by each method, has moved from that of release 0.1.

python experiments/examples.py [KIND ...]
"""

import sys
import tempfile
from pathlib import Path

from jaxrecon.cases import reconstruct, write_example

sys.path.append(str(Path(__file__).parent.parent))

from tests.stored import FOLDER, departures

if __name__ == "__main__":
    print(f"{'':26}largest change, in sigmas   sigmas over the stored ones")
    for stored in sorted(FOLDER.glob("*.csv")):
        example, _, method = stored.stem.partition("-")
        if example in (sys.argv[1:] or [example]):
            with tempfile.TemporaryDirectory() as folder:
                result = reconstruct(write_example(example, folder), method=method)
            moved, narrowest, widest = departures(result, stored.stem)
            print(f"{stored.stem:26}{moved:25.2g}{narrowest:18.3f} to {widest:.3f}", flush=True)
