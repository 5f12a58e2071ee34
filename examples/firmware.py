"""From a continuous model to compiled C: an oven with ten zones, a lossy bus, and heaters that
cannot cool.

It needs a C compiler: `cc`, or the package ziglang. The code goes to the folder firmware.
"""

import ctypes
import re
import shutil
import subprocess
import sys

import numpy as np

import lsi

ZONES = 10
STEPS = 600
SET_POINT = 80.0

laplacian = lsi.shift(1) - 2 + lsi.shift(-1)
model = lsi.standard_channels(
    A=0.05 * laplacian - 0.01,
    B2=1,
    C2=1,
    input_weight=5,
    actuator_noise=0.05,
    sensor_noise=0.1,
    names={"x": "temperature", "u": "heater", "y": "temperature"},
)
zone = lsi.LTSIPlant.from_continuous(**model, dt=0.5, tolerance=1e-6)
oven = lsi.Machine(zone, sites=ZONES, boundary="fixed")  # the walls stay cold
bus = lsi.Links(delay=1, every=2, loss=0.2)
tuned = lsi.tune(
    oven.replace(plant=zone.with_integral_action(weight=0.05)),
    communication_extent=1,
    order=0,
    own_gains=1,
    links=bus,
)
law = lsi.with_limits(oven, tuned, u_limits=(0, 6))
print(lsi.verify(oven, law, links=bus))

header, source = lsi.export_c(law, "firmware", name="oven", numbered=True)
compiler = ["cc"] if shutil.which("cc") else [sys.executable, "-m", "ziglang", "cc"]
library = source.with_suffix(".so").resolve()
subprocess.run([*compiler, "-O2", "-shared", "-fPIC", source, "-o", library], check=True)
code = ctypes.CDLL(library)
print("self-test:", code.oven_self_test())


def at(array):
    return array.ctypes.data_as(ctypes.c_void_p)


# Each zone has its own processor. A message is the temperature's error, its integral, and the
# number of its step, so that the bus may also deliver them out of order.
length = int(re.search(r"OVEN_MESSAGE (\d+)", header.read_text())[1])
sites = np.zeros((ZONES, 64), dtype=np.float32)  # room for an oven_site each
y, u, wanted = np.zeros((3, ZONES, 1), dtype=np.float32)
messages = np.zeros((STEPS, ZONES, length), dtype=np.float32)
for j in range(ZONES):
    code.oven_site_reset(at(sites[j]), j)
    code.oven_site_set_reference(at(sites[j]), at(wanted[j] + SET_POINT))

run = lsi.simulate(oven, law, steps=STEPS, seed=0, reference=SET_POINT, links=bus)
plant = oven.to_control()
x = np.zeros(ZONES)
gaps = []
for t, w in enumerate(run.w.reshape(STEPS, -1)):
    y[:, 0] = plant.output(0, x, np.append(w, u))[-ZONES:]
    for j in range(ZONES):
        code.oven_site_send(at(sites[j]), at(y[j]), at(messages[t, j]))
    for j, link in np.argwhere(run.arrivals[t - bus.delay] & (t >= bus.delay)).tolist():
        if (heard := code.oven_neighbour(j, link)) >= 0:
            code.oven_site_receive(at(sites[j]), link, at(messages[t - bus.delay, heard]))
    for j in range(ZONES):
        code.oven_site_step(at(sites[j]), at(y[j]), at(u[j]))
    gaps.append(np.abs(x - run.x[t, :, 0]).max())
    x = plant.dynamics(0, x, np.append(w, u))

print(f"overshoot {run.x.max() - SET_POINT:.1f} K; at the end {x.min():.0f} to {x.max():.0f} K")
print(f"the compiled loop follows the simulation to a millikelvin: {max(gaps) < 1e-3}")
