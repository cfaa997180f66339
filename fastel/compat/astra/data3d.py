"""Volumes (z, y, x) and projections (rows, views, columns), held by number in float32."""

from fastel.compat.astra._data import DATA

_data = DATA[3]
create, link, store, shepp_logan = _data.create, _data.link, _data.store, _data.shepp_logan
get, get_shared, get_geometry = _data.get, _data.get_shared, _data.get_geometry
change_geometry, dimensions = _data.change_geometry, _data.dimensions
delete, clear, info = _data.delete, _data.clear, _data.info
