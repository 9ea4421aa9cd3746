"""Decides, before any work, what is to be done, what is finished and what cannot be done."""

import logging
import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from dtgv_cli.batch.inputs import Inputs, Outputs, absolute, find_inputs, is_plain_folder
from dtgv_cli.batch.resume import OtherResult, find_need, finished_series, is_result_of, note_on_edits, tidy
from dtgv_cli.batch.tasks import Failed, Job, Need, Request, Skipped
from dtgv_cli.common.parsers import is_dark_frame
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.digests import sha256
from dtgv_cli.io.json_report import read_report, remove_failure, write_failure
from dtgv_cli.io.places import Identity, identity, ignores_case, place_checker
from dtgv_cli.io.signatures import is_standard_error
from dtgv_cli.psf.spec import FORMS, is_file_spec
from dtgv_cli.settings import RunOptions, Settings

if TYPE_CHECKING:
    from dtgv_cli.io.images.reader import ImageFile

_ZARR_METADATA = ("zarr.json", ".zgroup", ".zattrs")


@dataclass
class Plan:
    jobs: list[Job] = field(default_factory=list)
    finished: dict[Outputs, Skipped] = field(default_factory=dict)
    """The results that an earlier run made."""
    passed_over: list[Skipped] = field(default_factory=list)
    failures: list[Failed] = field(default_factory=list)
    notes_failures: bool = False
    """Whether a failed input leaves a note for `dtgv report`. A mistake about a single file leaves nothing."""
    to_note: list[tuple[Path, Outputs, Failed]] = field(default_factory=list)
    opened: list[Outputs] = field(default_factory=list)
    """Of the inputs with several series that could be opened."""

    def begin(self) -> None:
        """Bring the output folders up to date with what the plan has found."""
        for outputs in self.finished:
            tidy(outputs)
        for outputs in (*self.finished, *self.opened):
            remove_failure(outputs.report)
        for path, outputs, failure in self.to_note:
            self.note(path, outputs, failure)

    def note(self, path: Path, outputs: Outputs, failure: Failed) -> None:
        if self.notes_failures and os.path.lexists(path):
            write_failure(outputs.report, path, failure.message)


def make_plan(arguments: Sequence[str], settings: Settings, options: RunOptions, config: Path | None) -> Plan:
    """Nothing is written. A SettingError means that the command as a whole is wrong."""
    request = make_request(settings, options)
    inputs = find_inputs(arguments, options, request.files, settings.sequence, is_crop=bool(settings.crop))
    into_folder = options.output is not None and is_plain_folder(options.output)
    plan = Plan(
        passed_over=[Skipped(str(path), reason) for path, reason in inputs.passed_over.items()],
        failures=[Failed(message) for message in inputs.failures],
        notes_failures=len(arguments) > 1 or is_plain_folder(Path(arguments[0])) or into_folder,
    )
    read = [*inputs.files, *(path for files in inputs.sequences.values() for path in files)]
    roles = dict.fromkeys(read, "the input") | request.files | ({absolute(config): "the config"} if config else {})
    planner = _Planner(plan, inputs, request, _Protected(roles))
    unfinished = [path for path in inputs.shard if not planner.add_if_finished(path)]
    if unfinished or not plan.finished:
        # Only now, since the readers take longer to import than a thousand finished files take to check.
        from dtgv_cli.batch.sources import check_request
        from dtgv_cli.solver.devices import check_device

        check_request(request)
        # A cluster's workers have their own devices.
        if not options.scheduler:
            check_device(request.device, settings.precision)
    for path in unfinished:
        planner.add(path)
    planner.refuse_clashes()
    if settings.dims == 3 and not settings.sequence:
        from dtgv_cli.io.images.sequence import advice_on_slices

        for line in advice_on_slices(inputs.files):
            logging.getLogger("dtgv").warning("%s", line)
    return plan


def make_request(settings: Settings, options: RunOptions) -> Request:
    if not settings.psf:
        raise SettingError(
            "psf: it is needed; give --psf auto to take it from the file's optics or else from the image, "
            f"or one of {FORMS}"
        )
    specs = tuple(str(absolute(os.path.expanduser(spec))) if is_file_spec(spec) else spec for spec in settings.psf)
    for typed, spec in zip(settings.psf, specs, strict=True):
        if is_file_spec(spec) and not os.path.exists(spec):
            raise SettingError(f"psf {typed}: there is no such file; a PSF is one of {FORMS}")
    reference = absolute(options.reference) if options.reference else None
    backgrounds = [
        str(absolute(os.path.expanduser(str(one)))) if is_dark_frame(one) else one for one in settings.backgrounds
    ]
    dark_digests = [_digest("background", Path(str(one))) if is_dark_frame(one) else None for one in backgrounds]
    beads = absolute(os.path.expanduser(settings.chromatic_shift)) if settings.chromatic_shift else None
    return Request(
        replace(settings, psf=specs, chromatic_shift=str(beads) if beads else None).with_backgrounds(backgrounds),
        tuple(_digest("psf", Path(spec)) if is_file_spec(spec) else None for spec in specs),
        reference,
        _digest("reference", reference) if reference else None,
        options.preview,
        options.overwrite,
        options.update,
        options.max_memory is not None,
        options.uncertainty,
        tuple(dark_digests) if any(dark_digests) else (),
        device=options.device,
        chromatic_shift_sha256=_digest("chromatic_shift", beads) if beads else None,
    )


def finished(label: str, outputs: Outputs, note: str = "", edits: str = "") -> Skipped:
    return Skipped(label, f"{outputs.result} is finished{edits}", note)


def _digest(key: str, path: Path) -> str:
    if is_plain_folder(path):
        raise SettingError(f"{key} {path}: is a folder; give an image file")
    try:
        return sha256(path)
    except InputError as error:
        raise SettingError(f"{key} {error}") from None


class _Protected:
    """The files that a run reads, which it never replaces, by whatever name or link it meets them."""

    def __init__(self, roles: Mapping[Path, str]) -> None:
        self._unseen, self._objection_to_place = dict(roles), place_checker()
        self._by_identity: dict[Identity | None, str] = {}

    def add(self, paths: Iterable[Path], role: str) -> None:
        self._unseen |= dict.fromkeys(paths, role)

    def objection(self, target: Path) -> str | None:
        """Why `target` must not be written, if it must not."""
        if objection := self._objection_to_place(target):
            return f"{objection}; choose another -o"
        found = identity(target)
        if found is None:
            return None
        # Most runs meet no existing file, and so never pay for looking at every input.
        while self._unseen:
            path, role = self._unseen.popitem()
            self._by_identity[identity(path)] = f"{role} {path}"
            for folder in path.resolve().parents:
                if folder.suffix.lower() == ".zarr":
                    self._by_identity[identity(folder)] = f"{role} {path}"
        if found not in self._by_identity:
            return None
        return f"writing {target} would replace {self._by_identity[found]}, which dtgv never does; choose another -o"


class _Planner:
    def __init__(self, plan: Plan, inputs: Inputs, request: Request, protected: _Protected) -> None:
        self._plan, self._files, self._sequences, self._protected = plan, inputs.files, inputs.sequences, protected
        # A file that stands alone has the same result with --sequence as without.
        self._for_sequences, self._for_files = (
            request,
            replace(request, settings=replace(request.settings, sequence=None)),
        )
        self._read_with_another: set[Path] = set()
        self._writers: dict[str, dict[Path, Outputs]] = {}
        for path, outputs in inputs.files.items():
            self._reserve(path, outputs)

    def add_if_finished(self, path: Path) -> bool:
        found = finished_series(path, self._sequences.get(path, [path]), self._files[path], self._request(path))
        for series, own in enumerate(found):
            self._reserve(path, own)
            self._plan.finished[own] = finished(self._label(path, series, len(found)), own)
        return bool(found)

    def add(self, path: Path) -> None:
        from dtgv_cli.io.images.sequence import open_input

        try:
            if path not in self._sequences and not self._leads_its_set(path):
                return
            with open_input(path, self._sequences.get(path, ()), self._request(path).settings.sequence) as image:
                self._protected.add(image.files, "the input")
                if len(image.series) > 1:
                    self._plan.opened.append(self._files[path])
                for series in range(len(image.series)):
                    self._add_series(path, image, series)
        except SettingError:
            raise
        except Exception as error:
            self._fail(path, self._label(path), self._files[path], error)

    def refuse_clashes(self) -> None:
        clashes = []
        for writers in (group for alike in self._writers.values() for group in _with_one_name(alike)):
            if len(writers) > 1:
                *others, last = writers
                outputs = writers[last]
                shared = outputs.result if len(set(writers.values())) == 1 else outputs.report
                both = "both" if len(others) == 1 else "all"
                clashes.append(f"{', '.join(map(str, others))} and {last} would {both} give {shared}")
        if clashes:
            raise SettingError(f"{'; '.join(clashes)}; rename them, or restore them into separate folders")

    def _request(self, path: Path) -> Request:
        return self._for_sequences if path in self._sequences else self._for_files

    def _label(self, path: Path, series: int = 0, count: int = 1) -> str:
        if path in self._sequences:
            from dtgv_cli.io.images.numbering import label_of

            return label_of(self._sequences[path])
        return str(path) if count == 1 else f"{path}, series {series}"

    def _add_series(self, path: Path, image: "ImageFile", series: int) -> None:
        from dtgv_cli.batch.sources import estimate, improvement, open_source

        count, request = len(image.series), self._request(path)
        label, outputs = self._label(path, series, count), self._files[path].of_series(series, count)
        self._reserve(path, outputs)
        try:
            if self._is_control(path, image.files, outputs, request):
                note = "--same-as reads its report, so nothing is added to it; run its own command for that"
                self._plan.finished[outputs] = finished(label, outputs, note * (request.preview or request.uncertainty))
                return
            need = self._need(path, image.files, outputs, request)
            if need is Need.NOTHING:
                report = read_report(outputs.report)
                note = improvement(report, image, series, request)
                if not (note and request.update):
                    self._plan.finished[outputs] = finished(label, outputs, note, note_on_edits(report, outputs.result))
                    return
                request = replace(request, is_improved=True)
                need = self._need(path, image.files, outputs, request)
            with open_source(image, series, request) as source:
                demand = estimate(source, outputs)
        except InputError as error:
            self._fail(path, label, outputs, error)
        else:
            job = Job(path, image.files, series, count, outputs, request, label, demand, need)
            self._plan.jobs.append(job)

    def _is_control(self, path: Path, members: Sequence[Path], outputs: Outputs, request: Request) -> bool:
        """Whether this is the finished result whose report `--same-as` reads. No flag replaces that."""
        same_as, earlier = request.settings.same_as, request.settings.earlier_image
        if not (same_as and earlier) or identity(outputs.report) != identity(Path(same_as)):
            return False
        return not earlier.is_overridden and is_result_of(read_report(outputs.report), path, members, outputs)

    def _fail(self, path: Path, label: str, outputs: Outputs, error: Exception) -> None:
        failure = Failed.of(label, error)
        self._plan.failures.append(failure)
        if not isinstance(error, OtherResult) and not self._protected.objection(outputs.report):
            self._plan.to_note.append((path, outputs, failure))

    def _reserve(self, path: Path, outputs: Outputs) -> None:
        name = unicodedata.normalize("NFC", os.path.join(outputs.folder, outputs.stem)).casefold()
        self._writers.setdefault(name, {})[path] = outputs

    def _leads_its_set(self, path: Path) -> bool:
        """An OME set is restored under the first of its files among the inputs, on which all shards agree."""
        from dtgv_cli.io.images.reader import set_members

        if path in self._read_with_another:
            return False
        members = set_members(path)
        leader = next((member for member in members if member in self._files), path)
        self._read_with_another.update(member for member in members if member != leader)
        return leader == path

    def _need(self, path: Path, members: Sequence[Path], outputs: Outputs, request: Request) -> Need:
        previews = [outputs.preview] if request.preview else []
        # A new result takes the error of the old one away.
        errors = [outputs.error] if request.uncertainty or is_standard_error(outputs.error) else []
        everything = [outputs.result, outputs.report, *errors, *previews]
        try:
            need = find_need(path, members, outputs, request)
        except InputError:
            # Its advice, --overwrite, would be of no use against a protected file.
            self._check_replaceable(everything, outputs)
            raise
        targets = {Need.NOTHING: [], Need.PREVIEW: previews, Need.ERROR: everything[1:], Need.EVERYTHING: everything}
        self._check_replaceable(targets[need], outputs)
        return need

    def _check_replaceable(self, targets: list[Path], outputs: Outputs) -> None:
        for target in targets:
            if objection := self._protected.objection(target):
                raise InputError(objection) if outputs.tag else SettingError(f"output: {objection}")
            # Replacing a folder deletes all that it holds, so only an image is ever replaced.
            is_zarr = outputs.is_zarr and target in (outputs.result, outputs.error)
            if os.path.isdir(target) and not (is_zarr and _holds_zarr(target)):
                raise InputError(f"{target} is a folder; move it away, or write elsewhere with -o")


def _with_one_name(alike: dict[Path, Outputs]) -> list[dict[Path, Outputs]]:
    """Outputs whose names differ at most in letter case, in the groups that their drive cannot tell apart."""
    exact: dict[str, dict[Path, Outputs]] = {}
    for path, outputs in alike.items():
        exact.setdefault(os.path.join(outputs.folder, outputs.stem), {})[path] = outputs
    return [alike] if len(exact) > 1 and ignores_case(outputs.folder) else list(exact.values())


def _holds_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in _ZARR_METADATA)
