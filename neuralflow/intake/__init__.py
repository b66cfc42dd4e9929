"""The one way in for users' callables. It finds out what they do, and copes or refuses."""
