"""The model of a surrogate's FMU."""

import logging
from dataclasses import replace

from data_gen.base.precision import slack
from data_gen.base.shapes import places_of
from lilan.native.export.common import common_values, with_internal_linkage
from lilan.native.export.files import refused_without_c
from lilan.native.export.fmu.model import Model
from lilan.native.export.fmu.variables import OUT_OF_RANGE, Variable, check_count, middle_of, option_names, unit_of
from lilan.native.generate import generate_source
from lilan.native.signals.layout import row_of
from lilan.native.source import render
from lilan.saved.file import Metadata, Weights
from lilan.scaling.fields import example_inputs
from lilan.scaling.spec import InputScale

KERNEL_PREFIX = "kernel"  # The C functions that model.c calls begin with this.
log = logging.getLogger("lilan")


def surrogate_model(metadata: Metadata, weights: Weights, equilibrium: tuple[int, float] | None = None) -> Model:
    """Return a surrogate as an FMU's model. `equilibrium` gives the count and length of the steps that settle it."""
    check_count(metadata.n_predicted + len(metadata.input_names))
    # The kernel gives every output at every time, so per-run numbers and steady outputs need no functions of their own.
    export = common_values(KERNEL_PREFIX, metadata.state_names, (), {})
    export |= {"declarations": "/* The entry points are static in an FMU. */", "names": {}}
    with refused_without_c():
        kernel = generate_source(metadata, weights, export)
    driven, layout = metadata.scaling.of_signals, metadata.layout
    may_end_early = bool(layout and layout.end_time_network)
    values = {"metadata": metadata, "driven": driven, "equilibrium": equilibrium, "may_end_early": may_end_early}
    adapter = render(f"export/fmu/{'signals' if driven else 'trajectory'}.c.jinja", **values)
    if driven and driven.burn_in and not equilibrium:
        log.warning(
            "this surrogate learnt from a measured record, and the FMU does not know the state that it starts from. It "
            f"sets out_of_range for {driven.burn_in:.3g} {metadata.units.get('time', 'units of time')}. Pass "
            "--equilibrium to start from a steady state."
        )
    if driven and driven.same_row:
        log.info("The outputs respond to the inputs at once. Set a time's inputs before you read that time's outputs.")
    name = metadata.origin.get("data", {}).get("problem") or "a data set"
    return Model(
        description=f"A surrogate of {name}",
        variables=_variables(metadata),
        source=with_internal_linkage(kernel.text, KERNEL_PREFIX) + adapter,
        stack_bytes=kernel.stack_bytes,
        times=metadata.times,
        memory_length=row_of(metadata).length if driven else 0,
        fixed_start=metadata.times[0] if driven and driven.is_forced else None,
        has_feedthrough=bool(driven and driven.same_row),
        has_tunable_parameters=metadata.is_steady,
        may_end_early=may_end_early,
    )


def _variables(metadata: Metadata) -> list[Variable]:
    scaling, units = metadata.scaling, metadata.units
    variables = [Variable("time", "independent", unit_of("time", units))]
    # Where the training inputs did not fill their box, its middle may be out of range, and the example is not.
    fills_box, examples = not (scaling.constraints or scaling.in_distribution), example_inputs(scaling)[0].tolist()
    for index, (name, example) in enumerate(zip(metadata.input_names, examples, strict=True)):
        if options := option_names(metadata.choices.get(name, ())):
            position = min(max(round(example), 0), len(options) - 1)
            variables.append(Variable(name, "parameter", start=position, options=options))
            continue
        parameter = Variable(name, "parameter", unit_of(name, units), example)
        if index < scaling.n_parameters:  # The values of a PDE's initial field have no range of their own.
            parameter = _with_range(parameter, scaling.inputs[index], None if fills_box else example)
        variables.append(parameter)
    for name, scale in zip(metadata.signal_names, scaling.signals, strict=True):
        variables.append(_with_range(Variable(name, "input", unit_of(name, units)), scale, None))
    names = metadata.predicted_names
    for output, place in places_of(metadata.outputs).items():
        variables += [Variable(name, "output", unit_of(output, units)) for name in names[place]]
    return [*variables, OUT_OF_RANGE]


def _with_range(variable: Variable, scale: InputScale, start: float | None) -> Variable:
    """Give a variable its trained range, without the stored allowance for rounding. None starts in the middle."""
    size = scale.low if scale.log else max(abs(scale.low), abs(scale.high))
    allowance = min(1.01 * slack(size, scale.high - scale.low), 0.501 * (scale.high - scale.low))
    low = _shortest_decimal(scale.low, scale.low + allowance)
    high = _shortest_decimal(max(low, scale.high - allowance), scale.high)
    start = middle_of(low, high) if start is None else start
    return replace(variable, start=min(max(start, low), high), trained_range=(low, high))


def _shortest_decimal(low: float, high: float) -> float:
    """Return a number with few significant digits between two close ones."""
    candidates = (0.0, *(float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18)))
    return next(number for number in candidates if low <= number <= high)
