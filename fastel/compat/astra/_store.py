"""Where ids are looked up."""

from __future__ import annotations

from fastel._checks import Array
from fastel.compat.astra._data import DATA
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra._models import Model
from fastel.compat.astra._projectors import PROJECTORS


class Store:
    """fastel's own objects. A subclass looks among those of an installed ASTRA."""

    def array(self, number: int, ndim: int) -> Array:
        """A data object's values, without a copy."""
        return DATA[ndim][number].array

    def geometry(self, number: int, ndim: int) -> Volume | Scan:
        """A data object's geometry."""
        return DATA[ndim][number].geometry

    def model(self, number: int) -> Model:
        """A projector of either kind."""
        return PROJECTORS[3 if number in PROJECTORS[3].objects else 2][number]


OWN = Store()
