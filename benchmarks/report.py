"""Tables and a picture of the results."""

import os
import platform
from importlib.metadata import version

from matplotlib.figure import Figure

from benchmarks.harness import OURS
from benchmarks.rows import SCALING, WHY_SIZES


def details(row):
    lines = []
    for name, result in row["results"].items():
        if "failure" in result:
            lines.append([name, "", "", "", f"FAILED {result['failure']}"])
            continue
        error = f"{result['error']:.0e}" + ("" if result["error"] <= row["tolerance"] else " WRONG")
        lines.append(
            [
                name,
                _time(result["seconds"]),
                _time(result["compile"]),
                _size(result["bytes"]),
                error,
            ]
        )
    table = _table([row["row"], "time", "compile", "peak memory", "error"], lines)
    return "\n".join(
        [table, *(f"{v['found']}; target {v['label']}: {_met(v)}" for v in row["verdicts"]), ""]
    )


def summary(rows):
    ours = {
        name: row["results"][OURS]
        for name, row in rows.items()
        if "seconds" in row["results"][OURS]
    }
    targets = [
        [
            name,
            _time(r["seconds"]),
            _time(r["compile"]),
            _size(r["bytes"]),
            v["found"],
            v["label"],
            _met(v),
        ]
        for name, r in ours.items()
        for v in rows[name]["verdicts"]
    ]
    scaling = [
        [usual.removeprefix("scale-").removesuffix("-1x")]
        + [
            f"{show(ours[usual][key])} → {show(ours[large][key])} "
            f"({ours[large][key] / ours[usual][key]:.1f}×)"
            for key, show in (("seconds", _time), ("bytes", _size))
        ]
        for usual, large in zip(list(SCALING)[::2], list(SCALING)[1::2], strict=True)
        if usual in ours and large in ours
    ]
    packages = ("jax", "scipy", "optimistix", "lineax", "jaxopt", "ott-jax")
    return "\n".join(
        [
            _table(
                ["Row", "Time", "Compile", "Peak memory", "Peer's time over ours", "Target", ""],
                targets,
            ),
            _table(["Ten times the unknowns", "Time", "Peak memory"], scaling),
            f"Python {platform.python_version()}, "
            + ", ".join(f"{name} {version(name)}" for name in packages)
            + f"; {os.cpu_count()} cores, {platform.machine()}.",
        ]
    )


def plot_why(rows, path):
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    measures = {"seconds": "time (s)", "bytes": "peak memory (bytes)", "error": "relative error"}
    for line, (varied, sizes) in zip(figure.subplots(2, 3), WHY_SIZES.items(), strict=True):
        sizes = [size for size in sizes if f"why-{varied}-{size}" in rows]
        results = [rows[f"why-{varied}-{size}"]["results"] for size in sizes]
        for axes, (key, label) in zip(line, measures.items(), strict=True):
            for name in results[0] if results else ():
                axes.loglog(sizes, [each[name].get(key) for each in results], "o-", label=name)
            axes.set(xlabel=varied, ylabel=label)
            axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=90)


def _table(header, lines):
    rows = [header, ["---"] * len(header), *lines] if lines else []
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _met(verdict):
    return "met" if verdict["met"] else "**missed**"


def _time(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def _size(count):
    return f"{count / 1e9:.3g} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
