"""Shared benchmark utilities: timing, memory measurement and Markdown tables."""

import csv
import gc
import multiprocessing
import resource
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

DOCS_DIRECTORY = Path(__file__).parent.parent / "docs"
SEED = 90210  # no test uses it, and nothing was tuned on it
IDLE_COST = 0.27  # willow_pink's cost of one idle qubit for one layer, in two-qubit gates
SPAWN_CONTEXT = multiprocessing.get_context("spawn")


def time_call(function, *arguments, **keywords):
    """Call `function`, and return the wall-clock seconds and its result."""
    start = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - start, result


def freeze_live_objects():
    """Exclude all existing objects from later garbage collections.

    A full collection of the frameworks' objects takes longer than a small compilation.
    """
    gc.collect()
    gc.freeze()


def measure_median_times(functions, inputs):
    """Return the median seconds of each of `functions` over `inputs`.

    The calls are interleaved, so that a drift in machine speed affects all functions equally.
    """
    freeze_live_objects()
    times = [[time_call(function, u)[0] for function in functions] for u in inputs]
    return [sorted(column)[(len(column) - 1) // 2] for column in zip(*times, strict=True)]


def get_peak_gigabytes():
    """Return the peak resident memory of this process, in gigabytes.

    On Linux this reads VmHWM, which unlike `getrusage` excludes the parent process.
    """
    status_path = Path("/proc/self/status")
    if not status_path.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    (line,) = (line for line in status_path.read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e9


def run_in_new_process(function, *arguments):
    """Return `function(*arguments)`, computed in a newly spawned process."""
    with ProcessPoolExecutor(1, SPAWN_CONTEXT) as pool:
        return pool.submit(function, *arguments).result()


def format_comparison(value, *peer_values):
    """Return the table cell "value / peer / ...", in bold if any of `peer_values` is lower."""
    cell = " / ".join(f"{number:.0f}" for number in (value, *peer_values))
    return f"**{cell}**" if round(value, 0) > round(min(peer_values), 0) else cell


def print_paragraph(text):
    """Print `text` as one paragraph, wrapped at 100 columns."""
    single_line = " ".join(text.split())
    print(
        textwrap.fill(single_line, 100, break_long_words=False, break_on_hyphens=False), end="\n\n"
    )


def print_table(title, note, header, rows):
    """Print a section of the page: `title`, a Markdown table, and the method in `note`."""
    print(f"## {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(_format_cell, row)) + " |")
    print(flush=True)
    print_paragraph(note)


def _format_cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if value >= 1000 else f"{value:.3g}"


def write_csv(name, header, rows):
    """Write `header` and `rows` to docs/data/`name`.csv, and return a Markdown link to it."""
    with (DOCS_DIRECTORY / "data" / f"{name}.csv").open("w", newline="") as file:
        cells = ([f"{c:.3g}" if isinstance(c, float) else c for c in row] for row in rows)
        csv.writer(file, lineterminator="\n").writerows([header, *cells])
    return f"[{name}.csv](data/{name}.csv)"
