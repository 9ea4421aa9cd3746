"""The files that a run reads, which it never replaces, by whatever name or link it meets them."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from dtgv_cli.batch.paths import Identity, identity


class Protected:
    def __init__(self, roles: Mapping[Path, str]) -> None:
        self._unseen = dict(roles)
        self._by_identity: dict[Identity | None, str] = {}

    def add(self, paths: Iterable[Path], role: str) -> None:
        self._unseen |= dict.fromkeys(paths, role)

    def objection(self, target: Path) -> str | None:
        """Why `target` must not be written, if it must not."""
        found = identity(target)
        if found is None:
            return None
        # Most runs meet no existing file, and so never pay for looking at every input.
        while self._unseen:
            path, role = self._unseen.popitem()
            self._by_identity[identity(path)] = f"{role} {path}"
        if found not in self._by_identity:
            return None
        return f"writing {target} would replace {self._by_identity[found]}, which dtgv never does; choose another -o"
