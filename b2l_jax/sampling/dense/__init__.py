"""Gibbs sweeps over dense tables, for batches of chains."""
