"""From ``net.measurement`` to readings, phasors, instruments and forecasts."""
