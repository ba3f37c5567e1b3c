"""Write a surrogate, a stepper or a solver as C with a Fortran module, as an FMU, for OpenFOAM, or as ONNX."""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from pathlib import Path

from data_gen.base.errors import InputError, listing
from data_gen.base.files import make_folder, write_file
from data_gen.chemistry.cells import REACTORS
from data_gen.solvers.cells import Cells
from lilan.cli.options import add_surrogate, open_surrogate
from lilan.native.export.files import solver_files, surrogate_files
from lilan.native.export.fmu.archive import fmu_archive
from lilan.native.export.fmu.of_solver import solver_model
from lilan.native.export.fmu.of_surrogate import surrogate_model
from lilan.native.export.plugin import plugin_files
from lilan.steppers.native.export import stepper_files
from lilan.steppers.surrogate.fallback import cells_of
from lilan.steppers.surrogate.stepper import Stepper, contents_of
from lilan.surrogate.signals.starts import equilibrium_hold
from lilan.surrogate.solver import Solver, equation_of, solver_cells
from lilan.surrogate.solver_systems import system_of
from lilan.surrogate.surrogate import Surrogate, metadata_of, weights_of

Files = Mapping[str, str | bytes]


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of `lilan export`."""
    add = parser.add_argument
    add_surrogate(parser, optional=True)
    solver_help = "in place of a surrogate: a mechanism's file, FILE.py:NAME or a built-in name"
    add("--solver", metavar="SYSTEM", help=solver_help)
    add("--reactor", choices=REACTORS, help="of a gas's solver (default: constant_pressure)")
    add("--problem", metavar="FILE.py:NAME", help="a stepper's own ODE, whose solver then goes into the export")
    add("--format", choices=["c", "fmu", "openfoam", "onnx"], default="c")
    add("-o", "--output", type=Path, required=True, help="folder, or for an FMU its file, such as model.fmu")
    add("--prefix", help="of the C and Fortran names, so that several exports link together (default: lilan)")
    add("--fmi", type=int, choices=[2, 3], help="the FMU's version of the standard (default: 2)")
    start_help = "the start value of an FMU's parameter or input; may be repeated (default: the middle of its range)"
    add("--start", action="append", default=[], metavar="NAME=VALUE", help=start_help)
    add("--equilibrium", action="store_true", help="start an FMU with signals from the steady state of its first ones")
    add("--overwrite", action="store_true", help="replace files that differ")


def run(options: Namespace) -> None:
    """Generate the files of a surrogate, a stepper or a solver, and write them to the output folder."""
    if (options.surrogate is None) == (options.solver is None):
        raise InputError("export needs a surrogate's file or folder, or else --solver SYSTEM. Give one of the two.")
    if options.prefix is not None and options.format != "c":
        raise InputError(f"--prefix names the C functions of --format c, not of {options.format}. Leave it out.")
    if options.reactor and not options.solver:
        raise InputError("--reactor goes with --solver. Leave it out.")
    if options.format == "fmu":
        if options.output.suffix != ".fmu" or options.output.is_dir():
            raise InputError(f"an FMU is one file, and -o {options.output} names none. Give one such as model.fmu.")
    elif given := [f"--{name}" for name in ("fmi", "start", "equilibrium") if getattr(options, name)]:
        raise InputError(f"{given[0]} goes with --format fmu, not with {options.format}. Add that, or leave it out.")
    elif options.output.suffix == ".fmu":
        logging.getLogger("lilan").warning("%s will be a folder. For an FMU, add --format fmu.", options.output)
    exported = Solver(options.solver, options.reactor) if options.solver else open_surrogate(options)
    if options.problem and not isinstance(exported, Stepper):
        raise InputError("--problem names the equation of a stepper. Leave it out.")
    if options.format == "fmu":
        folder = make_folder(options.output.parent, "-o FILE")
        _write({options.output.name: _fmu(exported, options)}, folder, options.overwrite)
        return
    prefix = "lilan" if options.prefix is None else options.prefix
    if isinstance(exported, Surrogate):
        files = _of_surrogate(exported, options.format, prefix)
    else:
        files = _of_cells(exported, options, prefix)
    _write(files, make_folder(options.output, "-o DIR"), options.overwrite)


def _fmu(exported: Surrogate | Solver | Stepper, options: Namespace) -> bytes:
    if isinstance(exported, Stepper):
        raise InputError("a stepper has no form as an FMU. Export its equation with --solver, or use --format c.")
    if options.equilibrium and not (isinstance(exported, Surrogate) and exported.signal_names):
        raise InputError("--equilibrium is for a surrogate with signals. Leave it out.")
    if isinstance(exported, Solver):
        model = solver_model(equation_of(exported))
    else:
        metadata = metadata_of(exported)
        hold = equilibrium_hold(metadata) if options.equilibrium else None
        model = surrogate_model(metadata, weights_of(exported), hold)
    return fmu_archive(model, options.fmi or 2, options.output.stem, options.start)


def _of_surrogate(surrogate: Surrogate, form: str, prefix: str) -> Files:
    if form == "c":
        return surrogate_files(metadata_of(surrogate), weights_of(surrogate), prefix)
    if form == "openfoam":
        raise InputError("OpenFOAM steps cells, and this surrogate gives trajectories. Export a stepper, or --solver.")
    from lilan.surrogate.onnx_export import onnx_model
    from lilan.surrogate.signals.onnx_export import onnx_step_models

    return onnx_step_models(surrogate) if surrogate.signal_names else {"surrogate.onnx": onnx_model(surrogate)}


def _of_cells(exported: Solver | Stepper, options: Namespace, prefix: str) -> Files:
    if options.format == "onnx":
        raise InputError("a stepper or a solver loops over steps and species, and has no ONNX form. Use --format c.")
    if isinstance(exported, Solver):
        cells: Cells | None = solver_cells(exported)
        if derived := equation_of(exported).derived_names:
            logging.getLogger("lilan").warning("a solver's export gives only the states, without %s.", listing(derived))
        files = solver_files(solver_cells(exported), prefix)
    else:
        cells = _stepper_cells(exported, options.problem)
        files = stepper_files(*contents_of(exported), prefix, cells)
    return plugin_files(files, cells) if options.format == "openfoam" else files


def _stepper_cells(stepper: Stepper, source: str | None) -> Cells | None:
    """Return the solver's cells for a stepper's equation, or None if that is unknown or cannot be compiled."""
    try:
        problem = system_of(source) if source else None
        cells = cells_of(contents_of(stepper)[0], problem, "Name it with --problem FILE.py:NAME.")
        if cells.method:
            return cells
        reason = f"{cells.obstacle}."
    except InputError as refusal:
        if source:
            raise
        reason = str(refusal)
    logging.getLogger("lilan").warning("the export has no lilan_step_within: %s", reason)
    return None


def _write(files: Files, folder: Path, overwrite: bool) -> None:
    contents = {name: text.encode() if isinstance(text, str) else text for name, text in files.items()}
    for name, content in contents.items():
        if (folder / name).exists() and (folder / name).read_bytes() != content and not overwrite:
            raise InputError(f"{folder / name} exists and differs. Choose another -o, or pass --overwrite.")
    for name, content in contents.items():
        write_file(make_folder((folder / name).parent, "-o DIR") / Path(name).name, content)
        if content.startswith(b"#!"):
            (folder / name).chmod(0o755)
    print(f"Files in {folder}: {', '.join(files)}")
