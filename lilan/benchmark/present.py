"""A benchmark's result as text and as a figure."""

from typing import Any

from matplotlib.figure import Figure

from data_gen.base.arrays import divide_up
from lilan.benchmark.driver import NETWORK_KINDS
from lilan.benchmark.reference_solver import REFERENCE_KIND
from lilan.tables import markdown


def duration(seconds: float) -> str:
    if seconds >= 999:
        return f"{seconds:,.0f} s"
    for unit, name in ((1, "s"), (1e-3, "ms"), (1e-6, "us")):
        if seconds >= 0.9995 * unit:  # Such a value rounds to at least 1.
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds / 1e-9:.3g} ns"


def ratio_text(ratio: float) -> str:
    return f"{ratio:.2f}" if ratio < 100 else f"{ratio:,.0f}"


def describe(result: dict[str, Any]) -> str:
    """Return the result as text, with a table and a verdict for each job."""
    count, parts = result["count"], [f"{result['processor']}; threads: {result['threads']}"]
    titles = {
        "trajectories": f"{count} whole trajectories",
        "states at random times": f"{count} states, each at a random time",
        "end states": f"{count} end states",
        "steps": f"One step of {count} cells",
        "one history": "One history alone",
        "one call": "One input at one time",
    }
    for job, title in titles.items():
        rows = [row for row in result["rows"] if row["job"] == job]
        if not rows:
            continue
        table = [
            {"method": row["name"], "setting": row["setting"], "relative error": row["error"]}
            | {"median": duration(row["seconds"]), "ratio": ratio_text(row["ratio"]), "timed on": row["timed_on"]}
            for row in rows
        ]
        writing = f"Only writing the result takes {duration(result['writing_seconds'][job])}."
        verdict = _verdict(rows, result if not job.startswith("one ") else None)
        parts.append("\n".join([f"{title}:", markdown(table), writing, *verdict]))
    if kernel := result.get("kernel"):
        parts.append("\n".join(_kernel_lines(kernel)))
    return "\n\n".join(parts)


def _verdict(rows: list[dict[str, Any]], result: dict[str, Any] | None) -> list[str]:
    """Compare the surrogate with the fastest baseline. Given the whole `result`, also say when training is repaid."""
    baselines = [row for row in rows if row["kind"] in (REFERENCE_KIND, "simulator")]
    best = min(baselines, key=lambda row: row["seconds"], default=None)
    if best is None:
        return []
    if best["ratio"] <= 1:
        return [
            f"At equal error, {best['name']} is {1 / best['ratio']:.3g} times as fast as the surrogate, whose cost "
            "is never repaid."
        ]
    lines = [
        f"At equal error, the surrogate is {ratio_text(best['ratio'])} times as fast as the fastest reference solver, "
        f"{best['name']}."
    ]
    if best["kind"] == "simulator":
        lines = [f"The surrogate is {ratio_text(best['ratio'])} times as fast as the simulator."]
    if result:
        repaid = result["cost_seconds"] * result["count"] / (best["seconds"] - rows[0]["seconds"])
        lines.append(
            f"Its data and training took {result['cost_seconds']:.0f} s, which is repaid after {repaid:,.0f} "
            f"{best['job']}."
        )
    return lines


def _kernel_lines(kernel: dict[str, Any]) -> list[str]:
    rate, peak = kernel["kernel_gflops"], kernel["matmul_gflops"]
    python, bare = kernel["python_call_seconds"], kernel["ctypes_call_seconds"]
    by_batch = ", ".join(
        f"{duration(seconds)} in {count:,}" for count, seconds in kernel["end_state_seconds_by_batch"].items()
    )
    lines = [
        f"Kernel: {rate:.0f} GFLOP/s, {rate / peak:.0%} of this core's float32 matrix product ({peak:.0f} GFLOP/s).",
        f"Whole trajectories with out=: {duration(kernel['out_seconds'])}; in float32, "
        f"{duration(kernel['out_float32_seconds'])}.",
        f"One call from Python: {duration(python)}, {python / bare:.1f} times a bare ctypes call of the kernel "
        f"({duration(bare)}).",
        f"Time for each end state, by batch: {by_batch}.",
    ]
    if "two_threads" in kernel:
        lines.append(f"Two threads: {kernel['two_threads']:.2f} times one.")
    return lines


def error_against_time(results: dict[str, dict[str, Any]], **labels: str) -> Figure:
    """Draw a work-precision diagram for each named result. `labels` may replace its `xlabel` and `ylabel`.

    Small dots are the solvers' other settings, which were timed once on a few rows.
    """
    columns = min(3, len(results))
    rows = divide_up(len(results), columns)
    figure = Figure(figsize=(2.6 + 4.2 * columns, 3.8 * rows), layout="constrained")
    colours: dict[str, str] = {}
    handles = {}
    for index, (title, result) in enumerate(results.items(), start=1):
        axes = figure.add_subplot(rows, columns, index, title=title)
        for row in (row for row in result["rows"] if row.get("job", "trajectories") == "trajectories"):
            colour = colours.setdefault(row["name"], f"C{len(colours)}")
            if row["error"]:
                marker = "*" if row.get("kind", row.get("family")) in NETWORK_KINDS else "o"
                (handles[row["name"]],) = axes.plot(row["seconds"], row["error"], marker, color=colour, markersize=11)
            else:  # This method has no measured error, or is the truth itself.
                handles[row["name"]] = axes.axvline(row["seconds"], color=colour, linestyle=":")
            others = [
                (p["seconds"], p["error"]) for p in result["curves"] if p["name"] == row["name"] and p["error"] < 1
            ]
            axes.plot(*zip(*others, strict=True), ".", color=colour, alpha=0.5)
        axes.set(xlabel=f"seconds for {result['count']} trajectories", ylabel="relative error")
        axes.set(xscale="log", yscale="log", **labels)
        axes.grid(alpha=0.3)
    figure.legend(handles.values(), handles.keys(), loc="outside right center", fontsize="small")
    return figure
