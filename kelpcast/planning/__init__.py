"""Evaluation of management options: TAC sweeps and searches, cull allocation and scenario comparison."""
