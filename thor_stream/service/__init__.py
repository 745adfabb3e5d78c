"""The nightly run and its three drivers: the daemon, replay and the sweep."""
