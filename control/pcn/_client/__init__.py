"""The typed client of pcnd's REST API."""
