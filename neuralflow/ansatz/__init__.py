"""The paper's framework for a parametrization Φ of the user's own."""
