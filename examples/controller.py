"""Control two tanks by model-predictive control, with a surrogate as the model and the true equation as the plant.

    python examples/controller.py [OVERRIDE ...]

A pump fills the upper tank, which drains into the lower one. The controller moves the lower level to each setpoint.
"""

import sys

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear

import lilan

DT, HORIZON = 0.5, 12  # The controller acts every DT, and plans this many steps ahead.
PUMP = (0.2, 1.5)  # The pump's flow must stay within these limits.
MOVE_WEIGHT = 0.15  # A change of the flow by 1 costs as much as an error of the level by this much.
ITERATIONS = 2  # So few Gauss-Newton steps suffice, since each plan starts from the last one.
SETPOINTS, STEPS_EACH = (0.6, 1.2, 0.8), 30  # Each setpoint lasts for this many steps, in which the tanks settle.
START = [0.3, 0.3]  # These are the levels of the upper and the lower tank at the start.


def rhs(t: float, levels: np.ndarray, p: dict[str, float]) -> list[float]:
    upper, lower = np.sqrt(levels[0]), np.sqrt(levels[1])  # By Torricelli's law, these are the outflows.
    return [p["pump"] - upper, upper - lower]


def linearised(planner: lilan.Stream, latent: np.ndarray, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower level after each step of a plan, and its derivatives (step, flow) by the plan's flows."""
    planner.latent, latents, levels = latent, [], []
    for flow in flows:
        latents.append(planner.latent[0])
        levels.append(planner.advance(DT, {"pump": flow})[0, 1])
    planner.latent = np.array(
        latents
    )  # Each step of the plan becomes a cell, so that one call differentiates them all.
    a, b, c, d = planner.jacobians(DT, {"pump": flows})

    of_latent, slopes = np.zeros((a.shape[1], HORIZON)), np.zeros((HORIZON, HORIZON))
    for k in range(HORIZON):
        slopes[k] = c[k, 1] @ of_latent
        slopes[k, k] += d[k, 1, 0]
        of_latent = a[k] @ of_latent
        of_latent[:, k] += b[k, :, 0]
    return np.array(levels), slopes


def improved(
    planner: lilan.Stream, latent: np.ndarray, flows: np.ndarray, last_flow: float, target: float
) -> np.ndarray:
    """Return the flows within the pump's limits that minimise the squares of the level's errors and of the moves."""
    moves = MOVE_WEIGHT * (np.eye(HORIZON) - np.eye(HORIZON, k=-1))
    for _ in range(ITERATIONS):
        levels, slopes = linearised(planner, latent, flows)
        wanted = np.concatenate([target - levels + slopes @ flows, MOVE_WEIGHT * last_flow * np.eye(HORIZON)[0]])
        flows = lsq_linear(np.vstack([slopes, moves]), wanted, bounds=PUMP, method="bvls").x
    return flows


def main(overrides: list[str]) -> None:
    """Train the surrogate, and run the closed loop through the setpoints."""
    tanks = lilan.ODEProblem(
        rhs, START, times=DT * np.arange(41), signals={"pump": PUMP}, state_names=["upper", "lower"], name="tanks"
    )
    surrogate = lilan.fit(tanks, overrides=["hparams=smoke", "hparams.steps=1500", "data.train=256", *overrides])
    # One stream follows the flows that were applied. The other tries plans, which may stray out of range unwarned.
    model, planner = surrogate.start(), surrogate.start(out_of_range="ignore")

    levels, flow, bias = START, PUMP[0], 0.0
    flows = np.full(HORIZON, flow)
    for setpoint in SETPOINTS:
        for _ in range(STEPS_EACH):
            flows = improved(planner, model.latent, np.append(flows[1:], flows[-1]), flow, setpoint - bias)
            flow = flows[0]
            levels = solve_ivp(rhs, (0, DT), levels, args=({"pump": flow},), rtol=1e-8).y[:, -1]
            # The measured level closes the loop: the model's present error is expected to last over the horizon.
            bias = levels[1] - model.advance(DT, {"pump": flow})[0, 1]
        print(f"With the setpoint at {setpoint}, the true level is {levels[1]:.4f} and the flow {flow:.3f}.")


if __name__ == "__main__":
    main(sys.argv[1:])
