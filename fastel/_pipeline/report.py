"""What was assumed, corrected and warned of on the way from a scan to its image."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field

from fastel import _checks
from fastel._io.errors import ScanError
from fastel._spelling import option

VERSION = 1  # of the stored form
Lines = list[tuple[str, str]]


@dataclass
class Report:
    """The record of a reconstruction. ``str(report)`` is what the command prints.

    Attributes
    ----------
    facts : dict of str to str
        The scan, the steps and the image, by label.
    assumed : list of str
        What neither the files nor the options told, and how it was settled.
    mended : list of str
        Defects that were found and corrected.
    doubted : list of str
        Reasons to distrust the image, each with its likely cause and remedy.
    measured : dict
        Numbers by name, such as ``"center"``.
    """

    facts: dict[str, str] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)
    mended: list[str] = field(default_factory=list)
    doubted: list[str] = field(default_factory=list)
    measured: dict[str, float | list[float]] = field(default_factory=dict)

    def __str__(self) -> str:
        return table(lines(self) + [("doubted", text) for text in self.doubted])


def lines(report: Report) -> Lines:
    """All but the warnings, which are raised."""
    notes = [("assumed", text) for text in report.assumed]
    return [*report.facts.items(), *notes, *(("mended", text) for text in report.mended)]


def table(labelled: Lines) -> str:
    """Labelled lines as text."""
    return "\n".join(f"{label:<12} {text}" for label, text in labelled)


def stored(report: Report) -> dict[str, object]:
    """The report as plain data, for an output's header."""
    return {"version": VERSION, **asdict(report)}


def warn_or_refuse(warnings: list[str], strict: bool) -> None:
    """Raise each warning, or if `strict`, refuse to go on."""
    if warnings and strict:
        raise ScanError(f"{'; '.join(warnings)} (an error because of {option('strict', True)})")
    for warning in warnings:
        _checks.warn(warning)
