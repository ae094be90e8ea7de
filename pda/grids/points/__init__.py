"""What grids need whose columns each have a position of their own: holding those, and searching them."""
