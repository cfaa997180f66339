"""The frames that go with the projections: flats, darks, a mask and a background."""

from __future__ import annotations

import os
from pathlib import Path

from fastel._io.axes import Order, frame_order
from fastel._io.errors import ScanError, option
from fastel._io.found import DARK, FLAT, PROJECTION, Found, Guess
from fastel._io.frames import LazyFrames
from fastel._io.paths import PathLike, open_any
from fastel._io.roles import contradiction
from fastel._io.series import images_in, matching, open_series
from fastel._io.stored import Stored


class Companions:
    """Opens them into ``found.parts``: those that the user names, or else those that were found."""

    def __init__(self, found: Found, flats: PathLike | None, darks: PathLike | None) -> None:
        self._found = found
        self._given = {
            role: at for role, at in (("flats", flats), ("darks", darks)) if at is not None
        }
        self._guesses = {r: g for r, g in found.guesses.items() if r not in self._given}
        for role, given in self._given.items():
            found.parts[role] = _named(found, role, given)
        for role, guess in self._guesses.items():
            try:
                source = guess.source
                found.parts[role] = open_series(source) if isinstance(source, list) else source
            except ScanError as error:
                self._reject(role, guess, str(error))

    def frames(self, order: Order) -> dict[str, LazyFrames]:
        """The projections and their companions, by role."""
        found = self._found
        stack = LazyFrames(found.data, order, mirrored=found.data.mirrored)
        frames = {"projections": stack}
        if any(found.data.mirrored):
            sides = " and ".join(
                s for s, m in zip(("rows", "columns"), found.data.mirrored, strict=True) if m
            )
            found.notes.append(
                f"the {sides} are mirrored, as the file says; indices count on the result"
            )
        if found.keys is not None:
            for role, key in (("projections", PROJECTION), ("flats", FLAT), ("darks", DARK)):
                if (found.keys == key).any() and role not in self._given:
                    frames[role] = stack.select(found.keys == key)
        for role in ("flats", "darks", "mask", "background"):
            if role in found.parts and role not in frames:
                own = self._fitted(role, order, stack)
                if own is not None:
                    frames[role] = own
        for role, guess in self._guesses.items():
            if role in frames:
                self._confirm(role, guess, frames)
        return frames

    def _fitted(self, role: str, order: Order, stack: LazyFrames) -> LazyFrames | None:
        found, item = self._found, self._found.parts[role]
        found.files += item.verify()
        if not item.size:
            return None
        item.check_numeric()
        axes = frame_order(item, found.data, order)
        own = None if axes is None else LazyFrames(item, axes, mirrored=found.data.mirrored)
        if role in ("mask", "background") and (own is None or len(own) not in (1, len(stack))):
            found.notes.append(f"{item.name} {item.shape} does not fit the data, and is unused")
            return None
        if own is None:
            fault = (
                f"the {role} in {item.name} have shape {item.shape}, which does not fit "
                f"projections of {stack.shape[1]} rows and {stack.shape[2]} columns"
            )
            self._reject(role, self._guesses.get(role), fault)
        return own

    def _confirm(self, role: str, guess: Guess, frames: dict[str, LazyFrames]) -> None:
        """Keep a guess only if the frames can be what their name suggests."""
        own, views, label = frames.pop(role), frames["projections"], _label(guess)
        reason = contradiction(role, own, views, guess.plain)
        if (
            reason
            and guess.either
            and "darks" not in frames
            and not contradiction("darks", own, views)
        ):
            role, reason = "darks", ""
        if reason:
            self._reject(role, guess, f"the frames of {label} cannot be {role}: {reason}")
        else:
            frames[role] = own
            self._found.notes.append(f"{role} from {label}")

    def _reject(self, role: str, guess: Guess | None, fault: str) -> None:
        """Refuse, unless the name was a mere hint."""
        if guess is None:
            raise ScanError(fault)
        if guess.plain:
            raise ScanError(f"{fault}; name the {role} with {option(role)}, or rename these")
        self._found.notes.append(f"not taken as {role}: {fault}")


def _label(guess: Guess) -> str:
    if isinstance(guess.source, Stored):
        return guess.source.name
    first, *more = guess.source
    return f"{first.name}{f' and {len(more)} more' if more else ''} in {first.parent}"


def _named(found: Found, role: str, given: PathLike) -> Stored:
    """A dataset of the scan's file, or another file, folder or pattern."""
    if item := found.catalogue and found.catalogue.get(os.fspath(given)):
        return item
    path = Path(given).expanduser().absolute()
    if path.is_file():
        other = open_any(path)
        if other.keys is not None:
            raise ScanError(f"{path} is a scan of its own, not a stack of {role}")
        guess = other.guesses.get(role)
        beside = guess.source if guess and isinstance(guess.source, Stored) else None
        return other.parts.get(role) or beside or other.data
    files = images_in(path) if path.is_dir() else matching(path)
    if not files:
        raise FileNotFoundError(f"{role}: there is no dataset or image at {os.fspath(given)}")
    return open_series(files)
