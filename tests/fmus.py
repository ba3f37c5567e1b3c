"""Driving exported FMUs through FMPy."""

import ctypes
import tempfile
from typing import NamedTuple

import fmpy
import numpy as np
from fmpy import fmi2
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

WARNING, DISCARD, ERROR = 1, 2, 3
FOLDER = tempfile.TemporaryDirectory(prefix="lilan-fmus-")
# FMPy sends every FMI 2.0 message of the process to the newest logger, and crashes if Python has freed that one.
KEPT_ALIVE = []


class Instance:
    """One instance of a valid FMU, with the same calls for both versions of FMI.

    `log` holds its messages. For FMI 2.0, FMPy sends those of all instances to the newest one.
    """

    def __init__(self, path, folder=None, **options):
        assert validate_fmu(str(path)) == []
        self.description, self.log, self.time = fmpy.read_model_description(str(path)), [], None
        self.is_fmi2 = self.description.fmiVersion == "2.0"
        self.variables = {variable.name: variable for variable in self.description.modelVariables}
        self.folder = folder or fmpy.extract(str(path), tempfile.mkdtemp(dir=FOLDER.name))
        self.fmu = fmpy.instantiate_fmu(self.folder, self.description, logger=self._record, **options)
        KEPT_ALIVE.append(self.fmu)

    def _record(self, *arguments):
        *_, status, _, message = arguments
        self.log.append((status, message.decode()))

    def names(self, causality):
        return [name for name, one in self.variables.items() if one.causality == causality and one.type != "Boolean"]

    def _access(self, verb, name):
        kind = self.variables[name].type
        kind = {"Enumeration": "Integer" if self.is_fmi2 else "Int64"}.get(kind, kind)
        return getattr(self.fmu, verb + kind), [self.variables[name].valueReference]

    def __getitem__(self, name):
        call, references = self._access("get", name)
        return call(references)[0]

    def __setitem__(self, name, value):
        call, references = self._access("set", name)
        call(references, [value])

    def outputs(self):
        references = [self.variables[name].valueReference for name in self.names("output")]
        return np.array((self.fmu.getReal if self.is_fmi2 else self.fmu.getFloat64)(references))

    def initialize(self, time=0.0, tolerance=None, **values):
        if self.is_fmi2:
            self.fmu.setupExperiment(tolerance, time)
            self.fmu.enterInitializationMode()
        else:
            self.fmu.enterInitializationMode(tolerance, time)
        for name, value in values.items():
            self[name] = value
        self.fmu.exitInitializationMode()
        self.time = time
        return self

    def step(self, length):
        """Take a step, and return whether the simulation goes on."""
        try:
            result = self.fmu.doStep(self.time, length)
        except FMICallException as failure:
            if failure.status != DISCARD or not self.fmu.getBooleanStatus(fmi2.fmi2Terminated):
                raise
            self.time = self.fmu.getRealStatus(fmi2.fmi2LastSuccessfulTime)
            return False
        self.time = self.time + length if self.is_fmi2 else result[3]
        return self.is_fmi2 or not result[1]

    def saved(self):
        """Return the FMU's state as bytes."""
        state = self.fmu.getFMUState()
        serialized = bytes(self.fmu.serializeFMUState(state))
        self.fmu.freeFMUState(state)
        return serialized

    def restore(self, serialized):
        state = ctypes.c_void_p()
        self.fmu.deserializeFMUState(serialized, state)
        self.fmu.setFMUState(state)
        self.fmu.freeFMUState(state)
        self.time = self[self.names("independent")[0]]


class Run(NamedTuple):
    times: np.ndarray
    outputs: np.ndarray
    flags: list
    log: list


def simulate(path, inputs, times, signals=None, tolerance=None):
    """Simulate to each time, or to the early end. The inputs are a row as `predict` takes it."""
    instance, columns = Instance(path), list((signals or {}).values())
    values = {}
    for name, value in zip(instance.names("parameter"), inputs, strict=True):
        values[name] = int(value) + 1 if instance.variables[name].type == "Enumeration" else value
    values |= {name: column[0] for name, column in zip(instance.names("input"), columns, strict=True)}
    instance.initialize(times[0], tolerance, **values)
    rows, goes_on = [], True
    for index, time in enumerate(times):
        goes_on = index == 0 or instance.step(time - instance.time)
        for name, column in zip(instance.names("input"), columns, strict=True):
            instance[name] = column[index]
        rows.append(
            (instance.time, instance.outputs(), "out_of_range" in instance.variables and instance["out_of_range"])
        )
        if not goes_on:
            break
    instance.fmu.terminate()
    instance.fmu.freeInstance()
    reached, outputs, flags = zip(*rows, strict=True)
    return Run(np.array(reached), np.array(outputs), list(flags), instance.log)


def assert_simulates(path, surrogate, inputs, times, signals=None, **options):
    """Check that an FMU gives what `predict` does, to float32's rounding, and return its run."""
    run = simulate(path, inputs, times, signals)
    if signals:
        expected = surrogate.predict([inputs] if len(inputs) else None, times, signals=signals, **options)[0]
    else:  # At one time alone, `predict` does not interpolate between knots.
        expected = np.array([surrogate.predict([inputs], [time], **options)[0, 0] for time in run.times])
    found, sizes = run.outputs[:, : expected.shape[1]], np.abs(expected).max(axis=0)
    assert np.isfinite(found).all()
    assert np.allclose(found, expected, rtol=0, atol=2e-5 * sizes + 1e-6 * sizes.max())
    return run
