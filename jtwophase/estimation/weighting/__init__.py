"""From design weights to final ones: non-response, calibration and imputed auxiliaries."""
