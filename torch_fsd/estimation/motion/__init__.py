"""The blur that motion leaves in each frame. `estimate.py` and `exposure.py` are the entry points.

A window is `F = 5` frames: the reference, which is to be restored and comes first, and its four
neighbours. `N` counts windows. Maps have one value for each cell, `(h, w)`, or for each tile,
`(rows, columns)`; see `imaging/tiles.py`. Times are in frame intervals, and displacements are in
pixels of the full-size frame, with x first.
"""
