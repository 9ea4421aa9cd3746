"""The series of a TIFF file, of whichever flavour.

The flavour's metadata arrange pages into stacks. Pages that they do not place become unlabelled stacks, and the
planes of all are counted against the file's own list of pages.
"""

import bisect
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from tifffile import TiffPageSeries

from dtgv_cli.io.images.failures import Unreadable, check_size
from dtgv_cli.io.images.series import Position, Series
from dtgv_cli.io.images.subsets import account_for_planes, split
from dtgv_cli.io.images.tiff.acquisitions import metaseries_stacks, micromanager_stacks, scanimage_stacks
from dtgv_cli.io.images.tiff.imagej import with_imagej_metadata, with_imagej_pixel_size
from dtgv_cli.io.images.tiff.instruments import display_copies, lsm_positions, with_instrument_metadata
from dtgv_cli.io.images.tiff.ome import has_ome, ome_stacks, open_members, read_ome, with_ome_pixel_size
from dtgv_cli.io.images.tiff.pages import Page, Pages, Stack, Truncated, is_thumbnail, kind_of, planes_in
from dtgv_cli.io.images.tiff.tags import json_describer, json_description, series_of

_SLIDE_EXTRAS = ("Thumbnail", "Label", "Macro", "Overview", "Map")
_UNUSABLE_OME = "its OME metadata are damaged, elsewhere or about other files, so its pages form one unlabelled stack"


@dataclass
class _Contents:
    stacks: list[Stack] = field(default_factory=list)
    # The pages that are not restored are listed by offset, with words for a warning. A thumbnail needs none.
    skipped: dict[int, str | None] = field(default_factory=dict)
    # Whether the file has metadata that should place all its pages.
    is_described: bool = True


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    pages = Pages.open(path)
    resources.enter_context(pages.tiff)
    ome = read_ome(path)
    members = open_members(path, pages, ome)
    stacks = ome_stacks(path, ome, pages, members)
    # Micro-Manager's own index is right where its OME metadata miss pages.
    if not members and sum(page is not None for stack in stacks for page in stack.pages) < len(pages):
        stacks = micromanager_stacks(path, pages, ome) or stacks
    contents = _Contents(stacks)
    has_unusable_ome = has_ome(pages.tiff) and not contents.stacks
    if not contents.stacks:
        contents = _other_contents(pages)
    placed = {place for stack in contents.stacks for place in _listed(stack, pages)}
    # Any member of a set must give the same series, so its spare pages are only named.
    for stack in [] if members else _unlabelled_stacks(pages, contents, placed):
        contents.stacks.append(stack)
        placed.update(_listed(stack, pages))

    stored, left_out = 0, Counter[str]()
    for file in members.values() or [pages]:
        for offset, keyframe in zip(file.offsets, file.keyframes, strict=True):
            cause = contents.skipped.get(offset)
            if (id(file.tiff), offset) in placed or cause or not (is_thumbnail(keyframe) or offset in contents.skipped):
                stored += planes_in(keyframe)
            if cause:
                left_out[cause] += planes_in(keyframe)

    found, refusals = [], []
    for stack in contents.stacks:
        listed = len(set(_listed(stack, pages))) * planes_in(stack.keyframe)
        try:
            parts = series_of(path, stack)
        except Truncated:
            raise
        except Unreadable as refusal:
            refusals.append(refusal)
            left_out[f"{stack.name or 'an image'}, which {str(refusal).rpartition(';')[0]}"] += listed
            continue
        if _differs_from_its_list(stack, parts):
            stored += sum(series.plane_count for series in parts) - listed
        found += [tile for series in parts for tile in _tiles(with_instrument_metadata(series, stack.keyframe), pages)]
    if refusals and not found:
        raise refusals[0]
    if has_unusable_ome:
        found = [with_ome_pixel_size(series, ome) for series in found]
        found = [replace(series, warnings=(*series.warnings, _UNUSABLE_OME)) for series in found]
    return account_for_planes(found, stored, left_out)


def _listed(stack: Stack, pages: Pages) -> Iterator[tuple[int, int]]:
    """The file and offset of each page of a stack that is in a chain of directories."""
    if stack.offset is None:
        return ((id(page.parent), page.offset) for page in stack.pages if page is not None and not page.is_subifd)
    first = pages.numbers.get(stack.keyframe.offset)
    count = stack.page_count if _are_listed(stack, pages) else 1
    return ((id(pages.tiff), offset) for offset in ([] if first is None else pages.offsets[first : first + count]))


def _are_listed(stack: Stack, pages: Pages) -> bool:
    """Whether the pages of an unbroken stack have directories of their own, which follow the first."""
    first = pages.numbers.get(stack.keyframe.offset, len(pages))
    last = first + stack.page_count - 1
    if last >= len(pages) or stack.offset is None:
        return False
    return pages[last].dataoffsets[0] == stack.offset + (stack.page_count - 1) * stack.keyframe.nbytes


def _differs_from_its_list(stack: Stack, parts: list[Series]) -> bool:
    """True of pages with no directory in the chain, and of pages that cut across the planes."""
    is_cut = any(series.plane_shape != stack.keyframe.shaped[2:4] for series in parts)
    return is_cut or stack.offset is not None or stack.keyframe.is_subifd


def _other_contents(pages: Pages) -> _Contents:
    stacks, flyback = scanimage_stacks(pages)
    if stacks:
        return _Contents(stacks, dict.fromkeys(flyback, "the frames taken while the focus flew back"))
    if stacks := metaseries_stacks(pages):
        return _Contents(stacks)
    if copies := display_copies(pages):
        return _Contents([], dict.fromkeys(copies, "a copy for display"), is_described=False)
    return _tifffile_contents(pages)


def _tifffile_contents(pages: Pages) -> _Contents:
    """tifffile's own series, as far as the file's pages bear them out."""
    tiff = pages.tiff
    contents = _Contents(is_described=tiff.is_imagej or tiff.is_shaped or tiff.is_stk)
    contents.is_described |= tiff.is_micromanager and len(pages) > 1
    for stored in _truncated_series(pages) or tiff.series:
        if stored.kind == "uniform" or (stored.kind == "generic" and pages.are_alike() and not stored.keyframe.subifds):
            break
        is_extra = is_thumbnail(stored.keyframe) or (stored.kind != "shaped" and stored.name in _SLIDE_EXTRAS)
        for level in stored.levels[0 if is_extra else 1 :]:
            is_guess = stored.kind == "generic" and not is_thumbnail(level.keyframe)
            cause = "smaller images that are taken for pyramid levels" if is_guess else None
            contents.skipped |= {page.offset: cause for page in level if page is not None}
        if is_extra or (stored.kind == "generic" and contents.is_described):
            continue
        stack = _described(stored, pages) if stored.kind in ("shaped", "imagej", "stk") else _listed_by(stored, pages)
        contents.stacks += [stack] if stack else []
    return contents


def _truncated_series(pages: Pages) -> list[TiffPageSeries]:
    """tifffile can write several stacks with one directory each, but then reads only the first."""
    found = []
    for number in range(len(pages) if len(pages) > 1 else 0):
        page = pages.parsed(number)
        described = json_description(page)
        if not described.get("truncated"):
            return []
        axes = described.get("axes") or page.axes.rjust(len(described["shape"]), "Q")
        found.append(TiffPageSeries([page], described["shape"], page.dtype, axes, kind="shaped", truncated=True))
    return found


def _listed_by(stored: TiffPageSeries, pages: Pages) -> Stack | None:
    """The stack of a format in which tifffile lists each page. A stopped recording has fewer than its shape."""
    count = stored.size // max(stored.keyframe.size, 1)
    check_size((1, 1), count)
    listed: list[Page | None] = list(stored) if len(pages) > 1 or stored.kind == "generic" else [stored.keyframe]
    numbers = [pages.numbers[page.offset] for page in listed if page is not None and page.offset in pages.numbers]
    if len({pages.keyframes[number].hash for number in numbers}) > 1:
        return None
    listed = (listed + [None] * count)[:count]
    is_named = stored.kind != "generic"
    name, transform = str(stored.name), stored.transform
    return Stack(stored.keyframe, stored.shape, stored.axes, listed, None, name, is_named, transform=transform)


def _described(stored: TiffPageSeries, pages: Pages) -> Stack | None:
    """The stack that a description gives, or None if that is stale, as in pages cut from a larger stack."""
    keyframe, shape, axes = stored.keyframe, stored.shape, stored.axes
    stack = Stack(keyframe, shape, axes, name=str(stored.name))
    if stored.kind == "shaped":
        described = json_description(keyframe)
        stack = replace(stack, is_named="axes" in described, describe=json_describer(described))
        sides, page_sides = (
            [side for side in one if side != 1] for one in (described.get("shape", shape), keyframe.shape)
        )
        if sides[len(sides) - len(page_sides) :] != page_sides:
            return None
    elif stored.kind == "imagej":
        metadata = pages.tiff.imagej_metadata or {}
        is_named = "unit" in metadata or metadata.get("ImageJ") != "1.11a"  # tifffile writes this version.
        stack = replace(stack, is_named=is_named, describe=partial(with_imagej_metadata, metadata=metadata))
        if len(pages) == stack.page_count == 1 and metadata.get("images", 1) > 1 and pages.has_spare_bytes():
            stack = replace(stack, shape=(metadata["images"], *shape), axes="I" + axes)
    if not keyframe.size:
        return stack
    if keyframe.is_subifd:
        return replace(stack, pages=list(stored))

    first, count = pages.numbers[keyframe.offset], stack.page_count
    check_size((1, 1), count)
    unbroken = replace(stack, offset=keyframe.dataoffsets[0]) if keyframe.is_final else None
    following = pages.keyframes[first : first + count]
    is_listed = len(following) == count and len({kind_of(page) for page in set(following)}) == 1
    if unbroken and stored.dataoffset is not None and is_listed and _are_listed(unbroken, pages):
        return unbroken
    if unbroken and count > 1 and _has_room(pages, keyframe.dataoffsets[0], count * keyframe.nbytes):
        return unbroken
    return replace(stack, pages=[pages[number] for number in range(first, first + count)]) if is_listed else None


def _has_room(pages: Pages, start: int, length: int) -> bool:
    """Whether planes without a directory can lie here, with no other page among them."""
    offsets = sorted(pages.offsets)
    after = bisect.bisect(offsets, start)
    if after == len(offsets):
        return pages.has_spare_bytes()
    following = pages[pages.numbers[offsets[after]]]
    starts = [following.offset, *(offset for offset in following.dataoffsets if offset > start)]
    return min(starts) >= start + length and not _holds_pixels(pages, start, length)


def _holds_pixels(pages: Pages, start: int, length: int) -> bool:
    return any(start < pages[number].dataoffsets[0] < start + length for number in range(len(pages)))


def _unlabelled_stacks(pages: Pages, contents: _Contents, placed: set[tuple[int, int]]) -> Iterator[Stack]:
    """The pages that nothing has placed, in their order, one stack for each kind."""
    tiff = pages.tiff
    spare = [number for number, offset in enumerate(pages.offsets) if (id(tiff), offset) not in placed]
    images = [n for n in spare if pages.offsets[n] not in contents.skipped and not is_thumbnail(pages.keyframes[n])]
    if not images and not placed:
        images = [n for n in spare if kind_of(pages.keyframes[n]) == kind_of(pages.keyframes[0])]
    by_kind: dict[tuple, list[int]] = {}
    for number in images:
        by_kind.setdefault(kind_of(pages.keyframes[number]), []).append(number)
    metadata = tiff.imagej_metadata or {}
    claimed = math.prod(metadata.get(key, 1) for key in ("channels", "slices", "frames"))
    check_size((1, 1), claimed)
    if len(pages) == 1 and images and (claimed > 1 or tiff.is_stk) and pages.has_spare_bytes():
        raise Truncated("it has fewer planes than its header lists")

    warnings: tuple[str, ...] = ()
    if placed:
        warning = f"its metadata do not place {len(images)} of its {len(pages)} pages, which form an unlabelled stack"
        warnings = (warning,)
    elif contents.is_described:
        warnings = (f"its description does not fit its {len(pages)} pages, so they form one unlabelled stack",)

    def describe(series: Series) -> Series:
        return replace(with_imagej_pixel_size(series, metadata), warnings=series.warnings + warnings)

    for numbers in by_kind.values():
        listed: dict[Position, Page] = {(place,): pages[number] for place, number in enumerate(numbers)}
        yield Stack.placed(listed, {"I": len(listed)}, is_named=False, describe=describe)


def _tiles(series: Series, pages: Pages) -> list[Series]:
    """Each tile and stage position of an LSM file is an image of its own."""
    if not pages.tiff.is_lsm:
        return [series]
    parts, positions = split(series, "MP"), lsm_positions(pages.tiff)
    if len(parts) > len(positions):
        return parts
    return [replace(part, position_um=position) for part, position in zip(parts, positions, strict=False)]
