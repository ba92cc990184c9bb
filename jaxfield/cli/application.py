"""The Typer application: how a command is registered, lays out its help, and reports errors."""

import inspect
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

import jaxfield as jf
from jaxfield.cli.flags import Flag
from jaxfield.errors import InputError

if TYPE_CHECKING:
    from jaxfield.cli.arguments import Options

Command = Callable[["Options"], None]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxfield {jf.__version__}")
        raise typer.Exit


@app.callback()
def jaxfield(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulate ensembles of a stochastic neural field, and estimate the probability that a pattern forms."""


def command(flags: Mapping[str, Flag]) -> Callable[[Command], Command]:
    """Return a decorator that registers a function as the command of its name, with these flags.

    The function is called with the `Options` that the user gave. Its docstring is the command's help, and
    has up to three paragraphs: a summary, an example, and details. The help begins with the example.
    """

    def register(function: Command) -> Command:
        def invoke(**values: object) -> None:
            with _report_errors():
                from jaxfield.cli.arguments import Options

                options = Options.read(flags, values)
                if options.is_dry_run:
                    _dry_run(function, options)
                else:
                    function(options)

        # Typer learns a command's flags from its signature.
        invoke.__dict__["__signature__"] = inspect.Signature([_parameter(flag) for flag in flags.values()])
        summary, _, rest = inspect.cleandoc(function.__doc__ or "").partition("\n\n")
        example, _, details = rest.partition("\n\n")
        text = f"\b\n{example}\n\n{summary} {details}" if example else summary
        app.command(function.__name__, cls=_GroupedHelp, help=text, short_help=summary)(invoke)
        return function

    return register


def _dry_run(function: Command, options: "Options") -> None:
    """Take the command up to where it would compute, and print its plan."""
    from jaxfield.cli.reports import dry_run_report
    from jaxfield.engine.compiling import without_disk_cache
    from jaxfield.planning import dry_run_of

    with without_disk_cache():
        print(dry_run_report(dry_run_of(lambda: function(options)), options.out))


def _parameter(flag: Flag) -> inspect.Parameter:
    """Describe a flag as Typer expects. Its value is None when it isn't given."""
    if flag.is_positional:
        declaration = typer.Argument(metavar=flag.metavar, help=flag.help)
    else:
        declaration = typer.Option(
            *flag.spellings,
            metavar=flag.metavar or None,
            help=flag.help,
            show_default=False,
            parser=flag.syntax.convert,
            rich_help_panel=flag.heading,
        )
    annotation = Annotated[flag.syntax.type | None, declaration]  # type: ignore[name-defined]
    return inspect.Parameter(flag.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


class _GroupedHelp(TyperCommand):
    """A command whose help lists its flags under their headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
            if record := parameter.get_help_record(ctx):
                sections.setdefault(getattr(parameter, "rich_help_panel", None) or usual, []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


@contextmanager
def _report_errors() -> Iterator[None]:
    """Give one line and an exit code in place of a traceback. SIGTERM, as from SLURM, acts like Ctrl-C."""
    os.environ["MPLBACKEND"] = "agg"
    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main_thread else None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            yield
    except InputError as error:
        _stop(f"error: {error}", error, 2)
    except BrokenPipeError:
        raise
    except (OSError, MemoryError) as error:
        _stop(f"error: {str(error) or 'Out of memory.'}", error, 1)
    except KeyboardInterrupt as error:
        _stop("Stopped.", error, 130)
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)


def _show_warning(message: Warning | str, *where: object, **_: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _stop(message: str, error: BaseException, code: int) -> NoReturn:
    print(message, *getattr(error, "__notes__", ()), file=sys.stderr)
    raise typer.Exit(code)
