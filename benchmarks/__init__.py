"""Speed beside Pymanopt and Geoopt, as ratios within one run. See docs/performance.md."""
