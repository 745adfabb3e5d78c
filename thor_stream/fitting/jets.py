"""Goes once nothing imports it."""

from thor_stream.fitting.non_gravitational import correct_accelerations

correct_jets = correct_accelerations
