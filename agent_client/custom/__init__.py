"""Agents that users write in cvxpy."""
