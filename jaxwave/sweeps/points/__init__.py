"""Where a sweep is computed: grids, tables and samples of parameters."""
