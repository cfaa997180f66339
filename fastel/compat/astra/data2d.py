"""Images and sinograms, held by number in float32."""

from fastel.compat.astra._config import Entries
from fastel.compat.astra._data import DATA

_data = DATA[2]
create, link, store, shepp_logan = _data.create, _data.link, _data.store, _data.shepp_logan
get, get_shared, get_geometry = _data.get, _data.get_shared, _data.get_geometry
delete, clear, info = _data.delete, _data.clear, _data.info


def change_geometry(i: int, geom: Entries) -> None:
    """Give an object another geometry of the same shape."""
    _data.change_geometry(i, geom)
