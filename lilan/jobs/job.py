"""One training job, from its settings to a finished folder."""

import json
import logging
from functools import partial
from importlib.metadata import version

from data_gen.dataset import DataSet
from data_gen.errors import InputError, SolveError
from data_gen.files import write_file
from data_gen.problems.base import Problem
from lilan.evaluation.metrics import evaluate
from lilan.evaluation.report import write_report
from lilan.jobs.dashboards import Dashboard, open_dashboards
from lilan.jobs.data import prepare_data
from lilan.jobs.folder import RunFolder
from lilan.jobs.monitor import Monitor
from lilan.jobs.ranks import follow, global_rank, other_ranks, started_outside
from lilan.jobs.settings import Settings
from lilan.saved.file import Metadata, Weights, read_surrogate, write_surrogate
from lilan.scaling.describe import describe
from lilan.surrogate.surrogate import Surrogate
from lilan.tables import write_csv
from lilan.training.supervisor import Diverged
from lilan.training.trainer import Training, accelerator

log = logging.getLogger("lilan")


def run_job(settings: Settings, problem: Problem | None = None) -> RunFolder | None:
    """Returns the finished folder, or None in a rank that writes nothing."""
    accelerator(settings.trainer)
    if settings.run_dir is None and (settings.trainer.num_nodes > 1 or started_outside(settings.trainer)):
        raise InputError("processes that are started apart cannot agree on a new folder. Give run_dir=DIR.")
    folder = RunFolder.choose(settings)
    if global_rank(settings.trainer) > 0:
        data = prepare_data(settings, problem)
        with other_ranks(settings, data.path, folder.checkpoint):
            follow(settings, data.path, folder.checkpoint)
        return None

    with folder.held():
        finished = folder.admit(settings)
        data = prepare_data(settings, problem)
        if not finished:
            _train(settings, data, folder)
        elif read_surrogate(folder.surrogate)[0].origin.get("data", {}).get("key") != data.header.origin.get("key"):
            raise InputError(
                f"{folder.path} was trained on other data. Choose another run_dir, or pass overwrite=true."
            )
        else:
            log.info("%s is already finished.", folder.path)
    return folder


def summary(folder: RunFolder) -> str:
    metrics = folder.read_metrics()
    files = [file.name for file in (folder.surrogate, folder.report, folder.metrics) if file.exists()]
    return (
        f"Test relative error (R2) {metrics['test/relative_error']:.2e}; "
        f"by component {metrics['test/component_error']:.2e}; "
        f"over the spread {metrics['test/spread_error']:.2e}. Trained in {metrics['train_seconds']:.0f} s.\n"
        f"Files in {folder.path}: {', '.join(files)}\n"
        f"Predict with: lilan.load({str(folder.path)!r}).predict(inputs, times)"
    )


def _train(settings: Settings, data: DataSet, folder: RunFolder) -> None:
    training = Training(data, settings.recipe, settings.trainer, folder.checkpoint, settings.resume)
    metadata = _metadata(settings, data, training)
    folder.begin(settings)
    log.info("Data: %s", data.path)
    log.info("Scaling:\n  %s", "\n  ".join(describe(metadata.scaling, metadata.input_names, metadata.state_names)))
    resumed = f", from step {training.progress.global_step}" if training.progress.global_step else ""
    log.info("Training %s (%d parameters) in %s%s", settings.label, metadata.origin["parameters"], folder.path, resumed)

    with open_dashboards(settings, folder.path) as boards:
        monitor = Monitor(training, metadata, folder, boards)
        try:
            with monitor.bar, other_ranks(settings, data.path, folder.checkpoint):
                training.run(monitor)
        except (Diverged, SolveError) as error:
            if not training.progress.best:
                raise
            write_surrogate(folder.surrogate, metadata, _best_weights(training))
            kept = f"The best weights, of step {training.progress.best['step']}, are in {folder.surrogate}."
            raise type(error)(f"{error} {kept}") from None
        _conclude(settings, data, folder, training, metadata, boards)


def _conclude(
    settings: Settings,
    data: DataSet,
    folder: RunFolder,
    training: Training,
    metadata: Metadata,
    boards: list[Dashboard],
) -> None:
    progress, weights = training.progress, _best_weights(training)
    predict = partial(
        Surrogate(metadata, weights).predict, backend="torch", threads=training.threads, out_of_range="ignore"
    )
    evaluation = evaluate(predict, data, "test", metadata.scaling.totals, settings.hparams.skip_times)
    metadata = metadata.model_copy(
        update={"test_error": evaluation.metrics, "origin": metadata.origin | {"train_seconds": progress.seconds}}
    )
    write_surrogate(folder.surrogate, metadata, weights)
    pictures = {}
    if settings.logger.report:
        pictures = write_report(folder.report, settings.label, metadata, evaluation, progress.history)
    over_time = zip(evaluation.times, evaluation.error_over_time, strict=True)
    write_csv(folder.error_over_time, [{"time": time, "R1": error} for time, error in over_time])
    write_csv(folder.history, progress.history)
    metrics = evaluation.metrics | {
        "val/relative_error": progress.best["val/relative_error"],
        "val/loss": progress.best["val/loss"],
        "parameters": metadata.origin["parameters"],
        "train_seconds": progress.seconds,
        "steps": progress.global_step,
        "best_step": progress.best["step"],
    }
    for board in boards:
        board.log(progress.global_step, {}, pictures)
        board.conclude(metrics, folder.surrogate)
    write_file(folder.metrics, json.dumps(metrics, indent=2) + "\n")


def _best_weights(training: Training) -> Weights:
    return {name: tensor.numpy() for name, tensor in training.progress.best_state_dict.items()}


def _metadata(settings: Settings, data: DataSet, training: Training) -> Metadata:
    header, model = data.header, training.model
    return Metadata(
        architecture=model.architecture,
        scaling=model.scaling,
        input_names=header.input_names,
        state_names=header.state_names,
        times=header.times[settings.hparams.skip_times :].tolist(),
        units=header.units,
        domain=header.grid.domain if header.grid else None,
        origin={
            "lilan": version("lilan"),
            "builtin_problem": None if settings.problem.name in ("custom", "data") else settings.problem.name,
            "method": settings.method,
            "parameters": sum(parameter.numel() for parameter in model.parameters()),
            "steps": training.total_steps,
            "seed": settings.seed,
            "hparams": settings.hparams.model_dump(),
            "data": header.origin,
        },
    )
