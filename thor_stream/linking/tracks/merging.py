"""Goes once simulation/warm_up.py no longer imports it."""

from thor_stream.linking.tracks.growth import extend_tracks

unite = extend_tracks
