"""Click flags made from the declared settings, and a `--help` that shows them in groups."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click
from click.shell_completion import CompletionItem

from dtgv_cli.cli.terminal import log
from dtgv_cli.settings import OPTIONS, Option, RunOptions, Settings, from_values, parse_values

Function = TypeVar("Function", bound=Callable[..., Any])

_UNGROUPED = "General"
_WORDS = {
    "psf": ("gauss:", "disk:", "airy:", "none"),
    "direction": ("auto", "local", "global", "hough", "none"),
    "device": ("cpu", "gpu", "cuda", "mps", "torch-cpu"),
    "stencil": ("auto", "centred", "backward"),
}
_NAMING_FILES = ("SPEC", "PATH", "FILE")


class _Flag(click.Option):
    def __init__(self, *args: Any, group: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.group = group


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                groups.setdefault(getattr(parameter, "group", _UNGROUPED), []).append(row)
        for title, rows in groups.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def setting_flags(*keys: str) -> Callable[[Function], Function]:
    """Add a flag for each of these settings. The command gets the text under the key, for `parse_values`."""

    def decorate(function: Function) -> Function:
        for key in reversed(keys):
            function = _flag(OPTIONS[key])(function)
        return function

    return decorate


def config_flag(function: Function) -> Function:
    def complete(ctx: click.Context, parameter: click.Parameter, incomplete: str) -> list[CompletionItem]:
        from dtgv_cli.io.config import shipped_configs

        return completions(tuple(shipped_configs()), incomplete, files=True)

    return click.option(
        "--config",
        metavar="FILE|NAME",
        shell_complete=complete,
        help="Settings from a YAML file, from the JSON report of an earlier run, or by name: default, fast, paper, "
        "tgv. Flags override it.",
    )(function)


def read_settings(config: str | None, flags: Mapping[str, object]) -> tuple[Settings, RunOptions, Path | None]:
    """From `config_flag` and `setting_flags`. The last value is the config's file."""
    typed, stored, config_path = parse_values(flags), {}, None
    if config is not None:
        from dtgv_cli.io.config import load_config

        loaded = load_config(config)
        stored, config_path = loaded.values, loaded.path
    if "same_as" in stored | typed:
        from dtgv_cli.io.same_as import combine

        return *combine(stored, typed), config_path
    return *from_values(stored | typed), config_path


def verbosity_flags(function: Function) -> Function:
    """Add -q and -v, which set the level of `terminal.log`."""

    def flag(short: str, long: str, level: int, help: str) -> Callable[[Function], Function]:
        def apply(ctx: click.Context, parameter: click.Parameter, given: bool) -> None:
            if given:
                log.setLevel(level)

        return click.option(short, long, is_flag=True, expose_value=False, callback=apply, help=help)

    quiet = flag("-q", "--quiet", logging.WARNING, "Show only warnings and errors.")
    verbose = flag("-v", "--verbose", logging.DEBUG, "Show details, and the traceback of an error.")
    return quiet(verbose(function))


def completions(words: tuple[str, ...], incomplete: str, *, files: bool) -> list[CompletionItem]:
    """The words that fit, or else files: shells cannot offer both at once."""
    fitting = [CompletionItem(word) for word in words if word.startswith(incomplete)]
    return [CompletionItem(incomplete, type="file")] if files and not (incomplete and fitting) else fitting


def _flag(option: Option) -> Callable[[Function], Function]:
    names = [name for name in (option.short, option.flag, option.key) if name]
    if option.metavar is None:
        return click.option(*names, cls=_Flag, group=option.group, help=option.help, is_flag=True, default=None)
    kinds = option.metavar.split("|")
    words = _WORDS.get(option.key, tuple(kind for kind in kinds if kind.islower()))
    files = any(kind in _NAMING_FILES for kind in kinds)
    shown = f"  [{option.default_in_words}]" if option.default_in_words else ""
    repeats = option.repeats
    return click.option(
        *names,
        cls=_Flag,
        group=option.group,
        help=option.help + shown,
        metavar=option.metavar,
        multiple=repeats,
        callback=(lambda ctx, parameter, values: values or None) if repeats else None,
        shell_complete=lambda ctx, parameter, incomplete: completions(words, incomplete, files=files),
    )
