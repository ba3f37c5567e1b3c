"""The XML files of an FMU: its model description and, in FMI 3.0, its build description."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import lilan
from data_gen.base.units import in_base_units
from lilan.native.export.fmu.model import Model
from lilan.native.export.fmu.variables import Variable, as_xml_text

LOG_CATEGORIES = ("logStatusWarning", "logStatusDiscard", "logStatusError")


def model_description(model: Model, version: int, identifier: str, token: str, sources: Sequence[str]) -> bytes:
    """Write modelDescription.xml for FMI 2 or 3. The C code checks the `token` when it is instantiated."""
    root = Element("fmiModelDescription", fmiVersion=f"{version}.0", modelName=identifier)
    root.set("guid" if version == 2 else "instantiationToken", token)
    root.set("description", as_xml_text(model.description))
    root.set("generationTool", f"lilan {lilan.__version__}")
    root.set("variableNamingConvention", "flat")  # This convention allows any name.
    _add_interface(root, model, version, identifier, sources)
    _add_units(root, model.variables)
    _add_enumerations(root, model.variables, version)
    categories = SubElement(root, "LogCategories")
    for name in LOG_CATEGORIES:
        SubElement(categories, "Category", name=name)
    experiment = {"startTime": model.times[0], "stopTime": model.times[-1]}
    _add(root, "DefaultExperiment", **experiment, tolerance=model.tolerance, stepSize=model.usual_step)
    listed = SubElement(root, "ModelVariables")
    for reference, variable in enumerate(model.variables):
        _add_variable(listed, model, variable, reference, version)
    _add_structure(root, model, version)
    return _as_bytes(root)


def build_description(identifier: str, sources: Sequence[str]) -> bytes:
    """Write sources/buildDescription.xml, which tells an importer how to compile an FMI 3.0 FMU."""
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    files = SubElement(SubElement(root, "BuildConfiguration", modelIdentifier=identifier), "SourceFileSet")
    files.set("language", "C99")
    for name in sources:
        SubElement(files, "SourceFile", name=name)
    purpose = "Define this to build a shared library, whose functions have no prefix."
    attributes = {"optional": "true", "value": "1", "description": purpose}
    SubElement(files, "PreprocessorDefinition", attributes, name="FMI3_OVERRIDE_FUNCTION_PREFIX")
    return _as_bytes(root)


def _add(parent: Element, tag: str, **attributes: object) -> Element:
    """Add an element with those of the attributes that are not None."""
    return SubElement(parent, tag, {key: str(value) for key, value in attributes.items() if value is not None})


def _as_bytes(root: Element) -> bytes:
    indent(root)
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "unicode").encode() + b"\n"


def _add_interface(root: Element, model: Model, version: int, identifier: str, sources: Sequence[str]) -> None:
    state = "FMUstate" if version == 2 else "FMUState"
    capabilities = ["canHandleVariableCommunicationStepSize", f"canGetAndSet{state}", f"canSerialize{state}"]
    if version == 2:
        capabilities.append("canNotUseMemoryManagementFunctions")
    elif model.may_end_early:
        capabilities.append("mightReturnEarlyFromDoStep")
    interface = SubElement(root, "CoSimulation", dict.fromkeys(capabilities, "true"), modelIdentifier=identifier)
    if version == 2:
        files = SubElement(interface, "SourceFiles")
        for name in sources:
            SubElement(files, "File", name=name)


def _add_units(root: Element, variables: Sequence[Variable]) -> None:
    if names := dict.fromkeys(variable.unit for variable in variables if variable.unit):
        definitions = SubElement(root, "UnitDefinitions")
        for name in names:
            unit = SubElement(definitions, "Unit", name=name)
            if base := in_base_units(name):
                factor, offset = (None if base.factor == 1 else base.factor), base.offset or None
                _add(unit, "BaseUnit", **base.exponents, factor=factor, offset=offset)


def _type_name(reference: int) -> str:
    """Name the type of the enumeration with this value reference."""
    return f"lilan.Choice{reference}"


def _add_enumerations(root: Element, variables: Sequence[Variable], version: int) -> None:
    if choices := {reference: variable.options for reference, variable in enumerate(variables) if variable.options}:
        definitions = SubElement(root, "TypeDefinitions")
        for reference, options in choices.items():
            if version == 2:
                items = SubElement(SubElement(definitions, "SimpleType", name=_type_name(reference)), "Enumeration")
            else:
                items = SubElement(definitions, "EnumerationType", name=_type_name(reference))
            for value, name in enumerate(options, start=1):  # Modelica's enumerations count from one.
                _add(items, "Item", name=name, value=value)


def _add_variable(parent: Element, model: Model, variable: Variable, reference: int, version: int) -> None:
    if variable.causality == "parameter":
        variability = "tunable" if model.has_tunable_parameters else "fixed"
    else:
        variability = "discrete" if variable.is_flag else "continuous"
    common = {
        "name": variable.name,
        "valueReference": reference,
        "description": variable.description,
        "causality": variable.causality,
        "variability": variability,
        "initial": {"parameter": "exact", "output": "calculated"}.get(variable.causality),
    }
    typed: dict[str, object]
    if variable.is_flag:
        tag, typed = "Boolean", {}
    elif variable.options:
        tag, typed = "Enumeration", {"declaredType": _type_name(reference), "start": int(variable.start or 0) + 1}
    else:
        low, high = variable.trained_range or (None, None)
        tag = "Real" if version == 2 else "Float64"
        typed = {"unit": variable.unit, "min": low, "max": high, "start": variable.start}
    if version == 2:
        _add(_add(parent, "ScalarVariable", **common), tag, **typed)
    else:
        _add(parent, tag, **common, **typed)


def _add_structure(root: Element, model: Model, version: int) -> None:
    """List the outputs, each of which is also an initial unknown.

    Without `dependencies`, an unknown depends on all that can be set. An empty list tells the importer that a feedback
    loop through this FMU is no algebraic loop.
    """
    structure = SubElement(root, "ModelStructure")
    outputs = [reference for reference, variable in enumerate(model.variables) if variable.causality == "output"]
    is_direct = model.has_feedthrough or model.has_tunable_parameters
    for kind, dependencies in (("Output", None if is_direct else ""), ("InitialUnknown", None)):
        group = SubElement(structure, f"{kind}s") if version == 2 else structure
        for reference in outputs:
            if version == 2:
                _add(group, "Unknown", index=reference + 1, dependencies=dependencies)
            else:
                _add(group, kind, valueReference=reference, dependencies=dependencies)
