"""Where each bus of a grid is drawn, and in what colour.

A file's coordinates are used where it has them (`geography`). Without, the grid is laid out so that
distance on the page follows distance along the wires (`schematic`). Open branches count like closed
ones, so the picture stays the same however the grid is switched.
"""

from sda_daemon.drawing.colours import FeederColours
from sda_daemon.drawing.figure import state_figure
from sda_daemon.drawing.places import layout

__all__ = ["FeederColours", "layout", "state_figure"]
