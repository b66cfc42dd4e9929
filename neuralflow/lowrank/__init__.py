"""Matrix differential equations Y' = F(t, Y) with Y = UVᵀ, the simplest tensor network."""
