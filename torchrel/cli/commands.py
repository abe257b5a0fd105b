"""The commands and their flags. Each imports what it needs, so that --help is quick."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import torchrel as tr
from torchrel.cli.options import (
    Budget,
    Computing,
    Design,
    Driver,
    Json,
    Output,
    ProblemName,
    Samples,
    Set,
    Setting,
    with_shared,
)

app = typer.Typer(
    help="Find the lightest design that meets a failure-probability target.",
    epilog="Exit codes: 0 done, 1 not converged or a target missed, 2 bad input.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _settings(options: list[str] | None, **flags: Any) -> dict[str, Any]:
    from torchrel.cli.loading import pairs

    return pairs(options, "--option") | {
        name: value for name, value in flags.items() if value is not None
    }


def _exit_code(is_good: bool) -> int:
    return 0 if is_good else 1


@app.callback(invoke_without_command=True)
def _version(
    version: Annotated[bool, Option("--version", help="Show the version.")] = False,
) -> None:
    if version:
        print(f"torchrel {tr.__version__}")


@app.command("list")
def list_(as_json: Json = False) -> None:
    """List the built-in problems."""
    known = tr.problems.DESCRIPTIONS
    print(
        json.dumps(known, indent=1)
        if as_json
        else "\n".join(f"{name:19}{text}" for name, text in known.items())
    )


@app.command()
@with_shared
def analyze(
    shared: Computing,
    problem: ProblemName,
    method: Annotated[
        str,
        Option(
            help="auto, mc, conditional, separable, form, sorm, importance, subset, line, active."
        ),
    ] = "auto",
    design: Design = None,
    set_: Set = None,
    samples: Samples = None,
    rel_error: Annotated[float | None, Option(help="The standard error to reach, over Pf.")] = None,
    max_evaluations: Budget = None,
    option: Setting = None,
) -> int:
    """Estimate the failure probabilities of a design."""
    from torchrel.cli.loading import design_from, load_problem
    from torchrel.cli.session import deliver, keeping_partial, session
    from torchrel.files.storage import RESULT_FILES

    settings = _settings(
        option, samples=samples, rel_error=rel_error, max_evaluations=max_evaluations
    )
    with session(shared.device, shared.as_json) as run:
        stated = load_problem(problem, set_)
        values = design_from(design)
        run.claim(shared.out, shared.overwrite, RESULT_FILES)
        with keeping_partial(run, shared.out):
            result = tr.analyze(
                stated,
                method,
                design=values,
                seed=shared.seed,
                device=run.device,
                progress=run.progress,
                **settings,
            )
        deliver(run, result, shared.out, stated)
    return _exit_code(result.converged and result.met is not False)


@app.command()
@with_shared
def optimize(
    shared: Computing,
    problem: ProblemName,
    method: Annotated[
        str,
        Option(
            help=(
                "auto, deterministic, sampling, ecard, ecard-scale, ecard-characteristic, "
                "ecard-corrected, ria, pma, sora, sora-corrected, single-loop, "
                "single-loop-corrected, psf, esd, active."
            )
        ),
    ] = "auto",
    start: Design = None,
    set_: Set = None,
    driver: Driver = None,
    max_evaluations: Budget = None,
    option: Setting = None,
    check: Annotated[bool, Option(help="Analyse the optimum with fresh samples.")] = True,
    resume: Annotated[
        bool, Option("--resume", help="Carry on from the checkpoint in --out.")
    ] = False,
) -> int:
    """Find the cheapest design that meets the targets, and check it."""
    from torchrel.cli.loading import design_from, load_problem
    from torchrel.cli.session import CHECKPOINT, deliver, keeping_partial, session
    from torchrel.files.storage import RESULT_FILES

    if resume and shared.out is None:
        raise tr.InputError("--resume needs --out, the folder of the earlier run")
    settings = _settings(option, driver=driver, max_evaluations=max_evaluations)
    with session(shared.device, shared.as_json) as run:
        stated = load_problem(problem, set_)
        values = design_from(start) or None
        run.claim(shared.out, shared.overwrite, (*RESULT_FILES, CHECKPOINT), resume)
        if shared.out is not None:
            settings |= {"checkpoint": shared.out / CHECKPOINT, "resume": resume}
        with keeping_partial(run, shared.out):
            result = tr.optimize(
                stated,
                method,
                start=values,
                seed=shared.seed,
                device=run.device,
                check=check,
                progress=run.progress,
                **settings,
            )
        deliver(run, result, shared.out, stated)
    return _exit_code(result.success)


@app.command()
@with_shared
def compare(
    shared: Computing,
    problem: ProblemName,
    method: Annotated[list[str] | None, Option(help="A method to include; by default all.")] = None,
    set_: Set = None,
    driver: Driver = None,
) -> None:
    """Run every optimizer, and list their costs, checked probabilities and assessments."""
    from torchrel.cli.compare import compare
    from torchrel.cli.loading import load_problem
    from torchrel.cli.session import session
    from torchrel.progress import reporting

    methods = [name.strip() for given in method or () for name in given.split(",")]
    with session(shared.device, shared.as_json) as run:
        stated = load_problem(problem, set_)
        run.claim(shared.out, shared.overwrite, ("comparison.json",))
        with reporting(run.progress) as report:
            result = compare(
                stated,
                methods,
                report,
                shared.seed,
                device=run.device,
                **_settings(None, driver=driver),
            )
        run.show(result, shared.out and shared.out / "comparison.json")


@app.command()
@with_shared
def gradcheck(
    shared: Computing,
    problem: ProblemName,
    method: Annotated[str, Option(help="Any method of analyze that has a gradient.")] = "auto",
    design: Design = None,
    set_: Set = None,
    samples: Samples = None,
    option: Setting = None,
) -> int:
    """Set autograd's gradients beside central differences."""
    from torchrel.cli.loading import design_from, load_problem
    from torchrel.cli.session import session

    with session(shared.device, shared.as_json) as run:
        stated = load_problem(problem, set_)
        settings = _settings(option, samples=samples)
        run.claim(shared.out, shared.overwrite, ("gradcheck.json",))
        result = tr.gradcheck(
            stated,
            method,
            design=design_from(design),
            seed=shared.seed,
            device=run.device,
            progress=run.progress,
            **settings,
        )
        run.show(result, shared.out and shared.out / "gradcheck.json")
    return _exit_code(result.passed)


@app.command()
@with_shared
def fit(
    shared: Output,
    file: Annotated[Path, Argument(help="A CSV, TSV or xlsx file.")],
    column: Annotated[
        str | None, Option(metavar="NAME", help="The column of test values or responses.")
    ] = None,
    censored: Annotated[
        str | None, Option(metavar="NAME", help="The column that has 1 for each run-out.")
    ] = None,
    pf: Annotated[float | None, Option(help="The target probability.")] = None,
    capacity: Annotated[
        str | None,
        Option(
            help=(
                "Take the column as responses against this capacity: a number, or such as "
                "'Normal(mean=40e3, cov=0.05)'."
            )
        ),
    ] = None,
    extrapolate: Annotated[
        bool, Option("--extrapolate", help="Extrapolate the sufficiency factor to --pf.")
    ] = False,
    sheet: Annotated[str | None, Option(help="The worksheet.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, Option(help="Of a text file, such as cp1251.")] = None,
) -> None:
    """Fit marginals to test data; or, with --capacity, assess a solver's responses."""
    from torchrel.cli.data import assess_responses, fit_column
    from torchrel.cli.session import session

    reading = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
    with session(None, shared.as_json) as run:
        run.claim(shared.out, shared.overwrite, ("fit.json", "fit.png"))
        if capacity is None and not extrapolate:
            fit_column(run, file, column, pf, reading | {"censored": censored}, shared.out)
        elif censored is not None:
            raise tr.InputError("--censored is for test values; drop --capacity")
        else:
            assess_responses(run, file, column, capacity, pf, extrapolate, reading, shared.out)


@app.command()
@with_shared
def reproduce(
    shared: Computing,
    papers: Annotated[
        list[str] | None, Argument(help="kumar, pippy, nguyen, lee or ramu; by default all.")
    ] = None,
) -> int:
    """Recompute the papers' tables, and set them beside the printed values."""
    from torchrel.cli.session import session
    from torchrel.papers import reproduce
    from torchrel.progress import reporting

    with session(shared.device, shared.as_json) as run:
        run.claim(shared.out, shared.overwrite, ("reproduction.json",))
        with reporting(run.progress) as report:
            result = reproduce(
                papers or [], shared.seed, run.device, report, shared.out if run.leads else None
            )
        run.show(result, shared.out and shared.out / "reproduction.json")
    return _exit_code(result.passed)


@app.command()
@with_shared
def benchmark(
    shared: Computing,
    compile_: Annotated[
        bool, Option("--compile/--no-compile", help="Also try a compiled graph.")
    ] = True,
) -> int:
    """Check a device's results against the CPU's, and measure its throughput."""
    from torchrel.cli.benchmark import benchmark
    from torchrel.cli.session import session
    from torchrel.progress import reporting

    with session(shared.device, shared.as_json) as run:
        run.claim(shared.out, shared.overwrite, ("benchmark.json",))
        with reporting(run.progress) as report:
            result = benchmark(run.device, shared.seed, compile_, report)
        run.show(result, shared.out and shared.out / "benchmark.json")
    return _exit_code(result.passed)
