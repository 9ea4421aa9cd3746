"""Decides, before any work, what is to be done, what is finished and what cannot be done."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dtgv_cli.batch.existing import Need, find_need, finished_series
from dtgv_cli.batch.inputs import Claims, find_inputs
from dtgv_cli.batch.names import Outputs
from dtgv_cli.batch.paths import absolute
from dtgv_cli.batch.protection import Protected
from dtgv_cli.batch.recipe import Recipe, make_recipe
from dtgv_cli.batch.task import Failed, Skipped, Task
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.settings import RunOptions, Settings


@dataclass
class Plan:
    tasks: list[Task] = field(default_factory=list)
    finished: list[tuple[str, Outputs]] = field(default_factory=list)
    """The label and outputs of each result that an earlier run made."""
    passed_over: list[Skipped] = field(default_factory=list)
    failures: list[Failed] = field(default_factory=list)


def make_plan(arguments: Sequence[str], settings: Settings, options: RunOptions, config: Path | None) -> Plan:
    """Nothing is written. A SettingError means that the command as a whole is wrong."""
    recipe = make_recipe(settings, options)
    inputs = find_inputs(arguments, options, recipe.files)
    plan = Plan(passed_over=inputs.passed_over, failures=inputs.failures)
    roles = (
        dict.fromkeys(inputs.files, "the input") | recipe.files | ({absolute(config): "the config"} if config else {})
    )
    planner = _Planner(plan, inputs.files, recipe, options.overwrite, Protected(roles))
    first, step = options.shard or (0, 1)
    unfinished = [path for path in list(inputs.files)[first::step] if not planner.add_if_finished(path)]
    if unfinished or not plan.finished:
        # Only now, since the readers take longer to import than a thousand finished files take to check.
        from dtgv_cli.batch.sources import check_recipe

        check_recipe(recipe)
    for path in unfinished:
        try:
            planner.add(path)
        except SettingError:
            raise
        except Exception as error:
            plan.failures.append(Failed.of(str(path), error))
    return plan


def _label(path: Path, series: int, count: int) -> str:
    return str(path) if count == 1 else f"{path}, series {series}"


class _Planner:
    def __init__(
        self, plan: Plan, files: dict[Path, Outputs], recipe: Recipe, overwrite: bool, protected: Protected
    ) -> None:
        self._plan, self._files, self._recipe = plan, files, recipe
        self._overwrite, self._protected = overwrite, protected
        self._read_with_another: set[Path] = set()
        self._claims = Claims()
        for path, outputs in files.items():
            self._claims.claim(path, outputs)

    def add_if_finished(self, path: Path) -> bool:
        found = [] if self._overwrite else finished_series(path, self._files[path], self._recipe)
        self._plan.finished += [(_label(path, series, len(found)), own) for series, own in enumerate(found)]
        return bool(found)

    def add(self, path: Path) -> None:
        from dtgv_cli.batch.sources import estimate, open_source
        from dtgv_cli.io.images.reader import open_image

        if not self._leads_its_set(path):
            return
        with open_image(path) as image:
            self._protected.add(image.files, "the input")
            count = len(image.series)
            for series in range(count):
                label, outputs = _label(path, series, count), self._files[path].of_series(series, count)
                self._claims.claim(path, outputs)
                try:
                    need = self._need(path, image.files, outputs)
                    if need is Need.NOTHING:
                        self._plan.finished.append((label, outputs))
                        continue
                    with open_source(image, series, self._recipe) as source:
                        pixels, demand = estimate(source)
                except InputError as error:
                    self._plan.failures.append(Failed.of(label, error))
                else:
                    task = Task(path, series, outputs, self._recipe, label, pixels, demand, need is Need.PREVIEW)
                    self._plan.tasks.append(task)

    def _leads_its_set(self, path: Path) -> bool:
        """An OME set is restored under the first of its files among the inputs, on which all shards agree."""
        from dtgv_cli.io.images.reader import set_members

        if path in self._read_with_another:
            return False
        members = set_members(path)
        leader = next((member for member in members if member in self._files), path)
        self._read_with_another.update(member for member in members if member != leader)
        return leader == path

    def _need(self, path: Path, members: Sequence[Path], outputs: Outputs) -> Need:
        previews = [outputs.preview] if self._recipe.preview else []
        everything = [outputs.result, outputs.report, *previews]
        try:
            need = Need.EVERYTHING if self._overwrite else find_need(path, members, outputs, self._recipe)
        except InputError:
            # Its advice, --overwrite, would be of no use against a protected file.
            self._check_replaceable(everything, outputs)
            raise
        self._check_replaceable({Need.NOTHING: [], Need.PREVIEW: previews, Need.EVERYTHING: everything}[need], outputs)
        return need

    def _check_replaceable(self, targets: list[Path], outputs: Outputs) -> None:
        for target in targets:
            if objection := self._protected.objection(target):
                raise InputError(objection) if outputs.tag else SettingError(f"output: {objection}")
            if os.path.isdir(target):
                raise InputError(f"{target} is a folder; move it away, or write elsewhere with -o")
