"""Peak memory of Lipschitz bounds on 200,000 simulated rows, all of them distinct.

python -m experiments.robust.memory
"""

import resource
import time

import jaxenc as je
from experiments.robust.designs import DESIGNS

if __name__ == "__main__":
    study = DESIGNS["oblique"].sample(0, 200_000)
    wall, cpu = time.perf_counter(), time.process_time()
    result = je.bounds(study, "everyone")
    print(
        f"value {result.value}; {time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} s of CPU"
    )
    print(f"peak resident memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
