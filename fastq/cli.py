"""The `fastq` command. Each subcommand imports what it needs, so that --help answers at once."""

import errno
import io
import re
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from fastq._version import __version__
from fastq.errors import AccuracyError, ParameterError, TooLargeError
from fastq.report.page import printable
from fastq.studies.bundle import bundled_studies, locate
from fastq_sweeps.errors import OtherSweepError, SweepInputError, WorkersError

UNFINISHED, BAD_INPUT = 1, 2

_CARRY_ON = "Finished points are kept: run the same command to carry on."

app = typer.Typer(
    help="Batch queues solved exactly, in their heavy-traffic limit and by simulation.\n\n"
    "Start with: fastq run heavy-traffic --out results",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

StudyArgument = Annotated[str, typer.Argument(metavar="STUDY", help="A TOML file, or the name of a bundled study.")]
OutOption = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="The folder for the results, which is also the store.")
]


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a title must not crash a terminal that lacks its letters
    app(prog_name="fastq")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fastq {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Only here to declare the options that come before a command."""


@app.command()
def run(
    study: StudyArgument,
    out: OutOption,
    jobs: Annotated[
        int, typer.Option(metavar="N", help="Worker processes. By default, one for each core.", show_default=False)
    ] = -1,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help="Compute only share I of N, counted from 0.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed cluster.")
    ] = None,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Run the failed points again.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Remove what fastq wrote in DIR, and start afresh.")
    ] = False,
) -> None:
    """Run a study, and write results.csv, results.parquet and report.html.

    Run it again after an interruption, or with a longer axis, and only the missing points are computed.

    Exit status: 0 if it finished, 1 if it did not or every point failed, 2 for bad input.
    """
    started = time.monotonic()
    with exits(_CARRY_ON), ExitStack() as stack:
        from fastq._workers import checked_shard, choose_backend, require_dask
        from fastq.studies.run import CSV, REPORT, compute, open_store, write_results
        from fastq.studies.study import read_study
        from fastq_sweeps.cluster import connected
        from fastq_sweeps.local import dismiss_idle_workers

        share = None if shard is None else checked_shard("--shard", _pair(shard))
        if share and overwrite:
            raise ParameterError("--overwrite cannot go with --shard: each share would remove the others' work.")
        backend = choose_backend("--jobs", jobs)
        checked = read_study(locate(study))
        for note in checked.notes:
            say(f"Note: {note}", error=True)
        if scheduler is not None:
            require_dask()
            backend = choose_backend("--jobs", jobs, stack.enter_context(connected(scheduler)))
        try:
            store = open_store(checked, out, overwrite)
        except OSError as problem:
            if problem.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            place = f" ({problem.filename})" if problem.filename not in (None, str(out)) else ""
            raise ParameterError(f"--out: {out} cannot be used: {problem.strerror}{place}.") from None
        stack.callback(dismiss_idle_workers)
        swept = compute(checked, store, backend, share, retry_failed)
        dismiss_idle_workers()
        if store.damaged:
            say(f"Note: dropped {_counted(len(store.damaged), 'damaged part')} of the store.", error=True)
        if share is None:
            write_results(checked, store, swept)

    total, failed = len(swept.points), int((swept.rows.errors != "").sum())
    say(checked.title + (f" (share {share[0]} of {share[1]})" if share else ""))
    seconds = time.monotonic() - started
    reused = total - swept.computed
    say(f"{_counted(total, 'point')}: {swept.computed:,} computed, {reused:,} reused, in {seconds:.1f} s")
    _summarise("failed", swept.rows.errors)
    if swept.kept_failures:
        say(f"{_counted(swept.kept_failures, 'failure')} came from an earlier run. To try again, pass --retry-failed.")
    _summarise("warned", swept.rows.warnings)
    if share:
        say("When every share has ended, run the same command without --shard to write the results.")
    else:
        say(f"Table:  {out / CSV}\nReport: {out / REPORT}")
    if 0 < total == failed and (share is None or total == checked.grid.size):
        fail("Every point failed.", UNFINISHED)


@app.command()
def solve(
    expression: Annotated[
        str, typer.Argument(metavar="EXPRESSION", help='A model, a view or a measure, such as "BatchQueue(0.9, 1)".')
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")] = False,
) -> None:
    """Print the summary of a model or view, written in the study language.

    Exit status: 0 if there is an answer, even to only some measures; 2 for bad input, or if all are refused.
    """
    with exits():
        from fastq import _solve as solver

        try:
            answer = solver.solved(expression)
        except AccuracyError as refusal:
            fail(str(refusal), BAD_INPUT)
    for line in solver.as_json(answer).splitlines() if as_json else solver.as_lines(answer):
        say(line)
    for warning in answer["warnings"]:
        say(f"Warning: {warning}", error=True)


@app.command("compile")
def compile_kernels(
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Worker processes. By default, one for each core.")
    ] = None,
) -> None:
    """Build every kernel now, so that no first call waits for the compiler."""
    started = time.monotonic()
    with exits("Finished kernels are kept."):
        from fastq._compile import build, missing_kernels
        from fastq_kernels.signatures import listed
        from fastq_sweeps.cores import available_cores
        from fastq_sweeps.progress import progress_bar

        if missing := missing_kernels():
            say(f"Compiling {_counted(len(missing), 'kernel')} for this machine.")
            with progress_bar("kernels", len(missing)) as advance:
                for _ in build(missing, jobs or available_cores()):
                    advance(1)
            if missing_kernels():
                fail("Some kernels could not be kept. Set NUMBA_CACHE_DIR to a folder with room.", UNFINISHED)
    say(f"All {len(listed())} kernels are ready, in {time.monotonic() - started:.1f} s.")


@app.command()
def studies(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Print this one, to copy.")] = None,
) -> None:
    """List the bundled studies, or print one to copy."""
    import tomllib

    bundled = bundled_studies()
    if name is None:
        for each, path in bundled.items():
            say(f"{each:{max(map(len, bundled))}}  {tomllib.loads(path.read_text('utf-8')).get('title', '')}")
        return
    with exits():
        if name not in bundled:
            from fastq.studies.fields import one_of

            one_of("bundled study", name, bundled)
    typer.echo(bundled[name].read_bytes(), nl=False)


@app.command()
def status(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a study, or a store.")],
) -> None:
    """Count the done, failed and missing points of a sweep, even while it runs."""
    with exits():
        from fastq_sweeps import store
        from fastq_sweeps.results import DONE, FAILED, MISSING

        results, damaged = store.status(folder)
    done, failed, missing = (int((results.states == state).sum()) for state in (DONE, FAILED, MISSING))
    say(f"{_counted(len(results.states), 'point')}: {done:,} done, {failed:,} failed, {missing:,} missing")
    _summarise("failed", results.rows().errors)
    if damaged:
        say(f"Ignored {_counted(damaged, 'damaged part')}. The next run computes those points again.")


@app.command()
def slurm(
    study: StudyArgument,
    out: OutOption,
    shards: Annotated[int, typer.Option(metavar="N", min=1, max=1_000_000, help="The number of tasks in the array.")],
) -> None:
    """Print a Slurm job-array script that runs a study in shares.

    Save it and submit it with sbatch. Afterwards, `fastq run` with the same study and folder writes the results.
    """
    with exits():
        from fastq.studies.slurm import job_array
        from fastq.studies.study import read_study

        script = job_array(read_study(locate(study)).path, out, shards)
    if shards > 1001:
        say("Note: by default Slurm refuses an array of more than 1,001 tasks (MaxArraySize).", error=True)
    typer.echo(script.encode(errors="surrogateescape"), nl=False)


@app.command()
def tune(
    traces: Annotated[
        list[Path],
        typer.Argument(
            metavar="TRACE...", help="Logs of requests: tables, JSON, access logs or workbooks. - is standard input."
        ),
    ],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the advice and its report.")],
    service: Annotated[
        str | None,
        typer.Option(metavar="EXPRESSION", help='The seconds that a batch of n takes, such as "0.05 + 0.004*n".'),
    ] = None,
    service_times: Annotated[
        Path | None, typer.Option(metavar="FILE", help="In place of --service: a table of batch sizes and their times.")
    ] = None,
    service_column: Annotated[str | None, typer.Option(metavar="NAME", help="That table's column of times.")] = None,
    service_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="Their unit, if the name lacks it.")] = None,
    size_column: Annotated[str | None, typer.Option(metavar="NAME", help="That table's column of sizes.")] = None,
    serial: Annotated[
        str | None,
        typer.Option(metavar="EXPRESSION", help='The seconds that each request adds, such as "2e-5 * ContextTokens".'),
    ] = None,
    parallel: Annotated[
        str | None, typer.Option(metavar="EXPRESSION", help="Likewise, but only the largest in a batch is added.")
    ] = None,
    target: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Find the least busy server that keeps the percentile within this."),
    ] = None,
    goal: Annotated[
        str | None, typer.Option(metavar="p99|mean", help="The latency to make least. By default, the percentile.")
    ] = None,
    percentile: Annotated[
        float | None, typer.Option(metavar="P", help="The percentile of the target and the goal. By default, 99.")
    ] = None,
    scale: Annotated[float, typer.Option(metavar="F", help="Replay the log F times as fast.")] = 1.0,
    max_capacity: Annotated[
        int | None, typer.Option(metavar="N", help="The largest batch to try: 256, or the largest that was measured.")
    ] = None,
    servers: Annotated[
        str, typer.Option(metavar="N|auto", help="Servers that share the line, or the fewest that meet --target.")
    ] = "1",
    buffer: Annotated[int | None, typer.Option(metavar="N", help="The most that can wait. Others are lost.")] = None,
    timer: Annotated[
        str | None, typer.Option(metavar="oldest|pickup|window", help="When the timeout starts to run.")
    ] = None,
    product: Annotated[
        str | None, typer.Option("--for", metavar="ray|litserve|triton", help="Advise in this server's own settings.")
    ] = None,
    column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column of times, by name or by place from 1.")
    ] = None,
    unit: Annotated[
        str | None,
        typer.Option("--unit", metavar="UNIT", help="Of times that are numbers: s, ms, us, ns, min, h or d."),
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(metavar="dmy|mdy|ymd", help="How to read a date such as 01/02/03.")
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE", help="Take only these rows. It may repeat; != negates; * is any text."),
    ] = None,
    counts: Annotated[
        str | None, typer.Option(metavar="COLUMN|none", help="Spread these counts of requests over their intervals.")
    ] = None,
    counts_as: Annotated[
        str | None, typer.Option(metavar="count|total|rate", help="Of an interval, a running total, or a second.")
    ] = None,
    times_as: Annotated[
        str | None, typer.Option(metavar="times|gaps", help="Whether the column holds times, or the gaps between them.")
    ] = None,
    duration: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Take this from each time, where the log has the ends.")
    ] = None,
    duration_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="Its unit, if the name lacks it.")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")] = None,
) -> None:
    """Advise a batch size, threshold and timeout from a log of requests.

    It replays the log under every setting, and writes advice.json, results.csv and report.html.

    Exit status: 0 if it gave advice, even if no setting meets the target; 2 for bad input.
    """
    with exits():
        from fastq import _checks as check
        from fastq.tune.advice import advise, advise_fewest
        from fastq.tune.options import chosen_goal, chosen_pool, chosen_service
        from fastq.tune.outputs import ADVICE, REPORT, RESULTS, Findings, prepare_folder
        from fastq.tune.trace import read_trace
        from fastq.tune.wording import what_was_read

        goal, level = chosen_goal(goal, percentile)
        target = None if target is None else check.positive("--target", target)
        pool, known, auto = chosen_pool(servers, buffer, timer, product, target)
        notes: list[str] = []
        if service is None and service_times is None and (serial or parallel):
            service = "0"
        by_size = chosen_service(service, service_times, service_column, service_unit, size_column, max_capacity, notes)
        requests = read_trace(
            *traces,
            column=column,
            unit=unit,
            date_order=date_order,
            where=where or (),
            counts=counts,
            counts_as=counts_as,
            times_as=times_as,
            duration=duration,
            duration_unit=duration_unit,
            sheet=sheet,
            serial=serial,
            parallel=parallel,
            scale=scale,
        )
        by_size = by_size.with_own(requests.own)
        requests.notes.extend(notes)
        prepare_folder(out, [*traces, *filter(None, [service_times])])
        say(what_was_read(requests))
        for note in requests.notes:
            say(f"Note: {note}", error=True)
        if auto and target is not None:
            findings = Findings(advise_fewest(requests, by_size, goal, target, pool, known, level))
        else:
            findings = Findings(advise(requests, by_size, goal, target, pool, known, level))
        findings.write(out)
    for paragraph in findings.paragraphs():
        say("\n".join(["", *paragraph]))
    say(f"\nAdvice: {out / ADVICE}\nTable:  {out / RESULTS}\nReport: {out / REPORT}")


def say(text: str, error: bool = False) -> None:
    """Print plain text. What came from a user's file cannot steer the terminal."""
    print(printable(text), file=sys.stderr if error else sys.stdout, flush=True)


def fail(message: str, status: int) -> NoReturn:
    say(f"fastq: {message}", error=True)
    raise typer.Exit(status)


@contextmanager
def exits(advice: str = "") -> Iterator[None]:
    """Turn what can go wrong in a command into a message and an exit status. SIGTERM counts as Ctrl-C."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if on_main_thread else None
    try:
        yield
    except OtherSweepError as problem:
        fail(f"{problem} Choose another --out, or pass --overwrite to replace it.", BAD_INPUT)
    except (ParameterError, TooLargeError, SweepInputError) as problem:
        fail(str(problem), BAD_INPUT)
    except KeyboardInterrupt:
        fail(f"Stopped. {advice}", UNFINISHED)
    except WorkersError as problem:
        fail(f"{problem} {advice}", UNFINISHED)
    except OSError as problem:
        place = f" ({problem.filename})" if problem.filename else ""
        fail(f"{problem.strerror or problem}{place}. {advice}", UNFINISHED)
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def _pair(shard: str) -> tuple[int, int]:
    if not (parts := re.fullmatch(r"\s*(\d{1,18})\s*/\s*(\d{1,18})\s*", shard)):
        raise ParameterError(f"--shard must be I/N, such as 0/4 for the first of four shares, not {shard!r}.")
    return int(parts[1]), int(parts[2])


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _summarise(verb: str, messages: Any) -> None:
    given = messages[messages != ""]
    if len(given):
        commonest = Counter(given[:10_000]).most_common(1)[0][0]
        say(f"{_counted(len(given), 'point')} {verb}{', such as' * (len(given) > 1)}: {commonest[:400]}")
