"""Inner minimizers: Newton, interior point, non-negative least squares, roots and medians."""
