"""Special functions, linear algebra, quadrature and solvers. Internal."""
