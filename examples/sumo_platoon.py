"""A platoon in SUMO, driven by the compiled C, beside SUMO's ACC and Ploeg's CACC.

Nine followers keep a time headway, and the leader brakes from 25 to 13 m/s. All laws get the same
noisy sensors, engine lags and limits. It needs `libsumo`, and a C compiler or `ziglang`.
"""

import ctypes
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import libsumo as sumo
import matplotlib.pyplot as plt
import numpy as np
import scipy

import lsi

DT, HEADWAY, STANDSTILL = 0.1, 0.6, 2.0  # s, s and m
LAGS = np.array([0.5, 0.5, 0.5, 0.5, 0.8, 0.5, 0.5, 0.5, 0.5, 0.5])  # s; vehicle 4 is a truck
LENGTHS = np.where(LAGS > 0.5, 12, 5)
LIMITS = (-6.0, 2.5)  # m/s^2
NOISE = np.array([0.01, 0.01, 0.02, 0.001])  # spacing error, closing speed, acceleration, command
CARS = np.arange(len(LAGS))
RADIO = lsi.Links(loss=0.2)


def platoon():
    """Each vehicle has the four states that it measures. The leader's command disturbs them."""
    error, closing, acceleration, command = np.eye(4)[:, None]
    models = []
    for lag in LAGS:
        kept = np.exp(-DT / lag)
        ahead = DT * lsi.shift(1) * acceleration
        # SUMO moves by the speed at the end of each step.
        change = ahead - DT * acceleration
        A = [[error + DT * (closing + change) - DT * HEADWAY * acceleration], [closing + change]]
        A = lsi.SpatialTF.block([*A, [kept * acceleration], [0 * command]])
        blocks = lsi.standard_channels(
            A,
            B2=[0, 0, 1 - kept, 1],
            C2=np.eye(4),
            state_weight=error,
            input_weight=0.05,
            actuator_noise=0.05,
            sensor_noise=NOISE,
        )
        models.append(lsi.LTSIPlant(**blocks, dt=DT))
    driver = [[0 * error], [0 * error], [models[0].A[2] + 0.9 * models[0].B2[2] * command]]
    B1 = np.outer([0, 0, models[0].B2(0)[2, 0].real, 1], np.eye(5)[4])
    leader = models[0].replace(A=[*driver, [0.9 * command]], B1=B1)
    return lsi.Machine([leader, *models[1:]], dead_inputs=[0])


class Compiled:
    """The exported C, with one processor for each vehicle."""

    def __init__(self, law, name, **placement):
        _, source = lsi.export_c(law, "platoon", name=name, precision="double", **placement)
        compiler = ["cc"] if shutil.which("cc") else [sys.executable, "-m", "ziglang", "cc"]
        library = source.with_suffix(".so").resolve()
        subprocess.run([*compiler, "-O2", "-shared", "-fPIC", source, "-o", library], check=True)
        self.code, self.name = ctypes.CDLL(library), name
        self.sites = np.zeros((len(CARS), 512))  # room for the state of each

    def call(self, function, car, *arguments):
        passed = (ctypes.c_void_p(x.ctypes.data) if np.ndim(x) else x for x in arguments)
        getattr(self.code, f"{self.name}_site_{function}")(self.sites[car].ctypes, *passed)

    def __call__(self, step, y, speeds, arrives):
        messages, u = np.zeros((len(CARS), 16)), np.zeros((len(CARS), 1))
        for car in CARS.tolist():
            if not step:
                self.call("reset", car, car)
            self.call("send", car, y[car], messages[car])
            if car and arrives[car]:
                self.call("receive", car, 0, messages[car - 1])
            self.call("step", car, y[car], u[car])
        return u[:, 0]


def sumo_acc(inner_gain, step, y, speeds, arrives):
    """Ask SUMO's own model for an acceleration. An `inner_gain` may feed back the measured one."""
    margins = np.clip(75 / np.maximum(speeds, 1) - 5, 0, 2)  # it would add these below 15 m/s
    gaps = y[:, 0] + HEADWAY * speeds + margins
    next_speeds = [
        sumo.vehicle.getFollowSpeed(str(car), speeds[car], gaps[car], speeds[car] + y[car, 1], 6.0)
        for car in CARS
    ]
    return y[:, 2] + inner_gain * LAGS / LAGS[0] * ((next_speeds - speeds) / DT - y[:, 2])


class Ploeg:
    """The CACC of Ploeg et al. (2011), with gains of 0.2 and 0.7. The truck makes up its lag."""

    def __call__(self, step, y, speeds, arrives):
        if not step:
            self.wanted, self.heard = np.zeros((2, len(CARS)))
        self.wanted[0] = y[0, 3]
        self.heard = np.where(arrives, np.roll(self.wanted, 1), self.heard)
        target = 0.2 * y[:, 0] + 0.7 * (y[:, 1] - HEADWAY * y[:, 2]) + self.heard
        self.wanted += (1 - np.exp(-DT / HEADWAY)) * (target - self.wanted)
        return y[:, 2] + LAGS / LAGS[0] * (self.wanted - y[:, 2])


def drive(law, seed, gains=(0.07, 0.23)):
    """Return each follower's peak spacing error, the noise in u, and the number of collisions."""
    modes = "gapControl", "gapClosingControl", "collisionAvoidance"
    tuned = " ".join(f'{mode}GainSpeed="{gains[0]}" {mode}GainSpace="{gains[1]}"' for mode in modes)
    places = 500 - np.cumsum([0, *(LENGTHS[:-1] + STANDSTILL + 25 * HEADWAY)])
    vehicles = "".join(
        f'<vType id="{car}" carFollowModel="ACC" tau="{HEADWAY}" length="{LENGTHS[car]}" '
        f'minGap="{STANDSTILL}" accel="9" decel="9" sigma="0" speedDev="0" {tuned}/>'
        f'<vehicle id="{car}" type="{car}" depart="0" departPos="{places[car]}" departSpeed="25" '
        'insertionChecks="none"><route edges="road"/></vehicle>'
        for car in CARS
    )
    Path("platoon/cars.xml").write_text(f"<routes>{vehicles}</routes>")
    options = f"--step-length {DT} --collision.action warn --collision.mingap-factor 0 -W"
    sumo.start(["sumo", "-n", "platoon/road.xml", "-r", "platoon/cars.xml", *options.split()])
    sumo.simulationStep()
    rng = np.random.default_rng(seed)
    accelerations, u = np.zeros((2, len(CARS)))
    errors, commands, collisions = [], [], 0
    for step in range(300):
        speeds = np.array([sumo.vehicle.getSpeed(str(car)) for car in CARS])
        places = np.array([sumo.vehicle.getLanePosition(str(car)) for car in CARS])
        error = np.append(0, -np.diff(places) - LENGTHS[:-1] - STANDSTILL - HEADWAY * speeds[1:])
        y = np.column_stack([error, np.append(0, -np.diff(speeds)), accelerations, u])
        y += NOISE * rng.standard_normal(y.shape)
        u = np.clip(law(step, y, speeds, rng.random(len(CARS)) >= RADIO.loss), *LIMITS)
        u[0] = -4.0 if 50 <= step < 80 else 0.0
        for car in CARS:
            sumo.vehicle.setSpeedMode(str(car), 0)
            sumo.vehicle.setSpeed(str(car), max(speeds[car] + DT * accelerations[car], 0))
        accelerations += (1 - np.exp(-DT / LAGS)) * (u - accelerations)
        sumo.simulationStep()
        collisions += sumo.simulation.getCollidingVehiclesNumber()
        errors.append(error[1:])
        commands.append(u[1:])
    sumo.close()
    return np.abs(errors).max(axis=0), np.std(commands[10:50], axis=0).mean(), collisions


def best_acc(start, most_noise):
    """Return the ACC and its gains on speed and space. A third entry tunes an inner loop too."""

    def acc(x):
        return partial(sumo_acc, np.exp(x[2]) if len(x) > 2 else 1), np.exp(x[:2])

    def penalized(x):
        law, gains = acc(x)
        peaks, noise, _ = drive(law, 0, gains)
        return peaks.max() + max(noise - most_noise, 0)

    simplex = np.log(start) + 0.3 * np.eye(len(start) + 1, len(start))
    options = {"initial_simplex": simplex, "maxfev": 80}
    return acc(
        scipy.optimize.minimize(penalized, simplex[0], method="Nelder-Mead", options=options).x
    )


machine = platoon()
laws = {}
for name, offsets, links in (("alone", [0], None), ("radio", [0, 1], RADIO)):
    tuned = lsi.tune(machine, communication_extent=offsets, order=0, links=links)
    laws[f"lsi, {name}"] = Compiled(lsi.with_limits(machine, tuned, LIMITS), name)
car = lsi.plants.CruiseControl(headway=HEADWAY)
ready_made = Compiled(
    lsi.tune(car, communication_extent=0, order=0), "ready_made", sites=len(CARS), boundary="open"
)
laws["lsi, CruiseControl"] = lambda step, y, speeds, arrives: ready_made(
    step, np.column_stack([y[:, :2], speeds, y[:, 2]]), speeds, arrives
)

Path("platoon/road.xml").write_text(
    '<net version="1.20"><edge id="road" from="a" to="b"><lane id="road_0" index="0" speed="40" '
    'length="3000" shape="0,0 3000,0"/></edge>'
    '<junction id="a" type="dead_end" x="0" y="0" incLanes="" intLanes=""/>'
    '<junction id="b" type="dead_end" x="3000" y="0" incLanes="road_0" intLanes=""/></net>'
)
_, noise, _ = drive(laws["lsi, alone"], 0)
gains = dict.fromkeys([*laws, "Ploeg's CACC"], (1, 1))
laws["Ploeg's CACC"] = Ploeg()
for name, start in (("SUMO's ACC", [2, 0.3]), ("ACC, inner loop", [1.7, 2, 5])):
    laws[name], gains[name] = best_acc(start, noise)

print("peak spacing error in m, in the mean over 5 new seeds, follower by follower")
figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
peaks = {}
for name, law in laws.items():
    runs = [drive(law, seed, gains[name]) for seed in range(1, 6)]
    peaks[name], noise, collisions = (np.mean(each, axis=0) for each in zip(*runs, strict=True))
    print(f"{name:19}", *(f"{peak:5.2f}" for peak in peaks[name]), end=", ")
    print(f"noise in u {noise:.2f} m/s^2, {collisions:g} collisions")
    assert not (collisions and name.startswith("lsi"))
    ax.semilogy(CARS[1:], peaks[name], "o-", label=name)
ax.set(xlabel="follower (4 is a truck)", ylabel="peak spacing error (m)")
figure.legend(loc="outside right")
figure.savefig("sumo_platoon.png", dpi=120)

assert peaks["lsi, alone"].max() < peaks["SUMO's ACC"].max()
assert peaks["lsi, radio"].max() <= peaks["Ploeg's CACC"].max()
assert all(peaks[name].argmax() == 0 for name in ("lsi, alone", "lsi, radio"))
