"""Every oracle, with a variable and an independent judge. A new oracle joins by one line."""

from tests.lmo.catalogue import balls, basic, combinatorial, spectral

ORACLES = basic.ORACLES | balls.ORACLES | combinatorial.ORACLES | spectral.ORACLES
