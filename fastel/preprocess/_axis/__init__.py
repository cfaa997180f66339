"""The rotation axis.

The estimators are `symmetry` (one slice of any circular scan), `opposite_rays` (fans and cones)
and `sharpness` (interior scans). Their result is an `estimate.AxisEstimate`, and `policy` decides
what is made of it, for `find_center` and for every kind of scan.
"""
