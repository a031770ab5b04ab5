"""Proofs that a market cannot clear."""
