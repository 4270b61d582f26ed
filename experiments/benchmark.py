"""Time the core and both models on whatever back end JAX finds, and check the core's answers."""

import argparse
import itertools
import re
from pathlib import Path
from typing import Any

from acssm_jax.core import native
from acssm_jax.errors import InputError, without_traceback
from acssm_jax.files import save_picture, write_json
from acssm_jax.training import runtime

Record = dict[str, Any]
METHODS = ("plain", "associative", "sequential", "auto", "native", "pallas", "no-scan", "one-pass")
# Far above float32's rounding over a million steps, and far below any mistake.
TOLERANCE = 1e-3
HEADER = (
    f"{'':<20}{'batch x length x width':<24}{'method':<12}{'compile s':>10}{'median ms':>11}"
    f"{'quartiles':>19}{'peak MB':>9}{'speed-up':>10}{'error':>9}"
)


def _line(record: Record) -> str:
    shape = " x ".join(f"{record[name]:,}" for name in ("batch", "length", "width"))
    quartiles = f"{record['q25_ms']:.2f}-{record['q75_ms']:.2f}"
    memory = "" if record["peak_mb"] is None else f"{record['peak_mb']:.1f}"
    speedup = "" if record["speedup"] is None else f"{record['speedup']:.2f}"
    error = "" if record["error"] is None else f"{record['error']:.0e}"
    return (
        f"{record['subject']:<20}{shape:<24}{record['method']:<12}{record['compile_seconds']:>10.1f}"
        f"{record['median_ms']:>11.2f}{quartiles:>19}{memory:>9}{speedup:>10}{error:>9}"
    )


def _plot(records: list[Record], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    panels = list(dict.fromkeys((r["subject"], r["sweep"]) for r in records if r["sweep"]))
    if not panels:
        print("No sweep was run, so there is nothing to plot.")
        return
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4 * columns, 3.2 * rows), layout="constrained")
    for index, (subject, sweep) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, index, title=subject, xlabel=sweep, ylabel="ms")
        shown = [r for r in records if (r["subject"], r["sweep"]) == (subject, sweep)]
        for method in dict.fromkeys(r["method"] for r in shown):
            points = [(r[sweep], r["median_ms"]) for r in shown if r["method"] == method]
            axes.loglog(*zip(*points, strict=True), marker="o", label=method)
        axes.legend()
    figure.suptitle(title)
    save_picture(figure, path)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="a few small cases, to see that all works")
    add("--only", default="", metavar="REGEX", help="the cases to run, such as 'condition length'")
    add("--methods", nargs="+", choices=METHODS, help="the scans to compare (default: all)")
    add("--blocks", action="store_true", help="time each method in a block, and not in turns")
    add("--dtype", choices=("float32", "bfloat16"), default="float32", help="of the networks")
    add("--repeats", type=int, default=9, metavar="N", help="timed runs of each (default: 9)")
    add("--json", type=Path, metavar="FILE", help="write the records here")
    add("--plot", type=Path, metavar="PNG", help="the log-log plot (default: beside --json)")
    add("--trace", type=Path, metavar="DIR", help="write a profiler trace, for XProf or Perfetto")
    return parser


def main(argv: list[str] | None = None) -> None:
    """Run the cases that the flags choose."""
    args = _parser().parse_args(argv)
    plot = args.plot or (args.json and args.json.with_suffix(".png"))
    for path in filter(None, (args.json, plot)):
        path.parent.mkdir(parents=True, exist_ok=True)
    if args.repeats < 1:
        raise InputError(f"--repeats is {args.repeats}; give at least 1")
    if "native" in (args.methods or ()) and not native.library():
        raise InputError(f"--methods has native, but this is {native.describe()}")

    import jax

    from experiments.benchmarks import models, scans, timing
    from experiments.provenance import provenance

    # On a CPU, auto is the native kernel, and Pallas is only interpreted.
    left_out = {"native", "pallas"} if jax.default_backend() == "cpu" else {"native"}
    methods = tuple(x for x in METHODS if x in (args.methods or set(METHODS) - left_out))
    every = scans.cases(args.quick, methods) + models.cases(args.quick, args.dtype)
    try:
        chosen = [case for case in every if re.search(args.only, case.name)]
    except re.error as error:
        raise InputError(f"--only {args.only!r} is not a regular expression: {error}") from None
    if not chosen:
        names = "\n  ".join(case.name for case in every)
        raise InputError(f"--only {args.only!r} matches none of these cases:\n  {names}")

    about: Record = provenance() | {"kernels": native.describe()}
    title = "{devices} x {device} ({processor}, {cores} cores)".format(**about["hardware"])
    print(title, *itertools.starmap("{} {}".format, about["libraries"].items()), sep=", ")
    print(f"On a CPU: {about['kernels']}.")
    print("Scans are timed with their gradient and paths without, on one device; models on all.")
    print("no-scan is the same loss with no scan. one-pass only reads inputs and writes gradients.")
    print(f"Errors are against the sequential scan, as a share of the largest entry.\n\n{HEADER}")
    records: list[Record] = []
    for case in chosen:
        try:
            found = timing.measure(case, args.repeats, args.trace, in_blocks=args.blocks)
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            print(f"{case.name}: does not fit in memory ({str(error)[:100]})")
            continue
        for record in found:
            print(_line(record), flush=True)
        records += found
        if args.json:
            write_json(args.json, about | {"dtype": args.dtype, "records": records})
    if plot:
        _plot(records, title, plot)
    if wrong := [_line(r) for r in records if (r["error"] or 0) > TOLERANCE]:
        raise SystemExit("\n".join(["\nThese answers are wrong. Please report them:", *wrong]))


if __name__ == "__main__":
    runtime.use_all_cores()
    with without_traceback():
        main()
