"""Equilibria, their stability and their branches, by Newton's method on a smooth density."""
