"""A surrogate of someone else's co-simulation FMU, of FMI 2.0 or 3.0, exported as an FMU with the same variables.

pip install '.[fmu]'
python examples/fmu.py Wall.fmu --parameter k=10:30 --input flux=0:1e5 --stop 600 --steps 120
python examples/fmu.py Wall.fmu --parameter k=10:30 --stop 600 data.runs=32 hparams=smoke      # with overrides
"""

import argparse
import difflib
import functools
import hashlib
import sys
import time
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Discard, fmi2Terminated
from fmpy.model_description import ModelDescription
from numpy.typing import ArrayLike

import lilan
from lilan.cli.main import main as lilan_command

Ranges = Mapping[str, tuple[float, float]]
Arrays = Mapping[str, np.ndarray]
N_FRESH_RUNS = 32  # The two FMUs are compared on this many runs, which is enough for one digit of the error.


def unpack(file: Path) -> Path:
    """Unpack an FMU into a folder that is named by its hash, so that a job does not see later changes of the file."""
    if not zipfile.is_zipfile(file) or "modelDescription.xml" not in zipfile.ZipFile(file).namelist():
        raise lilan.InputError(f"there is no FMU at {file}. Give the path of a .fmu file.")
    folder = Path("data", "fmus", hashlib.sha256(file.read_bytes()).hexdigest()[:16]).resolve()
    if not folder.exists():
        Path(fmpy.extract(file, folder.with_suffix(".partial"))).rename(folder)
    model = describe(folder)
    if model.fmiVersion == "1.0" or not model.coSimulation:
        raise lilan.InputError(f"{file} is no co-simulation FMU of FMI 2.0 or 3.0. Export the model as one.")
    if fmpy.platform not in fmpy.supported_platforms(folder):
        raise lilan.InputError(f"{file} has no binary for {fmpy.platform}. If it has sources, run `fmpy compile`.")
    return folder


# Read an unpacked FMU's description. The cache makes each worker read it only once.
@functools.cache
def describe(folder: Path) -> ModelDescription:
    return fmpy.read_model_description(folder, validate=False)


@functools.cache
def real_variables(folder: Path) -> dict[str, Any]:
    """Return an unpacked FMU's scalar variables of double precision, by their names."""
    variables = describe(folder).modelVariables
    return {one.name: one for one in variables if one.type in ("Real", "Float64") and not one.dimensions}


def unit_of(variable: Any) -> str:
    return variable.unit or (variable.declaredType and variable.declaredType.unit) or ""


def simulate(
    folder: Path, outputs: Sequence[str], p: Mapping[str, float], times: np.ndarray, signals: Arrays | None = None
) -> dict[str, np.ndarray]:
    """Simulate an unpacked FMU, and return its outputs at the times. They are NaN once it has ended the simulation.

    The timing is that of lilan's signals. The inputs of row k are set before the step from times[k] to times[k + 1],
    and the outputs of row k + 1 are read after that step, before the inputs change again.
    """
    model, variables, signals = describe(folder), real_variables(folder), signals or {}
    parameter_ids, input_ids, output_ids = (
        [variables[name].valueReference for name in names] for names in (p, signals, outputs)
    )
    inputs = np.reshape(list(signals.values()), (len(signals), len(times))).T.tolist()
    tolerance = model.defaultExperiment and model.defaultExperiment.tolerance
    experiment = {"startTime": times[0], "tolerance": float(tolerance) if tolerance else None}
    is_fmi2 = model.fmiVersion == "2.0"
    states = np.full((len(times), len(outputs)), np.nan)

    fmu = fmpy.instantiate_fmu(str(folder), model, "CoSimulation")
    try:
        write, read = (fmu.setReal, fmu.getReal) if is_fmi2 else (fmu.setFloat64, fmu.getFloat64)
        write(parameter_ids + input_ids, [*p.values(), *inputs[0]])
        if is_fmi2:
            fmu.setupExperiment(**experiment)
            fmu.enterInitializationMode()
        else:
            fmu.enterInitializationMode(**experiment)
        fmu.exitInitializationMode()
        states[0] = read(output_ids)
        for k, (now, step) in enumerate(zip(times[:-1].tolist(), np.diff(times).tolist(), strict=True)):
            if signals:
                write(input_ids, inputs[k])
            if not advance(fmu, now, step, is_fmi2):
                break
            states[k + 1] = read(output_ids)
        fmu.terminate()
    finally:
        fmu.freeInstance()
    return dict(zip(outputs, states.T, strict=True))


def advance(fmu: Any, now: float, step: float, is_fmi2: bool) -> bool:
    """Take one step, and return False if the FMU ends the simulation in it."""
    if not is_fmi2:
        _, has_ended, _, _ = fmu.doStep(now, step)
        return not has_ended
    try:
        fmu.doStep(now, step)
    except FMICallException as error:
        if error.status == fmi2Discard and fmu.getBooleanStatus(fmi2Terminated):
            return False
        raise
    return True


def wrap(
    file: str | Path,
    times: ArrayLike,
    parameters: Ranges | None = None,
    inputs: Ranges | None = None,
    outputs: Sequence[str] | None = None,
) -> lilan.Simulator:
    """Return a Simulator of an FMU, whose inputs are the FMU's `parameters`, and whose signals are its `inputs`.

    Both are dicts of ranges (low, high). The FMU's other parameters and inputs keep their start values. By default
    the states are all of its real outputs.
    """
    file, parameters, inputs = Path(file), parameters or {}, inputs or {}
    folder = unpack(file)
    variables = real_variables(folder)
    outputs = list(outputs or (name for name, one in variables.items() if one.causality == "output"))
    for causality, names in (("parameter", parameters), ("input", inputs), ("output", outputs)):
        known = [name for name, one in variables.items() if one.causality == causality]
        for name in names:
            if name not in known:
                nearest = ", ".join(difflib.get_close_matches(name, known, n=8, cutoff=0)) or "none"
                raise lilan.InputError(
                    f"{file} has no real scalar {causality} '{name}' (nearest: {nearest}). See `fmpy info {file}`."
                )
    if not outputs:
        raise lilan.InputError(f"{file} has no real scalar output. Declare one in the model, and export it again.")
    if not parameters and not inputs:
        raise lilan.InputError(f"nothing of {file} varies. Give the range of at least one parameter or input.")
    units = {name: unit for name in (*parameters, *inputs, *outputs) if (unit := unit_of(variables[name]))}
    clock = [unit_of(one) for one in variables.values() if one.causality == "independent" and unit_of(one)]
    return lilan.Simulator(
        functools.partial(simulate, folder, outputs),
        parameters,
        times,
        signals=inputs or None,
        units={"time": clock[0] if clock else "s"} | units,
        name=describe(folder).coSimulation.modelIdentifier,
        version=folder.name,  # This is the file's hash, so a changed FMU gets new runs.
    )


def export(surrogate: lilan.Surrogate, original: Path, ranges: Ranges, file: Path) -> None:
    """Write a surrogate as an FMU with the original's version of FMI and its start values."""
    folder = unpack(original)
    command = ["export", str(surrogate.run_dir), "--format=fmu", f"--output={file}", "--overwrite"]
    command.append(f"--fmi={describe(folder).fmiVersion[0]}")
    for name, (low, high) in ranges.items():
        start = float(real_variables(folder)[name].start or 0)
        allowed = min(max(start, low), high)  # FMI allows no start value outside a variable's range.
        if allowed != start:
            print(f"warning: {name} starts at {allowed:g}, since {start:g} is outside its range.", file=sys.stderr)
        command.append(f"--start={name}={allowed}")
    if status := lilan_command(command):
        sys.exit(status)


def random_history(times: np.ndarray, low: float, high: float, rng: np.random.Generator) -> np.ndarray:
    """Draw eight levels at random times, and join them either by jumps or by ramps."""
    knots, levels = np.sort(rng.uniform(times[0], times[-1], 8)), rng.uniform(low, high, 8)
    return levels[np.searchsorted(knots[1:], times)] if rng.random() < 0.5 else np.interp(times, knots, levels)


def compare(files: Sequence[Path], times: np.ndarray, parameters: Ranges, inputs: Ranges, outputs: list[str]) -> None:
    """Simulate an FMU and its surrogate's FMU on fresh parameters and histories, and print the errors and times."""
    folders, rng = [unpack(file) for file in files], np.random.default_rng(0)
    results, seconds = [], []
    for _ in range(N_FRESH_RUNS):
        p = {name: rng.uniform(*limits) for name, limits in parameters.items()}
        signals = {name: random_history(times, *limits, rng) for name, limits in inputs.items()}
        for folder in folders:
            start = time.perf_counter()
            results.append(list(simulate(folder, outputs, p, times, signals).values()))
            seconds.append(time.perf_counter() - start)
    true, predicted = np.array(results[0::2]), np.array(results[1::2])  # (run, output, time)
    print(f"\n{files[1]} against {files[0]}, on {N_FRESH_RUNS} fresh runs:")
    for column, name in enumerate(outputs):
        error, unit = np.abs(predicted - true)[:, column], unit_of(real_variables(folders[0])[name])
        rms, span = np.sqrt(np.nanmean(error**2)), np.nanmax(true[:, column]) - np.nanmin(true[:, column])
        print(f"  {name} [{unit or 1}]: rms error {rms:.2g}, largest {np.nanmax(error):.2g}, in a span of {span:.3g}")
    if unpaired := (np.isnan(true) != np.isnan(predicted))[:, 0].sum():
        print(f"  At {unpaired} of {true[:, 0].size} times, only one of the two had ended. The errors leave those out.")
    before, after = np.median(seconds[0::2]), np.median(seconds[1::2])
    print(
        f"A run takes {1e3 * before:.3g} ms with the original and {1e3 * after:.3g} ms with the surrogate, which is "
        f"{before / after:.3g} times as fast. Both times include FMPy's overhead."
    )


def named_range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, limits = text.rpartition("=")
    try:
        low, high = map(float, limits.split(":"))
    except ValueError:
        raise lilan.InputError(f"'{text}' is no range. Write it as NAME=LOW:HIGH, such as k=10:30.") from None
    return name, (low, high)


def main() -> None:
    """Wrap the FMU that the command line names, train and export its surrogate, and compare the two."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("fmu", type=Path)
    add("overrides", nargs="*", help="of the training, such as data.runs=32")
    add("--parameter", action="append", default=[], metavar="NAME=LOW:HIGH", help="a parameter that varies")
    add("--input", action="append", default=[], metavar="NAME=LOW:HIGH", help="an input that varies in time")
    add("--output", action="append", metavar="NAME", help="an output to keep (default: every real one)")
    add("--start", type=float, default=0.0, help="the first time (default: 0)")
    add("--stop", type=float, required=True, help="the last time")
    add("--steps", type=int, default=100, help="the number of communication steps (default: 100)")
    add("-o", dest="file", type=Path, help="the new FMU, which is overwritten (default: NAME_surrogate.fmu)")
    options = parser.parse_intermixed_args()
    parameters, inputs = dict(map(named_range, options.parameter)), dict(map(named_range, options.input))
    if options.steps < 1 or options.stop <= options.start:
        raise lilan.InputError("there is no step to take. Give a --stop after --start, and a positive --steps.")
    times = np.linspace(options.start, options.stop, options.steps + 1)
    file = options.file or Path(f"{options.fmu.stem}_surrogate.fmu")
    if file.suffix != ".fmu" or file.resolve() == options.fmu.resolve():
        raise lilan.InputError(f"-o {file} cannot be the new FMU. Give a .fmu file other than the original.")

    problem = wrap(options.fmu, times, parameters, inputs, options.output)
    overrides = ["data.runs=128"]
    if inputs and not describe(unpack(options.fmu)).coSimulation.canHandleVariableCommunicationStepSize:
        overrides.append("data.own_times=false")  # Otherwise each run would have a step length of its own.
    surrogate = lilan.fit(problem, overrides=[*overrides, *options.overrides])
    export(surrogate, options.fmu, parameters | inputs, file)
    compare([options.fmu, file], times, parameters, inputs, surrogate.state_names)


if __name__ == "__main__":
    try:
        main()
    except lilan.InputError as error:
        sys.exit(f"error: {error}")
