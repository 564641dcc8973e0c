"""How many runs of a model go into one batch."""

from typing import NamedTuple

from .._base.arrays import power_of_two_above, power_of_two_below
from .._base.blocks import LANES_MARK, LOOP_MARK, block_numbers
from .tracing import Program

# A run holds about four arrays as large as its largest at once.
_LIVE_ARRAYS = 4
# However small a run is, it is given this share of a block, so that batches stay moderate.
_LEAST_NUMBERS = 128
# A direct solver is fastest with this many runs side by side, while its factors fit in 64 MB.
_LANES, _LANE_NUMBERS = 32, 2**23
# Larger factors leave the cache anyway. Each gather should then still fill one of its lines, which
# takes this many runs, while they fit in 256 MB.
_LINE_LANES, _LINE_NUMBERS = 8, 2**25
# Runs that follow one another in a batch share its memory, which is costly to allocate.
_LOOPED = 16
# The smallest batch of Jacobians may fill this many blocks.
_JACOBIAN_BLOCKS = 8


class BatchSizes(NamedTuple):
    runs: int
    # The runs that fit into a block, and the fewest Jacobians that are worth a batch.
    fitting: int
    fewest_jacobians: int
    parameters: int

    @staticmethod
    def of(program: Program, parameters: int) -> "BatchSizes":
        footprint = program.footprint._replace(largest_array=max(program.largest_own, parameters))
        numbers = _LIVE_ARRAYS * max(footprint.largest_array, _LEAST_NUMBERS)
        fitting = power_of_two_below(block_numbers() / numbers)
        affordable = power_of_two_below(_LANE_NUMBERS / footprint.largest_array)
        if LOOP_MARK in footprint.marks:
            return BatchSizes(max(fitting, min(_LOOPED, affordable)), fitting, 1, parameters)
        if LANES_MARK not in footprint.marks:
            return BatchSizes(fitting, fitting, 1, parameters)
        in_a_line = min(_LINE_LANES, power_of_two_below(_LINE_NUMBERS / footprint.largest_array))
        lanes = min(_LANES, max(affordable, in_a_line))
        # The passes of a Jacobian share the run's largest array: a factor, or a kernel's row.
        return BatchSizes(max(fitting, lanes), fitting, max(lanes // 2, fitting), parameters)

    def jacobians(self, passes: int) -> int:
        return max(self.fitting // power_of_two_above(passes), self.fewest_jacobians)

    def must_split(self, passes: int) -> bool:
        """Whether even the smallest batch of whole Jacobians would be too large."""
        numbers = self.fewest_jacobians * passes * self.parameters
        return numbers > _JACOBIAN_BLOCKS * block_numbers()
