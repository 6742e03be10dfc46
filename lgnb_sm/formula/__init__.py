"""Formula functions: see :mod:`lgnb_sm.formula.api`."""
