"""Block-sparse normal equations: order, factor and selected inverse."""
