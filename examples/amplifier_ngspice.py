"""Size an amplifier with ngspice, for the least power that meets its specifications.

The stage is one self-biased transistor, fed through a capacitor. It needs the program
`ngspice` (`apt-get install ngspice`) and pandas. Run it as

    python examples/amplifier_ngspice.py amplifier.zip

Stop it at any time. The same command then goes on from the checkpoint.
"""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import NonlinearConstraint

import zoquasar as zq

# The E6 series from 10 pF to 6.8 nF. The search chooses an index into it.
CAPACITORS = np.outer([1e-11, 1e-10, 1e-9], [1, 1.5, 2.2, 3.3, 4.7, 6.8]).ravel()

NETLIST = """common-source stage
.model nch nmos level=1 vto=0.6 kp=120u lambda=0.02 tox=10n cgdo=0.3n cgso=0.3n
.options reltol=1e-9
vdd supply 0 3.3
vin source 0 dc 0 ac 1
rs source plate 10k
cin plate gate {coupling}
cplate plate 0 {parasitic}
rf out gate {feedback}
rd supply out {load}
m1 out gate 0 0 nch w=2u l=1u m={fingers}
cl out 0 1p
.control
set num_threads=1
set numdgt=14
op
let microwatts = -3.3e6 * i(vdd)
print microwatts
ac dec 1 1k 1meg
let low = vdb(out)[0]
let gain = vdb(out)[2]
let high = vdb(out)[3]
print low gain high
quit
.endc
.end
"""


def simulate(design: dict) -> tuple[float, dict[str, float]]:
    """The power in microwatts, and the gains in dB at 1 kHz, 100 kHz and 1 MHz."""
    coupling = CAPACITORS[int(design["coupling"])]
    netlist = NETLIST.format(
        fingers=int(design["fingers"]),
        load=float(design["load"]),
        feedback=float(design["feedback"]),
        coupling=coupling,
        parasitic=0.005 * coupling,  # of its lower plate, to the substrate
    )
    finished = subprocess.run(
        ["ngspice", "-b"], input=netlist, capture_output=True, text=True, check=True
    )
    printed = dict(re.findall(r"^(\w+) = (\S+)$", finished.stdout, re.MULTILINE))
    gains = {name: float(printed.get(name, "nan")) for name in ("low", "gain", "high")}
    return float(printed.get("microwatts", "nan")), gains


GAIN, DROOP = (
    34.0,
    3.0,
)  # in dB: the least at 100 kHz, and the most that either end loses
SPECIFICATIONS = [
    NonlinearConstraint(lambda design, aux: aux["gain"], GAIN, np.inf),
    NonlinearConstraint(lambda design, aux: aux["gain"] - aux["low"], -np.inf, DROOP),
    NonlinearConstraint(lambda design, aux: aux["gain"] - aux["high"], -np.inf, DROOP),
]


def size(checkpoint: Path, max_evals: int = 1000) -> zq.Result:
    return zq.minimize(
        simulate,
        {"fingers": 2, "load": 1e4, "feedback": 1e6, "coupling": 3},
        method=zq.methods.Global(),
        bounds={
            "fingers": (1, 64),
            "load": (1e3, 1e7),
            "feedback": (1e5, 1e8),
            "coupling": (0, len(CAPACITORS) - 1),
        },
        log_scale={"load": True, "feedback": True},
        integers={"fingers": True, "coupling": True},
        constraints=SPECIFICATIONS,
        has_aux=True,
        max_evals=max_evals,
        jit=False,
        workers=2,
        timeout=20,
        catch=subprocess.CalledProcessError,
        checkpoint=checkpoint,
        record=True,
    )


def table(result: zq.Result) -> pd.DataFrame:
    """A row for each simulation, in the circuit's own terms."""
    names = ["microwatts", "gain", "low_droop", "high_droop"]
    columns = ["value", "constraint[0]", "constraint[1]", "constraint[2]"]
    runs = result.evaluations.to_frame()
    runs = runs.rename(columns=dict(zip(columns, names, strict=True)))
    runs["coupling"] = CAPACITORS[runs["coupling"].astype(int)]
    droop = np.maximum(runs["low_droop"], runs["high_droop"])
    runs["meets"] = (runs["gain"] >= GAIN - 1e-6) & (droop <= DROOP + 1e-6)
    return runs


if __name__ == "__main__":
    result = size(Path(sys.argv[1] if len(sys.argv) > 1 else "amplifier.zip"))
    print(result, result.aux, sep="\n")
    runs = table(result)
    print(runs[runs["meets"]].nsmallest(5, "microwatts").to_string())
