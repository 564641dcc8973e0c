"""Design spaces, a file for each. A search sees any of them as a `Chart`."""

from .base import Chart, Space, as_chart
from .box import Box
from .choice import Choice
from .placement import Placement
from .sensors import Sensors
from .shares import Shares
from .times import Times

__all__ = ["Box", "Chart", "Choice", "Placement", "Sensors", "Shares", "Space", "Times", "as_chart"]
