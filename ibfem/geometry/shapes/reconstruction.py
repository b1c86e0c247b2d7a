"""A mesh's membranes, mended, with the compartments and regions that its names stand for."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from ibfem.errors import InputError, unknown
from ibfem.formats.surfaces import Mesh
from ibfem.geometry.shapes import mending, patches
from ibfem.geometry.shapes.arrays import Array, cone_volumes, length, spell, vector_areas
from ibfem.geometry.shapes.body import Contains
from ibfem.geometry.shapes.mending import Log, Piece
from ibfem.geometry.shapes.mending.piece import ADDED
from ibfem.geometry.shapes.topology import merged

MOST_REGIONS = 200
REACH_UM = 0.1
"""How far from the membrane a sheet may lie, and still mark a region of it."""
_EXPOSED = 0.25
"""A set of elements with less of its surface than this on the outside is a compartment.

The cytosol round a large reticulum may pass that test, so its share of the outside counts too.
"""
_SOLID_UM = 0.05
_MOST_NAMED = 8


class Reconstruction:
    """`membrane` is the result. Lengths are in the file's units."""

    def __init__(
        self,
        mesh: Mesh,
        parts: Sequence[str],
        largest_hole_um: float | None,
        depth: float,
        log: Log,
    ) -> None:
        self._mesh, self._depth, self._log = mesh, depth, log
        self._sets = {**mesh.patches, **mesh.solids}
        self._compartments: list[str] = []
        by_faces = bool(parts) and all(name in self._sets for name in parts)
        chosen = np.concatenate([self._sets[n] for n in parts]) if by_faces else mesh.surface
        shells = mending.closed_shells(mesh.points, mesh.triangles, chosen, log)
        pieces, sheets = mending.without_flakes(shells, log)
        for piece in pieces:
            mending.fill_holes(piece, largest_hole_um, log)
            mending.check_folds(piece, log)
            piece.name = self._name_of(piece) if len(pieces) > 1 else ""
        pieces = mending.arranged([*pieces, *(() if by_faces else self._element_sets())], log)
        _name(pieces)
        if parts and not by_faces:
            pieces = self._picked(pieces, parts)
        self._describe(pieces)
        self.membrane = membrane = _gathered(pieces)
        self._add_regions(membrane, sheets, not parts)

    @cached_property
    def _face(self) -> Array:
        """The same number for triangles with the same corners. The last is for added faces."""
        cells = np.sort(merged(self._mesh.points, self._mesh.triangles)[1], axis=1)
        return np.append(np.unique(cells, axis=0, return_inverse=True)[1], ADDED)

    @cached_property
    def _members(self) -> csr_matrix:
        """[face, set]"""
        faces = [np.unique(self._face[each]) for each in self._sets.values()]
        sets = np.repeat(np.arange(len(faces)), [len(each) for each in faces])
        shape = len(self._face), len(faces)
        return csr_matrix((np.ones(len(sets)), (np.concatenate(faces), sets)), shape)

    def _tagged(self, piece: Piece, name: str) -> Array:
        return np.isin(self._face[piece.source], self._face[self._sets[name]])

    def _name_of(self, piece: Piece) -> str:
        """That of the smallest set that holds nearly all of it."""
        own = piece.source[piece.source != ADDED]
        if not (self._sets and len(own)):
            return ""
        shares = np.ravel(self._members[self._face[own]].mean(axis=0))
        names = [name for name, share in zip(self._sets, shares, strict=True) if share > 0.9]
        return min(names, key=lambda name: len(self._sets[name]), default="")

    def _element_sets(self) -> Iterator[Piece]:
        mesh, taken = self._mesh, set[tuple[int, ...]]()

        def area(faces: Array) -> float:
            return length(vector_areas(mesh.points[mesh.triangles[faces]])).sum()

        for name, faces in sorted(mesh.solids.items(), key=lambda item: -area(item[1])):
            outside = area(faces[np.isin(self._face[faces], self._face[mesh.surface])])
            walls = set(map(tuple, mesh.triangles[faces].tolist()))
            # A set that shares a wall, facing the same way, is a part of the other.
            if outside > _EXPOSED * min(area(faces), area(mesh.surface) / 2) or walls & taken:
                continue
            taken |= walls
            self._compartments.append(name)
            shells = mending.closed_shells(mesh.points, mesh.triangles, faces, Log(self._log.um))
            for shell in shells:
                as_given = mesh.triangles[shell.source]
                if cone_volumes(mesh.points - shell.points[0], as_given).sum() > 0:  # no cavity
                    shell.name = name
                    yield shell

    def _picked(self, pieces: list[Piece], parts: Sequence[str]) -> list[Piece]:
        known = {f"piece{k}": [piece] for k, piece in enumerate(pieces, 1)}
        for piece in _all(pieces):
            known.setdefault(piece.name, [])
            known[piece.name] += [piece] * (piece not in known[piece.name])
        for name in parts:
            if name not in known:
                raise InputError(unknown("part", name, [*self._sets, *filter(None, known)]))
        wanted = [piece for name in parts for piece in known[name]]

        def kept(these: list[Piece]) -> list[Piece]:
            found = []
            for piece in these:
                piece.inner = kept(piece.inner)
                found += [piece] if piece in wanted else piece.inner
            return found

        return kept(pieces)

    def _describe(self, pieces: list[Piece]) -> None:
        um3 = self._log.um**3

        def listed(these: list[Piece]) -> str:
            said = [
                f"{p.name or f'piece{k}'} of {p.volume * um3:.3g} um^3 at {spell(p.place)}"
                for k, p in enumerate(these[:_MOST_NAMED], 1)
            ]
            return ", ".join(said) + ", and more" * (len(these) > _MOST_NAMED)

        if len(pieces) > 1:
            self._log.notes.append(
                f"has {len(pieces)} separate pieces, which are all simulated: {listed(pieces)}. "
                "part picks some"
            )
        inner = [each for piece in pieces for each in _all(piece.inner)]
        if unnamed := [piece for piece in inner if piece.name not in self._sets]:
            self._log.notes.append(
                f"has pieces inside it, which are taken for compartments: {listed(unnamed)}. "
                'part = "piece1" leaves them out'
            )

    def _add_regions(self, membrane: Piece, sheets: list[Piece], whole_file: bool) -> None:
        mesh, found = self._mesh, set(self._compartments)
        if len(self._sets) > MOST_REGIONS:
            self._log.notes.append(
                f"names {len(self._sets):,} sets, and only the first {MOST_REGIONS} become regions"
            )
        names = list(self._sets)[:MOST_REGIONS]
        for piece in _all([membrane]):
            own = piece.source != ADDED
            corners = piece.points[piece.cells[own]]
            for name in names:
                tagged = self._tagged(piece, name)[own]
                if not piece.areas[own][tagged].sum() or name in self._compartments:
                    continue
                found.add(name)
                if name not in mesh.solids and not tagged.all():
                    piece.regions[name] = patches.beneath(corners, tagged, self._depth)
                elif piece is membrane and not tagged.all():
                    faces = mesh.solids[name]
                    walls = faces[~np.isin(self._face[faces], self._face[piece.source])]
                    walls = mesh.points[mesh.triangles[walls]]
                    piece.regions[name] = patches.within(walls, corners, tagged, self._depth)
        if beside := [name for name in membrane.regions if name in mesh.solids]:
            self._log.notes.append(
                f"its element sets {', '.join(beside[:_MOST_NAMED])} each face the outside, so "
                "they are regions of one cytoplasm, with no membrane between them"
            )

        for sheet in sheets:
            name = self._name_of(sheet)
            if name and name not in found:
                faces = mesh.points[mesh.triangles[self._sets[name]]]
                if region := _laid(faces, membrane, self._depth, self._log.um):
                    membrane.regions[name] = region
                    found.add(name)
                    self._log.notes.append(
                        f"the loose sheet {name} is no membrane; it marks a region of that name"
                    )
            if name not in membrane.regions:
                self._log.add("flakes", 1, sheet.place, sheet.volume)
        if whole_file and (lost := [name for name in names if name not in found]):
            self._log.notes.append(
                f"no region is made of {', '.join(lost[:_MOST_NAMED])}, which lies on no membrane"
            )


def marked_by(mesh: Mesh, membrane: Piece, depth: float, um: float) -> Contains:
    """The region that a second mesh states: what is in it if it is thick, else what is under it."""
    corners = mesh.points[mesh.triangles[mesh.surface]]
    with suppress(InputError, ValueError):  # a sheet need not be sound to cast a shadow
        shells = mending.closed_shells(mesh.points, mesh.triangles, mesh.surface, Log(um))
        solid = mending.together(shells)
        area, caps = solid.areas.sum(), solid.areas[solid.source == ADDED].sum()
        if caps < 0.05 * area and 2 * solid.volume * um > _SOLID_UM * area:
            return patches.within(solid.points[solid.cells], corners[:0], np.zeros(0, bool), 0.0)
    if region := _laid(corners, membrane, depth, um):
        return region
    raise InputError(
        f"it spans {spell(corners.min(axis=(0, 1)))} to {spell(corners.max(axis=(0, 1)))}, and "
        f"lies over no membrane within {REACH_UM * 1e3:g} nm; it needs the coordinates and units "
        f"of the membrane's file, which spans {spell(membrane.box[0])} to {spell(membrane.box[1])}"
    )


def _laid(sheet: Array, membrane: Piece, depth: float, um: float) -> Contains | None:
    if not length(vector_areas(sheet)).sum():
        return None
    return patches.under(sheet, membrane.points[membrane.cells], REACH_UM / um, depth)


def _all(pieces: list[Piece]) -> Iterator[Piece]:
    for piece in pieces:
        yield piece
        yield from _all(piece.inner)


def _name(pieces: list[Piece]) -> None:
    """Give a name to each inner piece that has none, or only that of the piece round it."""
    unnamed: list[Piece] = []
    for outer in _all(pieces):
        unnamed += [piece for piece in outer.inner if piece.name in ("", outer.name)]
    for k, piece in enumerate(sorted(unnamed, key=lambda piece: -piece.volume), 1):
        piece.name = f"inner{k}" if len(unnamed) > 1 else "inner"


def _gathered(pieces: list[Piece]) -> Piece:
    """One piece, in which those of one name inside it are one too."""
    whole = mending.together(pieces)
    whole.end = mending.renumbered_ends(whole)
    names = dict.fromkeys(piece.name for piece in whole.inner)
    whole.inner = [_gathered([p for p in whole.inner if p.name == name]) for name in names]
    return whole
